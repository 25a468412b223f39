package security

import (
	"errors"
	"fmt"
)

// The kinds of failure that callers tell apart, with [errors.Is].
var (
	// ErrVerify means that a tag, a signature, a password or a wrapped key is wrong.
	ErrVerify = errors.New("verification failed")
	// ErrPolicy means that the suite, the protection or the sender is not the
	// required one, or that a certificate does not allow the use.
	ErrPolicy = errors.New("refused by the security policy")
	// ErrMissing means that a required key, certificate or system title was not given.
	ErrMissing = errors.New("a key or system title is missing")
	// ErrExhausted means that an invocation counter has reached its maximum.
	ErrExhausted = errors.New("the invocation counter has reached its maximum: the key must be replaced")
)

type kindError struct {
	error
	kind error
}

func (e *kindError) Unwrap() error        { return e.error }
func (e *kindError) Is(target error) bool { return target == e.kind }

// Errorf returns an error that matches kind, but whose message does not include kind's.
func Errorf(kind error, format string, args ...any) error {
	return &kindError{fmt.Errorf(format, args...), kind}
}

// A StaleError reports an invocation counter that was used before. It is also
// an [ErrPolicy].
type StaleError struct {
	Got  uint32
	Want uint32 // the lowest value that would be accepted
}

func (e *StaleError) Error() string {
	return fmt.Sprintf("the invocation counter %d is stale or replayed: %d or more is expected", e.Got, e.Want)
}

// Is reports whether target is [ErrPolicy].
func (e *StaleError) Is(target error) bool { return target == ErrPolicy }
