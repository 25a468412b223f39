package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/term"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

const secretLimit = 4 << 10

// ReadSecret returns the one line in a file, however an editor saved it. The
// line ending is not part of the secret.
func (s *Session) ReadSecret(path string) ([]byte, error) {
	data, err := s.ReadFile(path, secretLimit)
	if err != nil {
		return nil, err
	}
	return parseSecret(path, data)
}

func parseSecret(path string, data []byte) ([]byte, error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	text, rest, _ := strings.Cut(text, "\n")
	if text == "" || strings.TrimSpace(rest) != "" {
		return nil, input.FileError(path, errors.New("it must hold the secret on one line, and nothing else"))
	}
	return []byte(text), nil
}

// ErrNoTerminal means that nobody can be asked: there is no terminal, or
// DLMSCA_NO_PROMPT is set.
var ErrNoTerminal = errors.New("there is no terminal to ask on")

// PromptTwice asks for a new secret and its repetition.
func PromptTwice(question string) ([]byte, error) {
	first, err := Prompt(question)
	if err != nil {
		return nil, err
	}
	if len(first) == 0 {
		return nil, hint.With(errors.New("the passphrase is empty"), "to store a key unprotected, give --no-passphrase")
	}
	second, err := Prompt("Confirm passphrase: ")
	if err == nil && !bytes.Equal(first, second) {
		return nil, errors.New("the two passphrases differ")
	}
	return first, err
}

// Prompt asks on the terminal itself, since standard input may carry a CSR.
func Prompt(question string) ([]byte, error) {
	in, out, err := openTerminal()
	if err != nil {
		return nil, err
	}
	defer in.Close()
	defer out.Close()
	fmt.Fprint(out, termsafe.Line(question))
	defer fmt.Fprintln(out)
	return readHidden(int(in.Fd()))
}

// readHidden reads a line without echo, and turns the echo back on after Ctrl-C.
func readHidden(fd int) ([]byte, error) {
	state, err := term.GetState(fd)
	if err != nil {
		return nil, ErrNoTerminal
	}
	ctx, stop := Interruptible()
	defer stop()
	secret, err := unlessInterrupted(ctx.Done(), func() ([]byte, error) { return term.ReadPassword(fd) })
	if errors.Is(err, io.EOF) { // on Windows, Ctrl-C ends the read before its signal arrives
		return nil, interrupted{}
	}
	if errors.Is(err, context.Canceled) {
		err = errors.Join(err, term.Restore(fd, state))
	}
	return secret, err
}
