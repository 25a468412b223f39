package ca

import (
	"bytes"
	"context"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// Confirm records that a device holds a certificate. If that is pending, it
// becomes valid, and the holder's certificates of the same profile for other
// keys are revoked as superseded. If it is valid already, the result is
// Existing. One that is unknown, altered, revoked or on hold is refused.
func (p *PKI) Confirm(ctx context.Context, c *cert.Certificate) (*Issued, error) {
	issued := &Issued{}
	err := p.store.Update(ctx, func(tx *store.Tx) error {
		r, err := p.lookUpOne(tx, Selector{Certificate: c})
		if err != nil {
			return err
		}
		if r.DER != nil && !bytes.Equal(r.DER, c.Raw()) {
			return refuse(BadRequest, "certificate %v is not as it was issued: its signature differs", r.Serial)
		}
		if r.State.Listed() {
			return refuse(IsRevoked, "certificate %v is %s", r.Serial, describeListing(r))
		}
		l := &ledger{now: p.now(), changed: map[*store.Certificate]store.State{}}
		if l.byTitle, err = tx.ByTitles(r.Title); err != nil {
			return err
		}
		var set changeSet
		if issued.Existing = r.State == store.Valid; !issued.Existing {
			set.change(l, actorOf(ctx), r, store.Valid)
			for _, old := range l.rivals(holderOf(r), r.Profile, r.Key) {
				if err := guardOf(ctx).ask(old, "", l.now); err != nil {
					return err
				}
				set.change(l, actorOf(ctx), old, store.Revoked)
				issued.Replaced = append(issued.Replaced, old.Serial)
			}
		}
		r.State = store.Valid
		issued.Record = view(r, nil, l.now)
		return set.write(tx, l)
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}
