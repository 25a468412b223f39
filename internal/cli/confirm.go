package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// answerLimit is the most bytes of an answer that are read.
const answerLimit = 1 << 10

// ErrDeclined means that the user did not answer yes. It gives exit status 1.
var ErrDeclined = Refusal(errors.New("not confirmed: nothing was changed"))

// YesFlag adds --yes, which makes [Session.Confirm] skip its question.
func (s *Session) YesFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&s.yes, "yes", false, "do not ask for confirmation at a terminal")
}

// WillConfirm reports whether [Session.Confirm] would ask, so that a command
// can skip the work of preparing a question. It asks if standard input is a
// terminal, or if a pipe delivered the input and messages go to a terminal.
func (s *Session) WillConfirm() bool {
	if s.yes || promptsDisabled() {
		return false
	}
	return isTerminal(s.Stdin) || s.stdinUsed && isTerminal(s.Stderr)
}

// Confirm asks before an action that cannot be undone. It shows the lines, the
// last of which is the question, and returns [ErrDeclined] unless the answer is
// yes. With --yes, or without a terminal, it returns nil at once.
func (s *Session) Confirm(lines ...string) error {
	if !s.WillConfirm() {
		return nil
	}
	in, out, err := openTerminal()
	if err == nil {
		defer in.Close()
		defer out.Close()
		return s.ask(in, out, lines)
	}
	if isTerminal(s.Stdin) { // a terminal that does not control this process
		return s.ask(s.Stdin, s.Stderr, lines)
	}
	return nil
}

func (s *Session) ask(in io.Reader, out io.Writer, lines []string) error {
	safe := make([]string, len(lines))
	for i, line := range lines {
		safe[i] = termsafe.Line(line)
	}
	fmt.Fprint(out, strings.Join(safe, "\n"), " [y/N] ")
	answer, err := unlessInterrupted(s.done, func() ([]byte, error) {
		return bufio.NewReader(io.LimitReader(in, answerLimit)).ReadBytes('\n')
	})
	if err != nil {
		fmt.Fprintln(out)
		if errors.Is(err, io.EOF) {
			return ErrDeclined
		}
		return err
	}
	switch strings.ToLower(strings.TrimSpace(string(answer))) {
	case "y", "yes":
		return nil
	}
	return ErrDeclined
}

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func promptsDisabled() bool { return os.Getenv("DLMSCA_NO_PROMPT") != "" }

// openTerminal opens the process's terminal, or returns [ErrNoTerminal].
func openTerminal() (in, out *os.File, err error) {
	if promptsDisabled() {
		return nil, nil, ErrNoTerminal
	}
	inName := "/dev/tty"
	outName := "/dev/tty"
	if runtime.GOOS == "windows" {
		inName = "CONIN$"
		outName = "CONOUT$"
	}
	in, err = os.OpenFile(inName, os.O_RDWR, 0)
	if err != nil {
		return nil, nil, ErrNoTerminal
	}
	out, err = os.OpenFile(outName, os.O_WRONLY, 0)
	if err != nil {
		_ = in.Close() // nothing was written
		return nil, nil, ErrNoTerminal
	}
	return in, out, nil
}
