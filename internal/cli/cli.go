// Package cli holds the code that dlmsca and dlmscad share: the common flags, exit
// statuses, messages, passphrases and output files. It knows nothing of PKI.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// version is set by the linker in a release build.
var version string

// Version returns the program's version.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" && info.Main.Version != "(devel)" {
		return cmp.Or(info.Main.Version, "devel")
	}
	return cmp.Or(version, "devel")
}

// A Session is one run of a command line.
type Session struct {
	Stdin  io.Reader
	Stdout io.Writer // for results only; a failed write fails the command
	Stderr io.Writer

	Dir  string // --dir
	JSON bool   // --json, on the commands that have it

	// OpensKey reports whether a passphrase decrypts a key file's content. With
	// it, a prompt asks again after a wrong passphrase.
	OpensKey func(keyFile, passphrase []byte) bool

	stdout    *stickyWriter
	stdinUsed bool
	yes       bool            // --yes, on the commands that have it
	done      <-chan struct{} // closed when the run is interrupted
	secrets   secrets
}

// NewSession returns a session on the given streams.
func NewSession(stdin io.Reader, stdout, stderr io.Writer) *Session {
	sticky := &stickyWriter{w: stdout}
	return &Session{Stdin: stdin, Stdout: sticky, Stderr: stderr, stdout: sticky}
}

// Interruptible returns a context that the first Ctrl-C or SIGTERM cancels.
// A second one ends the process.
func Interruptible() (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// Root returns a program's top command, with the common flags.
func (s *Session) Root(name, short string) *cobra.Command {
	root := Group(name, short)
	root.Version = Version()
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.SetFlagErrorFunc(explainFlagError)
	flags := root.PersistentFlags()
	flags.StringVar(&s.Dir, "dir", cmp.Or(os.Getenv("DLMSCA_DIR"), "pki"), "the PKI's `FOLDER`, also set by DLMSCA_DIR")
	flags.StringVar(&s.secrets.file, "passphrase-file", "", "read the passphrase from `FILE`, not from DLMSCA_PASSPHRASE or a prompt")
	_ = root.MarkPersistentFlagDirname("dir") // fails only for an unknown flag
	return root
}

// Group returns a command that only holds others. Unlike cobra's default,
// it fails if the subcommand is unknown.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: name, Short: short, SuggestionsMinimumDistance: maxTypos,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return fmt.Errorf("unknown command %q: did you mean %s?", args[0], strings.Join(similar, " or "))
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	group.AddCommand(commands...)
	return group
}

// Args is a command's check of its number of arguments; most < 0 sets no upper
// limit. The message quotes the command's Use line.
func Args(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := strings.TrimSuffix(cmd.UseLine(), " [flags]")
		if len(args) < least {
			return fmt.Errorf("an argument is missing: %s", usage)
		}
		if most >= 0 && len(args) > most {
			return fmt.Errorf("unexpected argument %q: %s", args[most], usage)
		}
		return nil
	}
}

// Execute runs a command line, reports its error, and returns the exit status.
func (s *Session) Execute(ctx context.Context, root *cobra.Command, args []string) int {
	started := false
	s.done = ctx.Done()
	beforeRun(root, func(cmd *cobra.Command) error {
		started = true
		return checkNotEmpty(cmd, args)
	})
	root.SetArgs(args)
	root.SetIn(s.Stdin)
	root.SetOut(s.Stdout)
	root.SetErr(s.Stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil && s.stdout.err != nil {
		err = fmt.Errorf("standard output: %w", s.stdout.err)
	}
	var usage usageError
	switch {
	case err == nil:
		return 0
	case errors.Is(err, ErrRefusalReported):
		return 1
	case errors.Is(err, ErrReported):
		return 2
	case errors.Is(err, context.Canceled) && hint.Of(err) == "":
		err = interrupted{}
	case (!started || errors.As(err, &usage)) && hint.Of(err) == "":
		err = hint.With(err, "see %s --help", cmd.CommandPath())
	}
	s.Report(err)
	if IsRefusal(err) {
		return 1
	}
	return 2
}

// beforeRun has each command call hook once cobra has accepted its usage.
func beforeRun(cmd *cobra.Command, hook func(*cobra.Command) error) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := hook(cmd); err != nil {
				return err
			}
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		beforeRun(sub, hook)
	}
}

// checkNotEmpty refuses a flag whose value is empty, as happens when a script
// uses an unset variable. Ignoring the flag would drop a check or a filter.
func checkNotEmpty(cmd *cobra.Command, args []string) error {
	for _, arg := range args {
		name, _, _ := strings.Cut(strings.TrimPrefix(arg, "--"), "=")
		if f := cmd.Flags().Lookup(name); f != nil && f.Changed && f.Value.Type() == "string" && f.Value.String() == "" {
			return Usagef("--%s is empty: give it a value, or leave it out", name)
		}
	}
	return nil
}

// Report prints an error and its hint, for a command that continues after it.
func (s *Session) Report(err error) {
	fmt.Fprintln(s.Stderr, termsafe.Text(err.Error()))
	if h := Hint(err); h != "" {
		s.Notef("hint: %s", h)
	}
}

// Notef prints one line to standard error, safe for a terminal.
func (s *Session) Notef(format string, args ...any) {
	fmt.Fprintln(s.Stderr, termsafe.Line(fmt.Sprintf(format, args...)))
}

// Warn prints warnings to standard error.
func (s *Session) Warn(warnings ...string) {
	for _, w := range warnings {
		s.Notef("warning: %s", Reword(w))
	}
}

// ReadFile reads a file argument of at most limit bytes. One of a command's
// arguments may be "-", for standard input.
func (s *Session) ReadFile(path string, limit int64) ([]byte, error) {
	if path != "-" {
		return input.ReadFile(path, nil, limit)
	}
	if s.stdinUsed {
		return nil, Usagef(`only one argument can be "-", since standard input is read once`)
	}
	s.stdinUsed = true
	return unlessInterrupted(s.done, func() ([]byte, error) { return input.ReadFile(path, s.Stdin, limit) })
}

// unlessInterrupted stops waiting for a read that may never end. The read itself
// continues until the process exits.
func unlessInterrupted(done <-chan struct{}, read func() ([]byte, error)) ([]byte, error) {
	var data []byte
	result := make(chan error, 1)
	go func() {
		var err error
		data, err = read()
		result <- err
	}()
	select {
	case err := <-result:
		return data, err
	case <-done:
		return nil, interrupted{}
	}
}

// interrupted wraps [context.Canceled] with a message for users.
type interrupted struct{}

func (interrupted) Error() string { return "interrupted" }
func (interrupted) Unwrap() error { return context.Canceled }
