package ca

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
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
	// root, whose key is usually offline, and 30 days for a Sub-CA.
	Validity time.Duration
}

// A CRL is a certificate revocation list that is on record.
type CRL struct {
	CA   string
	List *crl.List
	// Warnings say that the previous CRL was dated in the future, or that the store
	// had gone back in time (see [Options.Warn]).
	Warnings []string
}

const (
	rootCRLValidity = 365 * 24 * time.Hour
	subCRLValidity  = 30 * 24 * time.Hour

	// clockTolerance is how far the clocks of two replicas may differ without a warning.
	clockTolerance = 5 * time.Minute
)

// SignCRL signs a CA's next CRL, with a higher number than any before it. The CRL
// is stored, and written in DER to crls/NAME.crl.
func (p *PKI) SignCRL(ctx context.Context, opts CRLOptions) (*CRL, error) {
	if opts.Validity < 0 {
		return nil, refusal.New(BadRequest, "a CRL's validity cannot be negative")
	}
	a, err := p.authority(ctx, opts.CA)
	if err != nil {
		return nil, err
	}
	s, err := p.keyring.Signer(ctx, a) // may prompt, and so comes before the store's lock
	if err != nil {
		return nil, err
	}
	validity := cmp.Or(opts.Validity, subCRLValidity)
	if a.IsRoot() {
		validity = cmp.Or(opts.Validity, rootCRLValidity)
	}
	// A file that cannot be read may hold revocations, so it is not replaced.
	if _, err := layout.ReadCRLFile(p.folder.CRLPath(a.Name)); err != nil {
		return nil, err
	}
	var list *crl.List
	err = p.store.Update(ctx, func(tx *store.Tx) (err error) {
		a.CA, err = tx.CA(a.Name)
		if err != nil {
			return err
		}
		list, err = p.nextCRL(tx, a, s, validity)
		if err != nil {
			return err
		}
		return records.SaveCRL(tx, actorOf(ctx), a.Name, list)
	})
	if err != nil {
		return nil, err
	}
	err = p.publishCRL(ctx, a.Name, list)
	signed := &CRL{CA: a.Name, List: list, Warnings: p.store.TakeWarnings()}
	if isFuture(a.CRL.ThisUpdate, list.ThisUpdate()) {
		signed.Warnings = append(signed.Warnings, fmt.Sprintf("the previous CRL of CA %q is dated %s, but the clock says %s: "+
			"if this clock is right, make relying parties fetch the new CRL; if not, set it and sign another",
			a.Name, a.CRL.ThisUpdate.Format(time.RFC3339), list.ThisUpdate().Format(time.RFC3339)))
	}
	return signed, err
}

// InFuture reports whether the CRL is dated more than five minutes after now.
// One of the two clocks is then wrong, and relying parties reject such a CRL.
func (c CRLInfo) InFuture(now time.Time) bool { return isFuture(c.ThisUpdate, now) }

func isFuture(t, now time.Time) bool { return t.After(now.Add(clockTolerance)) }

// earlierOf returns t, or limit if that is earlier.
func earlierOf(t, limit time.Time) time.Time {
	if t.After(limit) {
		return limit
	}
	return t
}

// nextCRL builds, lints and signs a CRL of all the CA's revocations in the store.
func (p *PKI) nextCRL(tx *store.Tx, a *hierarchy.Authority, s signing.Signer, validity time.Duration) (*crl.List, error) {
	// RFC 5280 5.2.1 demands an identifier even of a CA whose certificate has none.
	keyID, _ := a.Cert.Extensions().SubjectKeyID()
	if keyID == nil {
		keyID = profiles.LongKeyID.Of(a.Cert.RawPublicKey())
	}
	number := big.NewInt(1)
	if a.CRL.Number != nil {
		number.Add(number, a.CRL.Number)
	}
	now := p.now()
	// If the previous CRL is dated in the future, either its clock or this one is
	// wrong. It is this one if the new CRL would expire before the CA became valid.
	// Such a CRL is useless, and must not replace a good one.
	if isFuture(a.CRL.ThisUpdate, now) && now.Add(validity).Before(a.Cert.NotBefore()) {
		return nil, hint.With(fmt.Errorf("the clock says %s, but CA %q is valid only from %s",
			now.Format(time.RFC3339), a.Name, a.Cert.NotBefore().Format(time.RFC3339)), "set this machine's clock")
	}
	tbs, err := crl.Draft{
		Algorithm: a.Key.Suite().Algorithm(), Issuer: a.Cert.Subject(), AuthorityKeyID: keyID,
		Number: number, ThisUpdate: now, NextUpdate: now.Add(validity),
		Entries: func(yield func(crl.Entry, error) bool) {
			errStopped := errors.New("stopped")
			err := tx.Revocations(a.Name, func(serial cert.Serial, r store.Revocation) error {
				// A date in the future came from a wrong clock. A validator might ignore the revocation until then.
				entry := crl.Entry{Serial: serial, Time: earlierOf(r.Time, now), Reason: r.Reason, InvalidSince: earlierOf(r.InvalidSince, now)}
				if !yield(entry, nil) {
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
	approved, err := profiles.ApproveCRL(tbs, a.Cert)
	if err != nil {
		return nil, refusal.Wrap(BreaksProfile, err)
	}
	list, err := s.SignCRL(approved)
	if err == nil && list.Len() != a.Listed {
		return nil, fmt.Errorf("the CRL has %d entries where the store counts %d, and was discarded", list.Len(), a.Listed)
	}
	return list, err
}

// publishCRL writes crls/NAME.crl under the store's lock, unless a newer CRL has
// been recorded in the meantime.
func (p *PKI) publishCRL(ctx context.Context, name string, list *crl.List) error {
	return p.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
		newest, err := records.NewestCRLDER(tx, name)
		if err != nil {
			return err
		}
		if !bytes.Equal(newest, list.Raw()) {
			return nil
		}
		return p.folder.WriteCRL(name, list)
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
		der, err = tx.Value(records.CRLSpace, a.Name)
		return err
	})
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Suggest(refusal.New(NotFound, "CA %q has no CRL yet", a.Name), hint.SignCRL, a.Name)
	} else if err != nil {
		return nil, err
	}
	list, err := crl.Parse(der)
	if err != nil {
		return nil, err
	}
	return &CRL{CA: a.Name, List: list}, nil
}
