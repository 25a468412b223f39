package recovery

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// salvage reads what it can in the store that is about to be replaced.
func (r *restoration) salvage(ctx context.Context, location string, certificates bool) error {
	old, err := store.Open(ctx, location, r.StoreOptions)
	switch {
	case errors.Is(err, store.ErrMissing):
		return nil
	case errors.Is(err, store.ErrDamaged):
		r.warn("no certificate or revocation could be read in the old store: %v", err)
		return nil
	case err != nil:
		return err
	}
	defer old.Close()
	s := &salvager{restoration: r, old: old, all: certificates, newestCRLs: map[string]*crl.List{}}
	total, err := s.scan(ctx)
	if err != nil {
		return err
	}
	if err := s.readLog(ctx); err != nil {
		return err
	}
	if err := s.readLateCertificates(ctx); err != nil {
		return err
	}
	for first := uint64(1); err == nil && first <= total; first += store.MaxPage {
		err = s.salvageRows(ctx, first, min(total+1-first, store.MaxPage))
	}
	if err != nil {
		return err
	}
	if s.unreadable > 0 {
		r.warn("certificate records that are unreadable in the old store: %d", s.unreadable)
	}
	if s.left > 0 {
		r.warn("certificates in the old store that the backup lacks, and that were not taken from it: %d; %s", s.left, hint.RestoreWithSalvage.Text())
	}
	return s.recoverValues(ctx)
}

// changedSince reports whether the old store took a change after salvage had read it.
func (r *restoration) changedSince(ctx context.Context, location string) bool {
	old, err := store.Open(ctx, location, r.StoreOptions)
	if err != nil {
		return false // then nobody can write to it either
	}
	defer old.Close()
	var summary store.Summary
	_ = old.View(ctx, func(tx *store.Tx) (err error) { // the length is known even if the log is damaged
		summary, err = tx.Summary()
		return err
	})
	return summary.LogLength > r.oldLog
}

// A salvager recovers what it can from the store that a restore replaces.
type salvager struct {
	*restoration
	old        *store.Store
	all        bool                 // not only what is revoked or on hold
	newer      bool                 // the old store's log continues the backup's
	left       int                  // certificates that were not recovered
	unreadable int                  // damaged records
	newestCRLs map[string]*crl.List // in the old store, by CA
}

// read is a View of the old store, in which damage is expected.
func (s *salvager) read(ctx context.Context, fn func(*store.Tx) error) (readable bool, err error) {
	err = s.old.View(ctx, fn)
	if errors.Is(err, store.ErrDamaged) {
		return false, nil
	}
	return err == nil, err
}

// scan returns the number of certificates, and notes the CRLs.
func (s *salvager) scan(ctx context.Context) (uint64, error) {
	var summary store.Summary
	_, errSummary := s.read(ctx, func(tx *store.Tx) (err error) {
		if summary, err = tx.Summary(); err != nil {
			return err
		}
		last, err := tx.Log(store.LogQuery{After: max(s.Restored.Backup.LogLength, 1) - 1, Limit: 1})
		s.newer = len(last) == 1 && last[0].Hash == s.Restored.Backup.LogHash
		return err
	})
	s.oldLog = summary.LogLength
	if errSummary == nil && summary.ID != s.Restored.Backup.ID && summary.Certificates > 0 {
		return 0, hint.Suggest(errors.New(s.old.String()+" is the store of another PKI than the backup's"), hint.RestoreIntoEmptyFolder)
	}
	for _, a := range s.certified() {
		_, err := s.read(ctx, func(tx *store.Tx) error {
			if record, err := tx.CA(a.Name); err == nil {
				s.oldCRLNumbers[a.Name] = record.CRL.Number
			}
			der, _ := tx.Value(records.CRLSpace, a.Name)
			if list, err := crl.Parse(der); err == nil && list.CheckSignature(a.Key) == nil {
				s.lists[a.Name] = append(s.lists[a.Name], list)
				s.newestCRLs[a.Name] = list
			}
			return nil
		})
		errSummary = cmp.Or(errSummary, err)
	}
	return summary.Certificates, errSummary
}

