package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// CRLOptions may be left zero.
type CRLOptions struct {
	// CA names the signer. It may be left out if there is one active Sub-CA.
	CA string
	// Validity is the time until nextUpdate. By default it is a year for a
	// root, whose key is usually offline, and 30 days for a Sub-CA.
	Validity time.Duration
	// DropExpired leaves out the certificates that have expired, and have since
	// been on the CRLs for one CRL's whole validity (RFC 5280 3.3). Compromised
	// keys, holds and CAs are never left out. The store keeps every revocation.
	DropExpired bool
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
// is stored, and written in DER to crls/NAME.crl. It shows every revocation that
// was made before the call. Writers go on while a large CRL is signed, and a
// revocation that it then misses leaves [Info.CRLOutdated] set.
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
	job := &crlJob{pki: p, issuer: a, signer: s, validity: validity}
	if opts.DropExpired {
		if err := job.findExpired(ctx); err != nil {
			return nil, err
		}
	}
	if err := job.run(ctx); err != nil {
		return nil, err
	}
	list := job.list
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

// publishCRL replaces crls/NAME.crl, unless a newer CRL has been recorded in the
// meantime. Only the renaming of the file needs the store's lock.
func (p *PKI) publishCRL(ctx context.Context, name string, list *crl.List) error {
	file, err := p.folder.PrepareCRL(name, list)
	if err != nil {
		return err
	}
	defer file.Abort()
	return p.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
		isNewest, err := records.IsNewestCRL(tx, name, list)
		if err != nil || !isNewest {
			return err
		}
		if err := file.Commit(); err != nil {
			return err
		}
		p.store.NoteCRLFile(name, list)
		return nil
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
