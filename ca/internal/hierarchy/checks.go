package hierarchy

import (
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// CanIssue returns a refusal unless the CA is active, and neither it nor a CA
// above it is revoked or expired.
func (a *Authority) CanIssue(now time.Time) error {
	if err := a.CheckActive(); err != nil {
		return err
	}
	return a.CheckNotExpired(now)
}

// CanSignCRL reports whether a new CRL of the CA is of use. That holds for a
// revoked CA too: a relying party that trusts it directly still needs its CRL.
func (a *Authority) CanSignCRL(now time.Time) bool {
	return a.CheckHasKey() == nil && !now.After(a.Cert.NotAfter())
}

// CheckHasKey refuses a CA that cannot sign anything here.
func (a *Authority) CheckHasKey() error {
	switch a.State {
	case store.Requested:
		if a.IsBeingAdopted() {
			return refusal.Suggest(refusal.New(refusal.CannotIssue, "the adoption of CA %q was interrupted, so revocations may be missing", a.Name), hint.RepeatAdoption, a.Name)
		}
		return refusal.Suggest(refusal.New(refusal.CannotIssue, "CA %q is still waiting for its certificate", a.Name), hint.ImportCertificate, a.Name)
	case store.External:
		return refusal.WithFix(refusal.New(refusal.CannotIssue, "the key of CA %q is not in this PKI", a.Name), "run this where that key is kept")
	}
	return nil
}

// CheckActive refuses a CA that is not active, or that is revoked or under a
// revoked CA.
func (a *Authority) CheckActive() error {
	if err := a.CheckHasKey(); err != nil {
		return err
	}
	if a.State == store.Retired {
		return refusal.Suggest(refusal.New(refusal.CannotIssue, "CA %q has been rolled over, and signs only CRLs", a.Name), hint.UseSuccessor, a.Current().Name)
	}
	return a.CheckNotRevoked()
}

// FirstRevoked returns a, or the nearest CA above it, that is revoked or on hold.
func (a *Authority) FirstRevoked() *Authority {
	for a != nil && a.RevokedBy == nil {
		a = a.ParentCA
	}
	return a
}

// CheckNotRevoked refuses a CA if it, or a CA above it, is revoked or on hold.
func (a *Authority) CheckNotRevoked() error {
	if above := a.FirstRevoked(); above != nil {
		return refusal.Suggest(refusal.New(refusal.CannotIssue, "CA %q is %s, so nothing that %q issues would validate", above.Name, records.DescribeRevocation(above.RevokedBy), a.Name),
			hint.UseOtherCA)
	}
	return nil
}

// CheckKeyNotBlocked keeps a revoked CA's key from being certified again.
func (a *Authority) CheckKeyNotBlocked() error {
	if a.RevokedBy != nil {
		return refusal.Suggest(refusal.New(refusal.IsRevoked, "CA %q is %s", a.Name, records.DescribeRevocation(a.RevokedBy)), hint.RollOverRevoked, a.Name)
	}
	return nil
}

// CheckNotExpired refuses a CA if it, or a CA above it, has expired.
func (a *Authority) CheckNotExpired(now time.Time) error {
	for above := a; above != nil && above.Cert != nil; above = above.ParentCA {
		if now.After(above.Cert.NotAfter()) {
			return refusal.Suggest(refusal.New(refusal.CannotIssue, "CA %q expired on %s", above.Name, above.Cert.NotAfter().Format(time.DateOnly)),
				hint.CheckClockThenRenew)
		}
	}
	return nil
}

// CheckPathLength refuses a further CA that a path length constraint on the way
// to the root would make useless (RFC 5280 4.2.1.9).
func (a *Authority) CheckPathLength() error {
	between := 0 // the CAs between above and an end entity of the new CA
	for above := a; above != nil && above.Cert != nil; above = above.ParentCA {
		between++
		if limit, _ := above.Cert.Extensions().BasicConstraints(); limit.HasPathLen && limit.PathLen < between {
			return refusal.Suggest(refusal.New(refusal.CannotIssue, "CA %q has the path length %d, which leaves no room for a CA under %q", above.Name, limit.PathLen, a.Name),
				hint.NameHigherCA)
		}
	}
	return nil
}
