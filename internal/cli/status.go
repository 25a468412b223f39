package cli

import (
	"errors"
	"fmt"
)

// These end a command that has already said all there is to say.
var (
	// ErrNo is exit status 1: the check failed, or some rows did.
	ErrNo = errors.New("the answer is no")
	// ErrReported is exit status 2: some input could not be read, say.
	ErrReported = errors.New("there is no answer")
)

type refusalError struct{ error }

func (e refusalError) Unwrap() error { return e.error }
func (refusalError) Refused() bool   { return true }

// No marks err as a definite answer, so that it is printed and gives exit
// status 1. Other errors give 2. It returns nil if err is nil.
func No(err error) error {
	if err == nil {
		return nil
	}
	return refusalError{err}
}

// IsNo reports whether err was marked by No, or says of itself that it is a
// refusal, as the engine's refusals do.
func IsNo(err error) bool {
	var refusal interface{ Refused() bool }
	return errors.As(err, &refusal) && refusal.Refused()
}

type usageError struct{ error }

// Usagef returns an error about the command line, with a pointer to the help.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }
