package ca

import "github.com/dlmsca/dlmsca/ca/internal/refusal"

// A Refusal means that a rule forbids the call. Nothing was changed. It is a struct:
//
//	Cause Cause  // the kind of refusal
//	Err   error  // why
//	Fix   string // what to do, if anything can be done
//
// Its pointer is an error. Unwrap returns Err, and Hint returns Fix. Refused is
// false if the request was only ambiguous.
type Refusal = refusal.Error

// A Cause is the kind of a [Refusal], as a string such as "bad-request". Later
// versions may add more.
type Cause = refusal.Cause

// The causes.
const (
	BadRequest    Cause = refusal.BadRequest    // unusable key, broken signature, no system title, or a call that makes no sense
	WrongTitle    Cause = refusal.WrongTitle    // not the expected system title, or outside the template's prefixes
	WrongSuite    Cause = refusal.WrongSuite    // the CA's suite cannot certify the key
	BreaksProfile Cause = refusal.BreaksProfile // the certificate would have a lint error
	Outlasts      Cause = refusal.Outlasts      // the validity would pass the issuer's
	TitleTaken    Cause = refusal.TitleTaken    // the system title has a certificate for another key
	KeyTaken      Cause = refusal.KeyTaken      // the key is certified for another holder or profile
	NameTaken     Cause = refusal.NameTaken     // another CA has that name or subject
	BadChain      Cause = refusal.BadChain      // an imported certificate or CRL does not validate, or is not the CA's
	IsRevoked     Cause = refusal.IsRevoked     // the key or certificate is revoked or on hold
	CannotIssue   Cause = refusal.CannotIssue   // the CA is revoked, retired, expired or not allowed to
	NotFound      Cause = refusal.NotFound      // no such certificate or CA
	Ambiguous     Cause = refusal.Ambiguous     // several certificates or CAs fit
	Forbidden     Cause = refusal.Forbidden     // the caller lacks a permission: see [WithGuard]
)
