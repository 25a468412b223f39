package ca

import (
	"context"
	"errors"
	"iter"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// ExternalOptions describe end-entity certificates that another company has issued.
type ExternalOptions struct {
	// Certificates are those to record. The sequence is read once.
	Certificates iter.Seq[*cert.Certificate]
	// Lot is recorded with each of them.
	Lot string
	// CAs are their issuers, up to the root. Those that are not on record are
	// recorded as by [PKI.Trust], so the caller must trust that root.
	CAs []*cert.Certificate
	// Name is the name of the root if it is new. If the name is taken, a number is added.
	Name string
	// Signer, if not nil, vouches for the certificates. It is not recorded, but it
	// must not be revoked as far as this PKI knows.
	Signer *cert.Certificate
}

// An ExternalImport holds certificates that have been checked, but not yet recorded.
type ExternalImport struct {
	// New and Known count the certificates that are not yet on record, and those that are.
	New, Known int
	// Notes say which CAs are new.
	Notes, Warnings []string

	p       *PKI
	options ExternalOptions
	cas     *hierarchy.Hierarchy // as it is once options.CAs are recorded
	crls    map[string]*crl.List // the newest of each CA, by name
	rows    []*store.Certificate // the new ones
}

// CheckExternal checks another company's certificates against the records, and
// changes nothing. [ExternalImport.Save] then records them under their CA, so
// that [PKI.Find] and [PKI.List] know them. They never conflict with this PKI's
// own certificates for the same system titles.
//
// It refuses a new certificate that its CA did not sign or has revoked, or whose
// system title has a certificate under a third company's root. It does not lint.
func (p *PKI) CheckExternal(ctx context.Context, o ExternalOptions) (*ExternalImport, error) {
	if p.opts.Online {
		return nil, errOnline()
	}
	if err := hierarchy.CheckName(o.Name); err != nil {
		return nil, err
	}
	if err := label.CheckLot(o.Lot); err != nil {
		return nil, refusal.Wrap(BadRequest, err)
	}
	in := &ExternalImport{p: p, options: o, crls: map[string]*crl.List{}}
	in.options.Certificates = nil
	errRollBack := errors.New("only a check")
	_, err := p.commitCAs(ctx, func(tx *caTx) error {
		if err := in.checkCAs(tx); err != nil {
			return err
		}
		return errRollBack
	})
	if !errors.Is(err, errRollBack) {
		return nil, err
	}
	var page []*cert.Certificate
	for c := range o.Certificates {
		page = append(page, c)
		if len(page) < store.MaxPage {
			continue
		}
		if err := in.checkPage(ctx, page); err != nil {
			return nil, err
		}
		page = nil
	}
	if err := in.checkPage(ctx, page); err != nil {
		return nil, err
	}
	return in, nil
}

func (in *ExternalImport) checkCAs(tx *caTx) error {
	if err := tx.trust(in.options.Name, in.options.CAs); err != nil {
		return err
	}
	in.cas = tx.Hierarchy
	in.Notes = tx.notes
	in.Warnings = tx.warnings
	for _, a := range tx.Where(func(a *hierarchy.Authority) bool { return a.State == store.External }) {
		list, err := records.NewestCRL(tx.store, a.Name)
		if err != nil {
			return err
		}
		in.crls[a.Name] = list
	}
	signer := in.options.Signer
	if signer == nil {
		return nil
	}
	issuer := tx.IssuerOf(signer)
	if issuer == nil {
		return errUnknownIssuer(signer)
	}
	rows, err := issuer.RecordsOf(tx.store, signer)
	if err != nil {
		return err
	}
	if len(rows) > 0 && rows[0].State.Listed() {
		return refusal.New(IsRevoked, "the signer's certificate %v is %s", signer.Serial(), records.DescribeRevocation(rows[0]))
	}
	return in.checkNotRevoked(issuer, signer)
}

func errUnknownIssuer(c *cert.Certificate) error {
	return refusal.New(BadChain, "certificate %v of %q was not signed by a CA that is given or on record", c.Serial(), c.Subject())
}

func (in *ExternalImport) checkNotRevoked(issuer *hierarchy.Authority, c *cert.Certificate) error {
	if above := issuer.FirstRevoked(); above != nil {
		return refusal.New(IsRevoked, "certificate %v of %q is under CA %q, which is %s", c.Serial(), c.Subject(), above.Name, records.DescribeRevocation(above.RevokedBy))
	}
	if list := in.crls[issuer.Name]; list != nil {
		if entry, listed := list.Find(c.Serial()); listed {
			return refusal.New(IsRevoked, "certificate %v of %q is on the CRL of CA %q (%v)", c.Serial(), c.Subject(), issuer.Name, entry.Reason)
		}
	}
	return nil
}

// toRows verifies the signatures on all cores.
func (in *ExternalImport) toRows(page []*cert.Certificate) ([]*store.Certificate, error) {
	rows := make([]*store.Certificate, len(page))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, c := range page {
		group.Go(func() error {
			issuer := in.cas.IssuerOf(c)
			if issuer == nil {
				return errUnknownIssuer(c)
			}
			if c.IsCA() {
				return refusal.New(BadRequest, "certificate %v of %q is a CA's", c.Serial(), c.Subject())
			}
			rows[i] = records.FromCertificate(issuer.Name, c)
			rows[i].Adopted = true
			rows[i].Lot = in.options.Lot
			return nil
		})
	}
	return rows, group.Wait()
}

func serialsOfRows(rows []*store.Certificate) []cert.Serial {
	return xslices.Map(rows, func(r *store.Certificate) cert.Serial { return r.Serial })
}

func (in *ExternalImport) checkPage(ctx context.Context, page []*cert.Certificate) error {
	rows, err := in.toRows(page)
	if err != nil {
		return err
	}
	return in.p.store.View(ctx, func(tx *store.Tx) error {
		bySerial, err := tx.BySerials(serialsOfRows(rows)...)
		if err != nil {
			return err
		}
		byTitle, err := tx.ByTitles(xslices.Map(rows, func(r *store.Certificate) systitle.Title { return r.Title })...)
		if err != nil {
			return err
		}
		for i, r := range rows {
			old := records.IssuedBy(bySerial[r.Serial], r.CA)
			if old != nil && !in.p.isRecordOf(tx, old, page[i]) {
				return errSerialTaken(r)
			}
			if old != nil {
				in.Known++
				continue
			}
			if err := in.checkNew(r, page[i], byTitle[r.Title]); err != nil {
				return err
			}
			in.rows = append(in.rows, r)
			in.New++
		}
		return nil
	})
}

func errSerialTaken(r *store.Certificate) error {
	return refusal.New(BadChain, "CA %q has another certificate with the serial %v", r.CA, r.Serial)
}

// checkNew checks a certificate that is not on record. held are those of its system title.
func (in *ExternalImport) checkNew(r *store.Certificate, c *cert.Certificate, held []*store.Certificate) error {
	issuer := in.cas.Find(r.CA)
	if issuer.State != store.External {
		return refusal.New(NotFound, "certificate %v of %q is from this PKI's CA %q, but is not on record", r.Serial, c.Subject(), r.CA)
	}
	for _, other := range held {
		rival := in.cas.Find(other.CA)
		if r.HasTitle && rival != nil && rival.State == store.External && rival.Top() != issuer.Top() && !other.State.Listed() {
			return refusal.New(TitleTaken, "%v is another manufacturer's meter: it has certificate %v from CA %q", r.Title, other.Serial, other.CA)
		}
	}
	return in.checkNotRevoked(issuer, c)
}

// Save records the CAs, and then the certificates, a page at a time. After an
// interruption, checking and saving them again adds the rest.
func (in *ExternalImport) Save(ctx context.Context) error {
	// Another process may have added a CA since the check, and so changed the names.
	names := map[string]string{}
	_, err := in.p.commitCAs(ctx, func(tx *caTx) error {
		if err := tx.trust(in.options.Name, in.options.CAs); err != nil {
			return err
		}
		for _, a := range in.cas.All {
			if now := tx.WithKey(a.Key); now != nil {
				names[a.Name] = now.Name
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for page := range slices.Chunk(in.rows, store.MaxPage) {
		err := in.p.store.Update(ctx, func(tx *store.Tx) error { return addMissing(tx, actorOf(ctx), page, names) })
		if err != nil {
			return err
		}
	}
	return nil
}

// addMissing adds the rows that are still not on record. names translates their CAs' names.
func addMissing(tx *store.Tx, actor string, rows []*store.Certificate, names map[string]string) error {
	known, err := tx.BySerials(serialsOfRows(rows)...)
	if err != nil {
		return err
	}
	var additions []store.Addition
	for _, checked := range rows {
		r := new(*checked)
		r.CA = names[r.CA]
		if records.IssuedBy(known[r.Serial], r.CA) == nil {
			additions = append(additions, store.Addition{Actor: actor, Certificate: r})
			known[r.Serial] = append(known[r.Serial], r)
		}
	}
	return tx.AddCertificates(additions...)
}
