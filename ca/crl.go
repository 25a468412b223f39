package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// CRLOptions may be left zero.
type CRLOptions struct {
	// CA names the signer. It may be left out if there is one active Sub-CA.
	CA string
	// Validity is the time until nextUpdate. By default it is a year for a
	// root, whose key is seldom at hand, and 30 days for a Sub-CA.
	Validity time.Duration
}

// A CRL is a revocation list that is on record.
type CRL struct {
	CA   string
	List *crl.List
	// Warnings say that the store had fallen behind the published list, whose
	// revocations were taken back in.
	Warnings []string
}

const (
	rootCRLValidity = 365 * 24 * time.Hour
	subCRLValidity  = 30 * 24 * time.Hour

	// crlSpace holds each CA's newest CRL, for every process to publish.
	crlSpace = "crls"
)

// SignCRL makes a CA's next CRL, with a number above all before it. It is
// recorded, and kept in DER as crls/NAME.crl.
func (p *PKI) SignCRL(ctx context.Context, opts CRLOptions) (*CRL, error) {
	if opts.Validity < 0 {
		return nil, refuse(BadRequest, "a CRL's validity cannot be negative")
	}
	a, err := p.authority(ctx, opts.CA)
	if err != nil {
		return nil, err
	}
	s, err := p.signerOf(a) // may prompt, and so comes before the store's lock
	if err != nil {
		return nil, err
	}
	validity := cmp.Or(opts.Validity, subCRLValidity)
	if a.isRoot() {
		validity = cmp.Or(opts.Validity, rootCRLValidity)
	}
	var list *crl.List
	var warnings []string
	err = p.store.Update(ctx, func(tx *store.Tx) (err error) {
		if warnings, err = p.catchUpWithPublished(tx, actorOf(ctx), a); err != nil {
			return err
		}
		if list, err = p.nextCRL(tx, a, s, validity); err != nil {
			return err
		}
		return recordCRL(tx, actorOf(ctx), a.Name, list)
	})
	if err != nil {
		return nil, err
	}
	return &CRL{a.Name, list, warnings}, p.publishCRL(ctx, a.Name, list)
}

func (p *PKI) nextCRL(tx *store.Tx, a *authority, s signer, validity time.Duration) (*crl.List, error) {
	// RFC 5280 5.2.1 demands an identifier even of a CA whose certificate has none.
	keyID, _ := a.cert.Extensions().SubjectKeyID()
	if keyID == nil {
		keyID = profiles.LongKeyID.Of(a.cert.RawPublicKey())
	}
	number := big.NewInt(1)
	if a.CRL.Number != nil {
		number.Add(number, a.CRL.Number)
	}
	now := p.now()
	if now.Before(a.CRL.ThisUpdate.Add(-time.Hour)) {
		return nil, hint.With(fmt.Errorf("the clock says %s, but CA %q signed its last CRL at %s",
			now.Format(time.RFC3339), a.Name, a.CRL.ThisUpdate.Format(time.RFC3339)), "set this machine's clock")
	}
	tbs, err := crl.Draft{
		Algorithm: a.key.Suite().Algorithm(), Issuer: a.cert.Subject(), AuthorityKeyID: keyID,
		Number: number, ThisUpdate: now, NextUpdate: now.Add(validity),
		Entries: func(yield func(crl.Entry, error) bool) {
			errStopped := errors.New("stopped")
			err := tx.Revocations(a.Name, func(serial cert.Serial, r store.Revocation) error {
				if !yield(crl.Entry{Serial: serial, Time: r.Time, Reason: r.Reason, InvalidSince: r.InvalidSince}, nil) {
					return errStopped
				}
				return nil
			})
			if err != nil && !errors.Is(err, errStopped) {
				yield(crl.Entry{}, err)
			}
		},
	}.Marshal()
	if err != nil {
		return nil, err
	}
	approved, err := profiles.ApproveCRL(tbs, a.cert)
	if err != nil {
		return nil, refusal(BreaksProfile, err)
	}
	list, err := s.signCRL(approved)
	if err == nil && list.Len() != a.Listed {
		return nil, fmt.Errorf("the CRL has %d entries where the store counts %d, and was thrown away", list.Len(), a.Listed)
	}
	return list, err
}

func recordCRL(tx *store.Tx, actor, name string, list *crl.List) error {
	number, err := list.Number()
	if err != nil {
		return err
	}
	if err := tx.RecordCRL(actor, name, store.CRL{Number: number, ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}); err != nil {
		return err
	}
	return tx.PutValue(store.Unlogged, crlSpace, name, list.Raw())
}

// catchUpWithPublished takes crls/NAME.crl back in if it is ahead of the store,
// and reads the CA's record anew.
func (p *PKI) catchUpWithPublished(tx *store.Tx, actor string, a *authority) (warnings []string, err error) {
	if a.CA, err = tx.CA(a.Name); err != nil {
		return nil, err
	}
	list, err := p.publishedAhead(a)
	if list == nil {
		return nil, err
	}
	t := takeBack{tx: tx, actor: actor, authority: a}
	if err := t.from(list); err != nil {
		return nil, err
	}
	a.CA, err = tx.CA(a.Name)
	return append([]string{fmt.Sprintf("the store was older than %s, so certificates may be missing from it "+
		"(see dlmsca store restore --help); revocations taken back in: %d", p.crlPath(a.Name), t.taken)}, t.warnings()...), err
}

// publishCRL writes crls/NAME.crl under the store's lock, unless a newer list
// has been recorded in the meantime.
func (p *PKI) publishCRL(ctx context.Context, name string, list *crl.List) error {
	return p.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
		record, err := tx.CA(name)
		if err != nil {
			return err
		}
		if number, _ := list.Number(); number != nil && record.CRL.Number != nil && number.Cmp(record.CRL.Number) < 0 {
			return nil
		}
		return p.writeCRL(name, list)
	})
}

// NewestCRL returns the last CRL that a CA has signed, without opening a key.
// If there is none, that is a [NotFound] refusal.
func (p *PKI) NewestCRL(ctx context.Context, name string) (*CRL, error) {
	a, err := p.authority(ctx, name)
	if err != nil {
		return nil, err
	}
	var der []byte
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		der, err = tx.Value(crlSpace, a.Name)
		return err
	})
	if errors.Is(err, store.ErrNotFound) {
		return nil, refuse(NotFound, "CA %q has no CRL yet", a.Name).fix("dlmsca crl --ca %s", a.Name)
	} else if err != nil {
		return nil, err
	}
	list, err := crl.Parse(der)
	if err != nil {
		return nil, err
	}
	return &CRL{CA: a.Name, List: list}, nil
}
