package rules

import (
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/store"
)

// CheckConfirmation refuses a pending certificate that is of no use to its meter.
// Confirming it would revoke a predecessor that still works.
func (state *State) CheckConfirmation(r *store.Certificate) error {
	const again = "personalise the meter again, which issues a new certificate"
	if state.Now.After(r.NotAfter) {
		return refusal.WithFix(refusal.New(refusal.BadRequest, "certificate %v expired on %s, before it was confirmed", r.Serial, r.NotAfter.Format(time.RFC3339)), again)
	}
	issuer := state.CAs.Find(r.CA)
	if err := issuer.CheckNotRevoked(); err != nil {
		return err
	}
	if err := issuer.CheckNotExpired(state.Now); err != nil {
		return err
	}
	for _, other := range state.ByKey[r.Key] {
		if other.State == store.Revoked && records.IsCompromise(other.Revocation.Reason) {
			return refusal.WithFix(refusal.New(refusal.IsRevoked, "certificate %v has the same key as %v, which is %s", r.Serial, other.Serial, records.DescribeRevocation(other)), again)
		}
	}
	return nil
}
