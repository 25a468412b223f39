package ca

import (
	"bytes"
	"context"
	"time"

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
			return refuse(BadRequest, "certificate %v is not as it was issued: its signature differs", r.Serial)
		}
		if r.State.Listed() {
			return refuse(IsRevoked, "certificate %v is %s", r.Serial, describeListing(r))
		}
		if r.State == store.Valid {
			issued.Existing = true
			issued.Record = view(r, nil, p.now())
			return nil
		}
		l, err := p.loadHolder(tx, r)
		if err != nil {
			return err
		}
		if err := l.checkConfirmable(r); err != nil {
			return err
		}
		var set changeSet
		set.change(l, actorOf(ctx), r, store.Valid)
		for _, old := range l.rivals(holderOf(r), r.Profile, r.Key) {
			if err := guardOf(ctx).ask(old, "", l.now); err != nil {
				return err
			}
			set.change(l, actorOf(ctx), old, store.Revoked)
			issued.Replaced = append(issued.Replaced, old.Serial)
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

// loadHolder reads the CAs, and the certificates of r's key and system title.
func (p *PKI) loadHolder(tx *store.Tx, r *store.Certificate) (l *ledger, err error) {
	l = newLedger(nil)
	l.now = p.now()
	if l.roster, err = p.reader.readRoster(tx); err != nil {
		return nil, err
	}
	if l.byKey, err = tx.ByKeys(r.Key); err != nil {
		return nil, err
	}
	l.byTitle, err = tx.ByTitles(r.Title)
	return l, err
}

// checkConfirmable refuses a pending certificate that is of no use to its meter.
// Confirming it would revoke a predecessor that still works.
func (l *ledger) checkConfirmable(r *store.Certificate) error {
	const again = "personalise the meter again, which issues a new certificate"
	if l.now.After(r.NotAfter) {
		return refuse(BadRequest, "certificate %v expired on %s, before it was confirmed", r.Serial, r.NotAfter.Format(time.RFC3339)).fix(again)
	}
	issuer := l.roster.find(r.CA)
	if err := issuer.checkNotRevoked(); err != nil {
		return err
	}
	if err := issuer.checkNotExpired(l.now); err != nil {
		return err
	}
	for _, other := range l.byKey[r.Key] {
		if other.State == store.Revoked && compromises(other.Revocation.Reason) {
			return refuse(IsRevoked, "certificate %v has the same key as %v, which is %s", r.Serial, other.Serial, describeListing(other)).fix(again)
		}
	}
	return nil
}
