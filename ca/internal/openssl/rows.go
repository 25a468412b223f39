package openssl

import (
	"context"
	"fmt"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Row is a certificate's record, ready to be stored.
type Row struct {
	*store.Certificate
	StateFromCRL bool // its state comes from a CRL and not from the index
	SerialOnly   bool // it has neither an index line nor a file
}

// Each reads the files again and visits a row for each certificate. The index
// comes last, in its own order, because a key is judged by its newest record.
func (inv *Inventory) Each(ctx context.Context, visit func(*Row) error) error {
	count := 0
	visitEntry := func(e indexEntry) error {
		r, err := inv.recordOf(e)
		if err != nil {
			return err
		}
		count++
		return visit(r)
	}
	for _, serial := range inv.unindexed {
		if err := visitEntry(indexEntry{Serial: serial}); err != nil {
			return err
		}
	}
	for e, err := range inv.entries(ctx) {
		if err != nil {
			return err
		}
		if err := visitEntry(e); err != nil {
			return err
		}
	}
	if count != inv.Total {
		return fmt.Errorf("%s has changed during the adoption: stop the software that uses it", inv.Index)
	}
	return nil
}

func (inv *Inventory) recordOf(e indexEntry) (*Row, error) {
	e, stateFromCRL := inv.crls.apply(e)
	r := &store.Certificate{CA: inv.Name, Serial: e.Serial, Subject: e.Subject, NotAfter: e.NotAfter, State: store.Valid}
	if title, err := systitle.Parse(e.CommonName); err == nil {
		r.HasTitle = true
		r.Title = title
	}
	if from, ok := inv.files[e.Serial]; ok {
		var err error
		if from.der == nil {
			if from.der, err = input.ReadFile(from.path, nil, input.BundleLimit); err != nil {
				return nil, err
			}
		}
		found, err := cert.Decode(from.der)
		if err != nil || found[0].Serial() != e.Serial {
			return nil, fmt.Errorf("%s has changed during the adoption", from.path)
		}
		r = records.FromCertificate(inv.Name, found[0])
		if _, named := records.IssuerSerialOf(found[0]); named && e.RevokedAt.IsZero() && r.NotAfter.After(inv.Now) {
			inv.NamingSerial++
		}
	}
	serialOnly := r.DER == nil && e.Line == 0
	if serialOnly {
		r.Subject = "(known only from a CRL)"
		r.NotAfter = cert.Indefinite()
	}
	r.Adopted = true
	if !e.RevokedAt.IsZero() {
		r.State = store.Revoked
		r.Revocation = store.Revocation{Time: e.RevokedAt, Reason: e.Reason, InvalidSince: e.InvalidSince}
		if e.Reason == cert.CertificateHold {
			r.State = store.OnHold
		}
	}
	return &Row{r, stateFromCRL, serialOnly}, nil
}
