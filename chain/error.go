package chain

import (
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// A Reason says why there is no valid path. The values never change, so reports
// and scripts can use them.
type Reason string

// Why no path could be built.
const (
	UnknownIssuer Reason = "unknown-issuer" // the issuer is neither an anchor nor an intermediate
	UntrustedRoot Reason = "untrusted-root" // the path ends in a root that is not an anchor
	Loop          Reason = "loop"           // the issuers certify each other and reach no anchor
	BadSignature  Reason = "bad-signature"  // the issuer's key does not verify the certificate's signature
	Unsupported   Reason = "unsupported"    // a key or signature algorithm cannot be checked
	TooLong       Reason = "too-long"       // a path would need more than 10 certificates
	LimitExceeded Reason = "limit-exceeded" // the input needs more work than the limits allow
)

// Why a path is not valid.
const (
	Malformed         Reason = "malformed"          // a version, key or extension is malformed, repeated or wrongly critical
	CriticalExtension Reason = "critical-extension" // a critical extension is not understood
	NotYetValid       Reason = "not-yet-valid"      // the time is before notBefore
	Expired           Reason = "expired"            // the time is after notAfter
	NotCA             Reason = "not-ca"             // an issuer lacks the CA flag
	KeyUsage          Reason = "key-usage"          // an issuer's keyUsage lacks keyCertSign, or a CRL signer's cRLSign
	PathLength        Reason = "path-length"        // a CA is below one whose pathLenConstraint forbids it
	NameNotPermitted  Reason = "name-not-permitted" // a name is not within a CA's permitted subtrees
	NameExcluded      Reason = "name-excluded"      // a name is within a CA's excluded subtrees
	NoPolicy          Reason = "no-policy"          // an explicit policy is required and none is valid
	BadPolicyMapping  Reason = "bad-policy-mapping" // anyPolicy is mapped, or mapped to
	Rejected          Reason = "rejected"           // Options.Accept returned an error
)

// Why the revocation check failed.
const (
	Revoked        Reason = "revoked"           // it is revoked or on hold
	CRLMissing     Reason = "crl-missing"       // there is no complete CRL from its issuer
	CRLStale       Reason = "crl-stale"         // the time is after the CRL's nextUpdate
	CRLNotYetValid Reason = "crl-not-yet-valid" // the time is before the CRL's thisUpdate
	CRLSignature   Reason = "crl-signature"     // the CRL's signature does not verify
	CRLSigner      Reason = "crl-signer"        // the CRL's signer is not valid; Err says why
	CRLScope       Reason = "crl-scope"         // the CRLs do not cover the certificate, or not for all reasons
	CRLUnusable    Reason = "crl-unusable"      // the CRL is malformed, or has a critical extension that is not understood
)

// An Error says which certificate makes the path invalid, and why.
type Error struct {
	Reason      Reason
	Certificate *cert.Certificate
	// Path is the path that failed, from the target certificate towards an
	// anchor, as far as it could be built.
	Path []*cert.Certificate
	// CRL is the CRL at fault, or the one that lists the certificate, if any.
	CRL *crl.List
	// Entry is set when Reason is Revoked.
	Entry *crl.Entry
	// Name is the name at fault when Reason is NameNotPermitted or NameExcluded.
	Name *cert.GeneralName
	// Err is the underlying cause, if any.
	Err error

	// The search discards most errors, so the message is formatted only when it is
	// needed.
	format string
	args   []any
}

// Error names the certificate and what is wrong, on one line that is safe to
// print.
func (e *Error) Error() string {
	message := describe(e.Certificate).String() + " " + fmt.Sprintf(e.format, e.args...)
	if e.Err != nil {
		message += ": " + e.Err.Error()
	}
	return message
}

// Unwrap returns Err.
func (e *Error) Unwrap() error { return e.Err }

// newError returns an error whose text continues a sentence about n.
func newError(reason Reason, n *node, format string, args ...any) *Error {
	return &Error{Reason: reason, Certificate: n.cert, format: format, args: args}
}

func (e *Error) because(cause error) *Error {
	e.Err = cause
	return e
}

func (e *Error) withCRL(l *crl.List) *Error {
	e.CRL = l
	return e
}

// lazyText is a part of a message that is computed only when it is printed.
type lazyText func() string

func (w lazyText) String() string { return w() }

func describe(c *cert.Certificate) lazyText {
	return func() string {
		switch {
		case c == nil:
			return "the certificate"
		case c.Subject().Empty():
			return fmt.Sprintf("certificate with serial %.64s", c.Serial())
		}
		return fmt.Sprintf("certificate %s (serial %.64s)", quote(c.Subject()), c.Serial())
	}
}

// quote puts a name in quotes, and truncates it if it is very long.
func quote(name fmt.Stringer) lazyText {
	return func() string {
		const longest = 300
		text := []rune(name.String())
		if len(text) > longest {
			text = append(text[:longest], '…')
		}
		return `"` + string(text) + `"`
	}
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }
