package rules

import (
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// A Revocation asks to revoke, hold or release. Package ca documents its fields.
type Revocation struct {
	Reason       cert.Reason
	InvalidSince time.Time
}

// Check refuses an unknown reason, and an invalidity date that cannot be right.
func (o Revocation) Check(now time.Time) error {
	switch {
	case !o.Reason.Valid():
		return refusal.New(refusal.BadRequest, "RFC 5280 has no %v", o.Reason)
	case o.InvalidSince.IsZero():
		return nil
	case o.Reason == cert.RemoveFromCRL:
		return refusal.New(refusal.BadRequest, "a release has no invalidity date")
	case o.InvalidSince.After(now) || o.InvalidSince.Year() < 1970:
		return refusal.New(refusal.BadRequest, "the invalidity date %s is not between 1970 and now", o.InvalidSince.UTC().Format(time.RFC3339))
	}
	return nil
}

// ApplyReason changes r to the state that the reason gives it, in memory.
func ApplyReason(r *store.Certificate, opts Revocation, now time.Time) (changed bool, err error) {
	if opts.Reason == cert.RemoveFromCRL {
		return release(r)
	}
	status := store.Revoked
	if opts.Reason == cert.CertificateHold {
		status = store.OnHold
	}
	switch {
	case r.Profile.IsRoot():
		return false, refusal.WithFix(refusal.New(refusal.BadRequest, "certificate %v is a root's, and no CRL can withdraw a trust anchor", r.Serial),
			"revoke its Sub-CAs, and take it out of each relying party's anchors")
	case r.State == store.Revoked:
		return recordCompromise(&r.Revocation, opts), nil
	case r.State == status:
		return false, nil
	case r.State == store.Pending && status == store.OnHold:
		// A release would make it valid beside the one that it was to replace.
		return false, refusal.Suggest(refusal.New(refusal.BadRequest, "certificate %v is pending, and cannot be put on hold", r.Serial),
			hint.PersonaliseOrRevoke)
	case r.State != store.OnHold: // a hold that becomes final keeps its date
		r.Revocation.Time = now
	}
	r.State = status
	r.Revocation.Reason = opts.Reason
	if !opts.InvalidSince.IsZero() {
		r.Revocation.InvalidSince = opts.InvalidSince.UTC().Truncate(time.Second)
	}
	return true, nil
}

// recordCompromise updates a revocation with the report of a compromise. The
// revocation date stays, since CRLs have published it (RFC 5280 5.3.2).
func recordCompromise(r *store.Revocation, opts Revocation) (changed bool) {
	if !records.IsCompromise(opts.Reason) {
		return false
	}
	if !records.IsCompromise(r.Reason) {
		r.Reason = opts.Reason
		changed = true
	}
	since := opts.InvalidSince.UTC().Truncate(time.Second)
	if !since.IsZero() && (r.InvalidSince.IsZero() || since.Before(r.InvalidSince)) {
		r.InvalidSince = since
		changed = true
	}
	return changed
}

func release(r *store.Certificate) (changed bool, err error) {
	switch r.State {
	case store.Revoked:
		return false, refusal.WithFix(refusal.New(refusal.IsRevoked, "certificate %v is %s, which is final: only a hold can be released", r.Serial, records.DescribeRevocation(r)),
			"create a new key, and a CSR for it")
	case store.OnHold:
		r.State = store.Valid
		r.Revocation = store.Revocation{}
		return true, nil
	}
	return false, nil
}
