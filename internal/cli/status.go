package cli

import (
	"errors"
	"fmt"
)

// These errors set the exit status of a command that has already printed its
// result or its errors. They are not printed.
var (
	// ErrRefusalReported is exit status 1: the check failed, or some rows did.
	ErrRefusalReported = errors.New("refused, or a check failed")
	// ErrReported is exit status 2: for example, some input could not be read.
	ErrReported = errors.New("an error was reported")
)

type refusalError struct{ error }

func (e refusalError) Unwrap() error { return e.error }
func (refusalError) Refused() bool   { return true }

// Refusal marks err as a refusal or a failed check, so that it is printed and gives exit
// status 1. Other errors give 2. It returns nil if err is nil.
func Refusal(err error) error {
	if err == nil {
		return nil
	}
	return refusalError{err}
}

// IsRefusal reports whether err was marked by Refusal, or has a Refused method that
// returns true, as the engine's refusals do.
func IsRefusal(err error) bool {
	var refusal interface{ Refused() bool }
	return errors.As(err, &refusal) && refusal.Refused()
}

type usageError struct{ error }

// Usagef returns an error about the command line, with a pointer to the help.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }
