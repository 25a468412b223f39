package ca

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Cause is the kind of a [Refusal]. Later versions may add more.
type Cause string

// The causes.
const (
	BadRequest    Cause = "bad-request"    // unusable key, broken signature, no title, or a call that makes no sense
	WrongTitle    Cause = "wrong-title"    // not the expected title, or outside the template's prefixes
	WrongSuite    Cause = "wrong-suite"    // the CA's suite cannot certify the key
	BreaksProfile Cause = "breaks-profile" // the certificate would have a lint error
	Outlasts      Cause = "outlasts"       // the validity would pass the issuer's
	TitleTaken    Cause = "title-taken"    // the title holds a certificate for another key
	KeyTaken      Cause = "key-taken"      // the key is certified for another holder or profile
	NameTaken     Cause = "name-taken"     // another CA has that name or subject
	BadChain      Cause = "bad-chain"      // an imported certificate or CRL does not validate, or is not the CA's
	IsRevoked     Cause = "revoked"        // the key or certificate is revoked or on hold
	CannotIssue   Cause = "cannot-issue"   // the CA is revoked, retired, expired or not allowed to
	NotFound      Cause = "not-found"      // no such certificate or CA
	Ambiguous     Cause = "ambiguous"      // several certificates or CAs fit
	Forbidden     Cause = "forbidden"      // the caller lacks a right: see [WithGuard]
)

// A Refusal is a definite no. Nothing was changed.
type Refusal struct {
	Cause Cause
	Err   error  // says why
	Fix   string // says what to do, if anything can be done
}

func (r *Refusal) Error() string { return "refused: " + r.Err.Error() }

// Unwrap returns Err.
func (r *Refusal) Unwrap() error { return r.Err }

// Hint returns Fix.
func (r *Refusal) Hint() string { return r.Fix }

// Refused reports whether the answer is no, rather than the question unclear.
func (r *Refusal) Refused() bool { return r.Cause != Ambiguous }

func refuse(cause Cause, format string, args ...any) *Refusal {
	return refusal(cause, fmt.Errorf(format, args...))
}

func refusal(cause Cause, err error) *Refusal {
	return &Refusal{Cause: cause, Err: err, Fix: hint.Of(err)}
}

func (r *Refusal) fix(format string, args ...any) *Refusal {
	r.Fix = fmt.Sprintf(format, args...)
	return r
}

func isRefusal(err error) bool {
	_, ok := errors.AsType[*Refusal](err)
	return ok
}
