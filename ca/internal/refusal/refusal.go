package refusal

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Cause is the kind of a refusal. Later versions may add more.
type Cause string

// The causes. Package ca documents them.
const (
	BadRequest    Cause = "bad-request"
	WrongTitle    Cause = "wrong-title"
	WrongSuite    Cause = "wrong-suite"
	BreaksProfile Cause = "breaks-profile"
	Outlasts      Cause = "outlasts"
	TitleTaken    Cause = "title-taken"
	KeyTaken      Cause = "key-taken"
	NameTaken     Cause = "name-taken"
	BadChain      Cause = "bad-chain"
	IsRevoked     Cause = "revoked"
	CannotIssue   Cause = "cannot-issue"
	NotFound      Cause = "not-found"
	Ambiguous     Cause = "ambiguous"
	Forbidden     Cause = "forbidden"
)

// An Error means that a rule forbids the call. Nothing was changed.
type Error struct {
	Cause Cause
	Err   error  // says why
	Fix   string // says what to do, if anything can be done
}

func (r *Error) Error() string { return "refused: " + r.Err.Error() }

// Unwrap returns Err.
func (r *Error) Unwrap() error { return r.Err }

// Hint returns Fix.
func (r *Error) Hint() string { return r.Fix }

// Refused is false if the request was only ambiguous.
func (r *Error) Refused() bool { return r.Cause != Ambiguous }

// New returns a refusal with a formatted message.
func New(cause Cause, format string, args ...any) *Error {
	return Wrap(cause, fmt.Errorf(format, args...))
}

// Wrap returns a refusal for err. The hint of err becomes its fix.
func Wrap(cause Cause, err error) *Error {
	return &Error{Cause: cause, Err: err, Fix: hint.Of(err)}
}

// WithFix sets what to do about r. It is not a method, because Error is public as ca.Refusal.
func WithFix(r *Error, format string, args ...any) *Error {
	r.Fix = fmt.Sprintf(format, args...)
	return r
}

// Suggest is WithFix for a step that programs word in their own terms.
func Suggest(r *Error, step hint.Step, args ...any) *Error {
	r.Err = hint.Suggest(r.Err, step, args...)
	r.Fix = hint.Of(r.Err)
	return r
}

// Is reports whether err is or wraps a refusal.
func Is(err error) bool {
	_, ok := errors.AsType[*Error](err)
	return ok
}
