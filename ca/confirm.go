package ca

import (
	"bytes"
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// Confirm records that a device holds a certificate. If that is pending, it
// becomes valid, and the holder's certificates of the same profile for other
// keys are revoked as superseded. If it is valid already, the result is
// Existing. It is refused if it is unknown, altered, revoked or on hold. A
// pending one is also refused if it would not validate, or if its key is blocked.
func (p *PKI) Confirm(ctx context.Context, c *cert.Certificate) (*Issued, error) {
	issued := &Issued{}
	err := p.store.Update(ctx, func(tx *store.Tx) error {
		r, err := p.lookUpOne(tx, Selector{Certificate: c})
		if err != nil {
			return err
		}
		if r.DER != nil && !bytes.Equal(r.DER, c.Raw()) {
			return refusal.New(BadRequest, "certificate %v is not as it was issued: its signature differs", r.Serial)
		}
		if r.State.Listed() {
			return refusal.New(IsRevoked, "certificate %v is %s", r.Serial, records.DescribeRevocation(r))
		}
		if r.State == store.Valid {
			issued.Existing = true
			issued.Record = toRecord(r, nil, p.now())
			return nil
		}
		state, err := p.loadHolder(tx, r)
		if err != nil {
			return err
		}
		if err := state.CheckConfirmation(r); err != nil {
			return err
		}
		var set changeSet
		set.change(state, actorOf(ctx), r, store.Valid)
		for _, old := range state.OtherKeyCerts(records.HolderOf(r), r.Profile, r.Key) {
			if err := guardOf(ctx).check(old, "", state.Now); err != nil {
				return err
			}
			set.change(state, actorOf(ctx), old, store.Revoked)
			issued.Replaced = append(issued.Replaced, old.Serial)
		}
		r.State = store.Valid
		issued.Record = toRecord(r, nil, state.Now)
		return set.write(tx, state)
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}
