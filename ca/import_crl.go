package ca

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// importCRL records a CRL that was signed elsewhere, and returns its CA's name.
func (tx *caTx) importCRL(list *crl.List) (string, error) {
	a, err := tx.SignerOfCRL(list)
	if err != nil {
		return "", err
	}
	last, err := records.NewestCRL(tx.store, a.Name)
	if err != nil {
		return "", err
	}
	if last != nil && bytes.Equal(last.RawTBS(), list.RawTBS()) {
		tx.notef("that CRL of CA %q is on record already", a.Name)
		return a.Name, nil
	}
	if err := cmp.Or(records.CheckComplete(list), checkNewer(a, list, last, tx.p.now())); err != nil {
		return "", err
	}
	merge := records.CRLMerge{Tx: tx.store, Actor: tx.actor, CA: a.CA}
	for page := range records.EntryPages(list) {
		if err := merge.MergeEntries(page); err != nil {
			return "", err
		}
	}
	if err := merge.NoteGap(list); err != nil {
		return "", err
	}
	unlisted, err := tx.releaseUnlisted(a, list)
	if err != nil {
		return "", err
	}
	if err := tx.recordImported(a, list, unlisted); err != nil {
		return "", err
	}
	tx.notef("imported a CRL of CA %q as %s: %d revoked or on hold", a.Name, tx.p.folder.CRLPath(a.Name), list.Len())
	if next := list.NextUpdate(); !next.IsZero() && next.Before(tx.p.now()) {
		tx.warnf("that CRL of CA %q is stale since %s: get its next one", a.Name, next.Format(time.DateOnly))
	}
	for _, stopped := range tx.Where(func(a *hierarchy.Authority) bool { return a.State == store.Active }) {
		if err := stopped.CheckNotRevoked(); err != nil {
			tx.warnf("%v", errors.Unwrap(err))
		}
	}
	return a.Name, nil
}

func checkNewer(a *hierarchy.Authority, list, last *crl.List, now time.Time) error {
	if list.ThisUpdate().After(now.Add(time.Hour)) {
		return refusal.WithFix(refusal.New(BadChain, "the CRL is dated %s, which is in the future", list.ThisUpdate().Format(time.RFC3339)), "check both machines' clocks")
	}
	if last == nil {
		return nil
	}
	number, _ := list.Number()
	lastNumber, _ := last.Number()
	outdated := list.ThisUpdate().Before(last.ThisUpdate())
	if number != nil && lastNumber != nil { // numbers only grow (RFC 5280 5.2.3), but a clock may have been wrong
		outdated = number.Cmp(lastNumber) <= 0
	}
	if outdated {
		return refusal.WithFix(refusal.New(BadChain, "the CRL (number %v, %s) is not newer than the last of CA %q (number %v, %s)", number, list.ThisUpdate().Format(time.RFC3339),
			a.Name, lastNumber, last.ThisUpdate().Format(time.RFC3339)), "an old CRL would undo revocations: get the newest")
	}
	return nil
}

// releaseUnlisted releases the holds that an external CA has removed from its CRL.
// It returns the serials that stay revoked here although the CRL lacks them.
func (tx *caTx) releaseUnlisted(a *hierarchy.Authority, list *crl.List) (unlisted []string, err error) {
	var released, missing []cert.Serial
	err = tx.store.Revocations(a.Name, func(serial cert.Serial, r store.Revocation) error {
		switch _, listed := list.Find(serial); {
		case listed:
		case r.Reason == cert.CertificateHold && a.State == store.External:
			released = append(released, serial)
		default:
			missing = append(missing, serial)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	unlisted, err = tx.notDropped(a, missing, records.CutoffOf(list))
	if err != nil {
		return nil, err
	}
	found, err := tx.store.BySerials(released...)
	if err != nil {
		return nil, err
	}
	return unlisted, tx.store.ChangeStates(xslices.Map(released, func(serial cert.Serial) store.Change {
		return store.Change{Actor: tx.actor, ID: records.IssuedBy(found[serial], a.Name).ID, State: store.Valid}
	})...)
}

// notDropped returns the serials whose absence from a CRL its cutoff does not explain.
func (tx *caTx) notDropped(a *hierarchy.Authority, missing []cert.Serial, cutoff time.Time) (serials []string, err error) {
	for page := range slices.Chunk(missing, store.MaxPage) {
		found, err := tx.store.BySerials(page...)
		if err != nil {
			return nil, err
		}
		for _, serial := range page {
			r := records.IssuedBy(found[serial], a.Name)
			if r == nil || !records.MayLeaveCRL(r, cutoff) {
				serials = append(serials, serial.String())
			}
		}
	}
	return serials, nil
}

func (tx *caTx) recordImported(a *hierarchy.Authority, list *crl.List, unlisted []string) error {
	number, _ := list.Number()
	if unlisted == nil && number != nil && (a.CRL.Number == nil || number.Cmp(a.CRL.Number) > 0) {
		if err := records.SaveCRL(tx.store, tx.actor, a.Name, list); err != nil {
			return err
		}
		return tx.reread()
	}
	if unlisted != nil {
		tx.warnf("the CRL of CA %q lacks what is revoked or on hold here; do the same where its key is: %s", a.Name, xslices.JoinFew(unlisted))
	}
	// SaveCRL is not used, so that any changes which this CRL lacks still count as
	// unpublished. The CA's CRL number is never lowered.
	a.CRL.ThisUpdate = list.ThisUpdate()
	a.CRL.NextUpdate = list.NextUpdate()
	if number != nil {
		a.CRL.Number = records.HighestNumber(number, a.CRL.Number)
	}
	if err := tx.store.PutValue(store.Unlogged, records.CRLSpace, a.Name, list.Raw()); err != nil {
		return err
	}
	return tx.put(a.CA)
}

// checkNotListed refuses a certificate that is on a CRL which was imported before
// it.
func (tx *caTx) checkNotListed(issuer *hierarchy.Authority, c *cert.Certificate) error {
	list, err := records.NewestCRL(tx.store, issuer.Name)
	if list != nil && issuer.State == store.External {
		if e, listed := list.Find(c.Serial()); listed {
			return refusal.New(IsRevoked, "certificate %v is on the CRL of CA %q (%v)", c.Serial(), issuer.Name, e.Reason)
		}
	}
	return err
}

// publishRecorded writes crls/NAME.crl from the store, under its lock.
func (p *PKI) publishRecorded(ctx context.Context, names []string) error {
	if names == nil {
		return nil
	}
	err := p.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
		for _, name := range names {
			list, err := records.NewestCRL(tx, name)
			if err == nil {
				err = p.folder.WriteCRL(name, list)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return hint.With(err, "the CRL is on record: repeat the import to write its file")
}
