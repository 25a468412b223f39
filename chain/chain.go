// Package chain builds certification paths and validates them as RFC 5280
// section 6 requires, with revocation. Start with [Verify], or with a [Verifier]
// for many certificates.
//
// It treats ECDSA, GOST and RSA alike, and knows nothing of the DLMS profiles:
// profiles.Verify adds those. It never uses the network or the system's roots.
//
// It is stricter than RFC 5280 about anchors. Their validity, CA flag, key
// usage, path length, name and policy constraints and critical extensions are
// all checked, as in RFC 5937.
//
// The work that any input can cause is bounded. A path holds at most 10
// certificates, anchor included. One call takes at most 10,000 certificates
// and as many CRLs, of 16 MiB in all without the CRLs' entries. It checks at
// most 100 signatures over at most 1 GiB, follows CRL signers at most 4 deep,
// and takes at most 2,000,000 small steps such as comparing a name with a
// constraint.
package chain

import (
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// Options are the inputs of path validation (RFC 5280 6.1.1).
type Options struct {
	// Anchors are the trusted CAs, at least one. They need not be roots.
	Anchors []*cert.Certificate
	// Intermediates are untrusted certificates, in any order, from which paths
	// are built: Sub-CAs, cross and link certificates, and signers of CRLs.
	Intermediates []*cert.Certificate

	// CRLs turn revocation checking on. If any is given, every certificate below the
	// anchor needs a current CRL.
	CRLs []*crl.List
	// RequireCRLs checks revocation even when CRLs is empty, so that missing CRLs
	// cause an error and do not turn the check off.
	RequireCRLs bool

	// Time is when the path must be valid. The zero value means now.
	Time time.Time

	// Policies are the acceptable certificate policies; none means any. A path
	// that has none of them fails only if ExplicitPolicy is set or one of its
	// CAs requires an explicit policy.
	Policies         []cert.OID
	ExplicitPolicy   bool // the path must be valid for one of Policies
	InhibitMapping   bool // policy mappings are not followed
	InhibitAnyPolicy bool // anyPolicy in a certificate matches nothing

	// Accept, if set, is called for each path that is otherwise valid. If it returns
	// an error, the search continues. If no other path is accepted, Verify returns
	// that error as the cause of a [Rejected].
	Accept func(*Path) error
}

// A Path is a valid certification path.
type Path struct {
	// Certificates runs from the target certificate to its anchor.
	Certificates []*cert.Certificate
	// CRLs holds, for each certificate, the CRLs which show that it is not
	// revoked; the anchor has none. It is nil if revocation was not checked.
	CRLs [][]*crl.List
	// Policies are the acceptable policies for which the path is valid, as the
	// anchor's domain names them: RFC 9618's user_constrained_policy_set.
	Policies []cert.OID
}

// Verify returns a valid path from c to one of the anchors. If there is none,
// the error is an [*Error] about the attempt that came closest.
func Verify(c *cert.Certificate, opts Options) (*Path, error) {
	v, err := NewVerifier(opts)
	if err != nil {
		return nil, err
	}
	return v.Verify(c, nil, nil)
}

var errNil = errors.New("a certificate or CRL is nil")

// A Verifier validates many certificates with the same options. It decodes the
// options' CAs and CRLs, and checks their signatures, only once. The limits apply
// to each call as if it were the only one, so no verdict depends on an earlier
// call. It is safe for concurrent use.
type Verifier struct {
	opts Options
	pool *pool
}

// NewVerifier checks the options and prepares them.
func NewVerifier(opts Options) (*Verifier, error) {
	switch {
	case len(opts.Anchors) == 0:
		return nil, errors.New("a path needs at least one trust anchor")
	case slices.Contains(opts.Anchors, nil) || slices.Contains(opts.Intermediates, nil) || slices.Contains(opts.CRLs, nil):
		return nil, errNil
	}
	return &Verifier{opts, newPool(opts)}, nil
}

// Verify is [Verify] with the verifier's options. The intermediates are added to
// those of the options for this call. If accept is not nil, it is called like
// [Options.Accept], and before it.
func (v *Verifier) Verify(c *cert.Certificate, intermediates []*cert.Certificate, accept func(*Path) error) (*Path, error) {
	if c == nil || slices.Contains(intermediates, nil) {
		return nil, errNil
	}
	opts := &v.opts
	call := v.newCall(c, intermediates)
	policy := policyInputs{opts.Policies, opts.ExplicitPolicy, opts.InhibitMapping, opts.InhibitAnyPolicy}
	path, err := call.find(call.leaf, goal{policy: policy, accept: acceptBoth(accept, opts.Accept)})
	if call.limitError != nil { // a CRL that was not examined might hold a revocation
		err = call.limitError
	}
	if err != nil {
		return nil, err
	}
	return path, nil
}

// acceptBoth joins two checks, either of which may be nil.
func acceptBoth(first, second func(*Path) error) func(*Path) error {
	switch {
	case first == nil:
		return second
	case second == nil:
		return first
	}
	return func(path *Path) error {
		if err := first(path); err != nil {
			return err
		}
		return second(path)
	}
}
