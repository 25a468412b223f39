package ca

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// innerCheckOptions is documented in package ca.
type innerCheckOptions struct {
	SkipSignatures bool
	Progress       func(done, total int)
}

// innerChecked is documented in package ca.
type innerChecked struct {
	store.Summary
	Verified, Unverified int
	Problems             []error
}

const maxProblems = 100

// Check looks for damage in the store, in each certificate and in the folder.
func (p *pkiParts) Check(ctx context.Context, opts innerCheckOptions) (*innerChecked, error) {
	summary, damage, err := p.store.Check(ctx)
	if err != nil {
		return nil, err
	}
	c := &innerChecked{Summary: summary, Problems: damage}
	if damage != nil {
		return c, nil
	}
	var r *roster
	// The plain store is read, because a rollback is to be reported here, not recovered.
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		if r, err = p.reader.readRoster(tx); err != nil {
			return err
		}
		for _, a := range r.where(func(a *authority) bool { return a.key != nil }) {
			a.key.Precompute()
			c.note(p.folder.checkCertificateFile(a))
			c.note(p.checkCRLs(tx, a))
		}
		return nil
	})
	if err == nil && !opts.SkipSignatures {
		err = p.checkRecords(ctx, r, c, opts.Progress)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *innerChecked) note(problem error) {
	if problem != nil && len(c.Problems) < maxProblems {
		c.Problems = append(c.Problems, problem)
	}
}

func (p *pkiParts) checkCRLs(tx *store.Tx, a *authority) error {
	if der, err := tx.Value(crlSpace, a.Name); err == nil {
		list, err := crl.Parse(der)
		if err == nil {
			err = list.CheckSignature(a.key)
		}
		if err != nil {
			return fmt.Errorf("%s: %w: the newest CRL of CA %q: %w", p.store, store.ErrDamaged, a.Name, err)
		}
	}
	data, err := readCRLFile(p.folder.crlPath(a.Name))
	if err != nil || !a.hasCRLs() {
		return err
	}
	list, err := crlAheadOfStore(a, tx, data)
	if list != nil {
		return hint.With(fmt.Errorf("%s is newer than the store, which must have been put back from a copy", p.folder.crlPath(a.Name)),
			"dlmsca crl --ca %s recovers its revocations; dlmsca store restore --certs does so for certificates too", a.Name)
	}
	return err
}

// checkRecords verifies a page at a time on all cores, while the store is free.
func (p *pkiParts) checkRecords(ctx context.Context, r *roster, c *innerChecked, progress func(done, total int)) error {
	done, total := 0, int(c.Certificates)
	return p.eachPage(ctx, total, func(page []*store.Certificate) error {
		outcomes := make([]error, len(page))
		var wg sync.WaitGroup
		for first, step := 0, runtime.GOMAXPROCS(0); first < step; first++ {
			wg.Go(func() {
				for i := first; i < len(page); i += step {
					outcomes[i] = checkRecord(page[i], r.find(page[i].CA))
				}
			})
		}
		wg.Wait()
		for i, err := range outcomes {
			switch {
			case err == nil:
				c.Verified++
			case errors.Is(err, errUnverifiable):
				c.Unverified++
			default:
				c.note(fmt.Errorf("%s: certificate %v of CA %q: %w", p.store, page[i].Serial, page[i].CA, err))
			}
		}
		if done += len(page); progress != nil {
			progress(done, total)
		}
		return nil
	})
}

// eachPage visits the first total records between transactions.
func (p *pkiParts) eachPage(ctx context.Context, total int, visit func([]*store.Certificate) error) error {
	for done := 0; done < total; done += store.MaxPage {
		var page []*store.Certificate
		err := p.store.View(ctx, func(tx *store.Tx) (err error) {
			page, err = tx.Certificates(store.Query{After: uint64(done), Limit: total - done})
			return err
		})
		if err == nil {
			err = visit(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var errUnverifiable = errors.New("there is no signature that could be verified")

func checkRecord(r *store.Certificate, issuer *authority) error {
	if r.Adopted && r.DER == nil {
		return errUnverifiable
	}
	c, err := cert.Parse(r.DER)
	if err != nil {
		return err
	}
	told := recordOf(r.CA, c)
	switch {
	case told.Serial != r.Serial || !told.NotAfter.Equal(r.NotAfter):
		return errors.New("its record has another serial or validity")
	case told.Key != r.Key || r.HasTitle && holderOf(told) != holderOf(r):
		return errors.New("its record has another key or title")
	case issuer == nil || issuer.key == nil:
		return errUnverifiable
	case !r.Adopted && !bytes.Equal(c.Issuer().Raw(), issuer.cert.Subject().Raw()):
		return errors.New("it names another issuer")
	}
	if err = c.CheckSignature(issuer.key); err != nil && r.Adopted && !errors.Is(err, keys.ErrSignature) {
		return errUnverifiable
	}
	return err
}
