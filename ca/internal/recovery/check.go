package recovery

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// CheckOptions is documented in package ca.
type CheckOptions struct {
	SkipSignatures bool
	Progress       func(done, total int)
	SinceLogHash   *[sha256.Size]byte
}

// Checked is documented in package ca.
type Checked struct {
	store.Summary
	Verified, Unverified int
	Problems             []error
}

const maxProblems = 100

// Check looks for damage in the store, in each certificate and in the folder.
func (p *PKI) Check(ctx context.Context, opts CheckOptions) (*Checked, error) {
	var summary store.Summary
	var earlier uint64 // certificates that are not checked again
	var damage []error
	var err error
	if opts.SinceLogHash == nil {
		summary, damage, err = p.Store.Check(ctx)
	} else {
		summary, earlier, damage, err = p.Store.CheckSince(ctx, *opts.SinceLogHash)
	}
	if err != nil {
		return nil, err
	}
	c := &Checked{Summary: summary, Problems: damage}
	if damage != nil {
		return c, nil
	}
	var cas *hierarchy.Hierarchy
	// The plain store is read, because a rollback is to be reported here, not recovered.
	err = p.Store.View(ctx, func(tx *store.Tx) (err error) {
		if cas, err = p.Reader.Read(tx); err != nil {
			return err
		}
		for _, a := range cas.Where(func(a *hierarchy.Authority) bool { return a.Key != nil }) {
			a.Key.Precompute()
			c.note(p.Folder.CheckCertificateFile(a))
			c.note(p.checkCRLs(tx, a))
		}
		return nil
	})
	if err == nil && !opts.SkipSignatures {
		err = p.checkRecords(ctx, cas, c, int(earlier), opts.Progress)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Checked) note(problem error) {
	if problem != nil && len(c.Problems) < maxProblems {
		c.Problems = append(c.Problems, problem)
	}
}

func (p *PKI) checkCRLs(tx *store.Tx, a *hierarchy.Authority) error {
	if der, err := tx.Value(records.CRLSpace, a.Name); err == nil {
		list, err := crl.Parse(der)
		if err == nil {
			err = list.CheckSignature(a.Key)
		}
		if err != nil {
			return fmt.Errorf("%s: %w: the newest CRL of CA %q: %w", p.Store, store.ErrDamaged, a.Name, err)
		}
	}
	data, err := layout.ReadCRLFile(p.Folder.CRLPath(a.Name))
	if err != nil || !a.HasCRLs() {
		return err
	}
	list, err := crlAheadOfStore(a, tx, data)
	if list != nil {
		return hint.Suggest(fmt.Errorf("%s is newer than the store, which must have been put back from a copy", p.Folder.CRLPath(a.Name)),
			hint.RecoverRevocations, a.Name)
	}
	return err
}

// checkRecords verifies a page at a time on all cores, while the store is free.
// It skips the first records, as many as earlier says.
func (p *PKI) checkRecords(ctx context.Context, cas *hierarchy.Hierarchy, c *Checked, earlier int, progress func(done, total int)) error {
	done := 0
	total := int(c.Certificates) - earlier
	return p.eachPage(ctx, earlier, int(c.Certificates), func(page []*store.Certificate) error {
		outcomes := make([]error, len(page))
		var wg sync.WaitGroup
		workers := runtime.GOMAXPROCS(0)
		for first := range workers {
			wg.Go(func() {
				for i := first; i < len(page); i += workers {
					outcomes[i] = checkRecord(page[i], cas.Find(page[i].CA))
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
				c.note(fmt.Errorf("%s: certificate %v of CA %q: %w", p.Store, page[i].Serial, page[i].CA, err))
			}
		}
		done += len(page)
		if progress != nil {
			progress(done, total)
		}
		return nil
	})
}

// eachPage visits the records with IDs above after and up to last, between transactions.
func (p *PKI) eachPage(ctx context.Context, after, last int, visit func([]*store.Certificate) error) error {
	for done := after; done < last; done += store.MaxPage {
		var page []*store.Certificate
		err := p.Store.View(ctx, func(tx *store.Tx) (err error) {
			page, err = tx.Certificates(store.Query{After: uint64(done), Limit: last - done})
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

func checkRecord(r *store.Certificate, issuer *hierarchy.Authority) error {
	if r.Adopted && r.DER == nil {
		return errUnverifiable
	}
	c, err := cert.Parse(r.DER)
	if err != nil {
		return err
	}
	fromDER := records.FromCertificate(r.CA, c)
	switch {
	case fromDER.Serial != r.Serial || !fromDER.NotAfter.Equal(r.NotAfter):
		return errors.New("its record has another serial or validity")
	case fromDER.Key != r.Key || r.HasTitle && records.HolderOf(fromDER) != records.HolderOf(r):
		return errors.New("its record has another key or system title")
	case issuer == nil || issuer.Key == nil:
		return errUnverifiable
	case !r.Adopted && !bytes.Equal(c.Issuer().Raw(), issuer.Cert.Subject().Raw()):
		return errors.New("it names another issuer")
	}
	err = c.CheckSignature(issuer.Key)
	if err != nil && r.Adopted && !errors.Is(err, keys.ErrSignature) {
		return errUnverifiable
	}
	return err
}
