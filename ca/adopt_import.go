package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/openssl"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// scan reads the files of the other software.
func (ad *adoption) scan(ctx context.Context) (err error) {
	from := openssl.Source{Name: ad.Name, Index: ad.Index, Folder: ad.Folder, Cert: ad.cert, Key: ad.key.Public(), Now: ad.p.now()}
	ad.found, err = openssl.Scan(ctx, from)
	return err
}

// importRecords commits the CA's certificates, a page at a time.
func (ad *adoption) importRecords(ctx context.Context) error {
	const pageSize = 4 * store.MaxPage
	var page []*openssl.Row
	done := 0
	flush := func() error {
		err := ad.p.store.Update(ctx, func(tx *store.Tx) error { return ad.write(tx, actorOf(ctx), page) })
		if err != nil {
			return err
		}
		done += len(page)
		page = nil
		if ad.Progress != nil {
			ad.Progress(done, ad.found.Total)
		}
		return nil
	}
	err := ad.found.Each(ctx, func(r *openssl.Row) error {
		page = append(page, r)
		if len(page) < pageSize {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// write adds the unknown certificates, and imports the revocations of known ones.
func (ad *adoption) write(tx *store.Tx, actor string, page []*openssl.Row) error {
	known, err := tx.BySerials(xslices.Map(page, func(r *openssl.Row) cert.Serial { return r.Serial })...)
	if err != nil {
		return err
	}
	var additions []store.Addition
	var changes []store.Change
	for _, r := range page {
		old := records.IssuedBy(known[r.Serial], ad.Name)
		if old != nil && old.DER == nil && r.DER != nil {
			ad.late++
		}
		switch {
		case old == nil:
			additions = append(additions, store.Addition{Actor: actor, Certificate: r.Certificate})
			if r.State.Listed() {
				ad.listed++
			}
		case old.DER != nil && !r.SerialOnly && !old.NotAfter.Equal(r.NotAfter):
			return refusal.New(BadChain, "CA %q has another certificate with the serial %v on record", ad.Name, r.Serial)
		case r.StateFromCRL && r.State == store.OnHold: // the hold may have been released here since
		case r.State.Listed() && old.State != r.State && old.State != store.Revoked:
			changes = append(changes, store.Change{Actor: actor, ID: old.ID, State: r.State, Revocation: r.Revocation})
		}
	}
	ad.added += len(additions)
	ad.changed += len(changes)
	if err := tx.AddCertificates(additions...); err != nil {
		return err
	}
	return tx.ChangeStates(changes...)
}