// salvageRows recovers n records. If they are damaged, it reads each half
// separately, so that only the damaged records are lost.
func (s *salvager) salvageRows(ctx context.Context, first, n uint64) error {
	var page []*store.Certificate
	readable, err := s.read(ctx, func(tx *store.Tx) (err error) {
		ids := make([]uint64, n)
		for i := range ids {
			ids[i] = first + uint64(i)
		}
		page, err = tx.ByID(ids...)
		return err
	})
	switch {
	case err != nil:
		return err
	case !readable && n == 1:
		s.unreadable++
		return nil
	case !readable:
		if err := s.salvageRows(ctx, first, n/2); err != nil {
			return err
		}
		return s.salvageRows(ctx, first+n/2, n-n/2)
	}
	return s.Store.Update(ctx, func(tx *store.Tx) error {
		missing, err := s.reconcile(tx, s.actor, page)
		if err != nil {
			return err
		}
		if err := s.keepTemplates(ctx, tx, missing); err != nil {
			return err
		}
		return s.add(tx, s.actor, missing)
	})
}

// keepTemplates copies the templates of some records, for their renewal.
func (s *salvager) keepTemplates(ctx context.Context, tx *store.Tx, rows []*store.Certificate) error {
	done := map[[sha256.Size]byte]bool{{}: true} // a built-in one has no digest
	for _, c := range rows {
		if done[c.TemplateDigest] {
			continue
		}
		done[c.TemplateDigest] = true
		var t *templates.Template
		readable, _ := s.read(ctx, func(old *store.Tx) (err error) {
			t, err = records.TemplateOf(old, c)
			return err
		})
		if !readable {
			continue // a renewal will have to name a template
		}
		if err := records.SaveTemplate(tx, s.actor, t); err != nil {
			return err
		}
	}
	return nil
}

// reconcile copies the old store's states, and returns the records to add.
func (s *salvager) reconcile(tx *store.Tx, actor string, page []*store.Certificate) (missing []*store.Certificate, err error) {
	known, err := tx.BySerials(xslices.Map(page, func(c *store.Certificate) cert.Serial { return c.Serial })...)
	if err != nil {
		return nil, err
	}
	var changes []store.Change
	for _, theirs := range page {
		s.noteRelease(theirs)
		ours := records.IssuedBy(known[theirs.Serial], theirs.CA)
		if ours != nil {
			if err := records.SaveLateCertificate(tx, actor, ours, theirs.DER); err != nil {
				return nil, err
			}
		}
		switch issuer := s.cas.Find(theirs.CA); {
		case ours == nil && (issuer == nil || !s.all && !theirs.State.Listed()):
			s.left++
			continue
		case ours == nil && len(theirs.DER) == 0 && theirs.State.Listed() && issuer.Key != nil && issuer.State != store.External:
			// It is added later, because its certificate may still be found, which is needed to block the key.
			r := theirs.Revocation
			s.serialOnly[theirs.CA] = append(s.serialOnly[theirs.CA], crl.Entry{Serial: theirs.Serial, Time: r.Time, Reason: r.Reason, InvalidSince: r.InvalidSince})
			continue
		case ours == nil:
			if err := checkRecord(theirs, issuer); err != nil && !errors.Is(err, errUnverifiable) {
				s.unreadable++
				continue
			}
			missing = append(missing, theirs)
		case !s.overrides(theirs, ours):
			continue
		default:
			changes = append(changes, store.Change{Actor: actor, ID: ours.ID, State: theirs.State, Revocation: theirs.Revocation})
			s.noteForKeyCheck(theirs)
		}
		if theirs.State.Listed() {
			s.Revocations++
		}
	}
	return missing, tx.ChangeStates(changes...)
}

// overrides reports whether a certificate's state in the old store replaces that
// in the backup. If the old store does not continue the backup, its releases are
// not trusted, and its holds only if the backup never knew of them.
func (s *salvager) overrides(theirs, ours *store.Certificate) bool {
	switch {
	case theirs.State == store.Revoked:
		return records.IsStricter(theirs.State, theirs.Revocation.Reason, ours)
	case ours.State == theirs.State || ours.State == store.Revoked:
		return false
	case s.newer:
		return true
	case theirs.State == store.OnHold:
		return s.later.held[certificateName{theirs.CA, theirs.Serial}]
	}
	return theirs.State == store.Valid && ours.State == store.Pending
}

// noteRelease keeps the old store's newest CRL from undoing a release that came after it.
func (s *salvager) noteRelease(theirs *store.Certificate) {
	newest := s.newestCRLs[theirs.CA]
	if newest == nil || theirs.State.Listed() {
		return
	}
	if _, listed := newest.Find(theirs.Serial); listed {
		s.released[certificateName{theirs.CA, theirs.Serial}] = records.CRLNumberOf(newest)
	}
}
