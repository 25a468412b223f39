package records

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// A CRLOrder is where a CRL stands relative to its CA's newest CRL on record.
type CRLOrder int

const (
	crlNotNewer CRLOrder = iota
	// CRLConflicts means that the two CRLs differ, but have the same number.
	CRLConflicts
	crlNewer
)

// CRLOrderOf compares CRL numbers only, because clocks differ between replicas.
// It uses the number of the recorded CRL, not the CA's counter, which jumps
// when a store is restored. Two different CRLs with one number conflict.
func CRLOrderOf(tx *store.Tx, a *store.CA, list *crl.List) (CRLOrder, error) {
	number, _ := list.Number()
	if number == nil || CheckComplete(list) != nil {
		return crlNotNewer, nil
	}
	recorded, err := NewestCRL(tx, a.Name)
	if err != nil {
		return crlNotNewer, err
	}
	if recorded == nil {
		return crlNewer, nil
	}
	recordedNumber := CRLNumberOf(recorded)
	counterJumped := HighestNumber(a.CRL.Number).Cmp(recordedNumber) > 0
	switch order := number.Cmp(recordedNumber); {
	case order > 0:
		return crlNewer, nil
	case order == 0 && a.State != store.External && !counterJumped && !bytes.Equal(list.RawTBS(), recorded.RawTBS()):
		return CRLConflicts, nil
	}
	return crlNotNewer, nil
}

// A CRLMerge recovers revocations from the CRLs of one CA into the store.
type CRLMerge struct {
	Tx    *store.Tx
	Actor string
	*store.CA

	// ReleasedAfter, if set, reports whether a hold on a CRL is known to have ended.
	ReleasedAfter func(*crl.List, cert.Serial) bool

	Recovered  int       // revocations and holds that the store lacked
	serialOnly int       // those of them whose certificate is unknown
	stillHeld  []string  // serials that are on hold, but not on the newest CRL
	cutoff     time.Time // set by NoteGap
}

// IsAheadOfStore reports whether a CRL that the CA has signed proves that the
// store has lost changes. An older CRL does so too if it has a final revocation
// that the store lacks. Nothing is written.
func IsAheadOfStore(tx *store.Tx, a *store.CA, list *crl.List) (bool, error) {
	order, err := CRLOrderOf(tx, a, list)
	if err != nil || order != crlNotNewer {
		return err == nil, err
	}
	m := CRLMerge{Tx: tx, CA: a}
	for page := range m.recoverable(list, order) {
		changes, additions, err := m.plan(page)
		if err != nil {
			return false, err
		}
		if len(changes)+len(additions) > 0 {
			return true, nil
		}
	}
	return false, nil
}

// recoverable yields the entries of a CRL that still count. A final revocation
// always does. A hold on an older CRL may have been released since.
func (m *CRLMerge) recoverable(list *crl.List, order CRLOrder) iter.Seq[[]crl.Entry] {
	obsolete := func(e crl.Entry) bool {
		if e.Reason == cert.CertificateHold {
			return order == crlNotNewer || m.ReleasedAfter != nil && m.ReleasedAfter(list, e.Serial)
		}
		return e.Reason == cert.RemoveFromCRL
	}
	return func(yield func([]crl.Entry) bool) {
		if list.Has(crl.IndirectEntries) { // its serials may be another CA's
			return
		}
		for page := range EntryPages(list) {
			if !yield(slices.DeleteFunc(page, obsolete)) {
				return
			}
		}
	}
}

// merge recovers the revocations of a CRL that the CA has signed, and records
// the CRL if it is the newest. It releases no hold: a person does that.
func (m *CRLMerge) merge(list *crl.List) error {
	order, err := CRLOrderOf(m.Tx, m.CA, list)
	if err != nil {
		return err
	}
	for page := range m.recoverable(list, order) {
		if err := m.MergeEntries(page); err != nil {
			return err
		}
	}
	if order != crlNewer {
		return nil
	}
	if err := m.NoteGap(list); err != nil {
		return err
	}
	if err := m.findStillHeld(list); err != nil {
		return err
	}
	m.CRL = store.CRL{Number: HighestNumber(CRLNumberOf(list), m.CRL.Number), ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}
	// SaveCRL is not used, because the store may hold revocations that the CRL lacks.
	if err := m.Tx.PutCA(m.Actor, m.CA); err != nil {
		return err
	}
	return m.Tx.PutValue(store.Unlogged, CRLSpace, m.Name, list.Raw())
}

// MergeAll merges the newest CRL first, so that only its holds count.
func (m *CRLMerge) MergeAll(lists []*crl.List) error {
	slices.SortStableFunc(lists, func(a, b *crl.List) int { return CRLNumberOf(b).Cmp(CRLNumberOf(a)) })
	for _, list := range lists {
		if err := m.merge(list); err != nil {
			return err
		}
	}
	return nil
}

func (m *CRLMerge) findStillHeld(list *crl.List) error {
	m.stillHeld = nil
	return m.Tx.Revocations(m.Name, func(serial cert.Serial, r store.Revocation) error {
		if r.Reason != cert.CertificateHold || r.Time.After(list.ThisUpdate()) {
			return nil
		}
		if _, listed := list.Find(serial); !listed {
			m.stillHeld = append(m.stillHeld, serial.String())
		}
		return nil
	})
}

// Warnings says what the merge could not recover.
func (m *CRLMerge) Warnings() (list []string) {
	if m.serialOnly > 0 {
		list = append(list, fmt.Sprintf("revocations of CA %q that are known by their serial alone, "+
			"so that a CSR for the same key would not be refused: %d", m.Name, m.serialOnly))
	}
	if !m.cutoff.IsZero() {
		list = append(list, fmt.Sprintf("the newest CRL of CA %q leaves out certificates that expired before %s, so a lost revocation "+
			"of such a certificate is not recovered, and none of them can be renewed", m.Name, m.cutoff.Format(time.DateOnly)))
	}
	if m.stillHeld != nil {
		list = append(list, fmt.Sprintf("on hold, though not on the newest CRL of CA %q; %s",
			m.Name, hint.ReleaseAgain.Text(xslices.JoinFew(m.stillHeld))))
	}
	return list
}

// MergeEntries writes what the store lacks of one page of CRL entries.
func (m *CRLMerge) MergeEntries(page []crl.Entry) error {
	changes, additions, err := m.plan(page)
	if err != nil {
		return err
	}
	m.Recovered += len(changes) + len(additions)
	m.serialOnly += len(additions)
	if err := m.Tx.ChangeStates(changes...); err != nil {
		return err
	}
	return m.Tx.AddCertificates(additions...)
}

// plan returns what the store lacks of one page of CRL entries.
func (m *CRLMerge) plan(page []crl.Entry) (changes []store.Change, additions []store.Addition, err error) {
	known, err := m.Tx.BySerials(xslices.Map(page, func(e crl.Entry) cert.Serial { return e.Serial })...)
	if err != nil {
		return nil, nil, err
	}
	seen := map[cert.Serial]bool{}
	for _, e := range page {
		if seen[e.Serial] {
			continue
		}
		seen[e.Serial] = true
		revocation := store.Revocation{Time: e.Time, Reason: e.Reason, InvalidSince: e.InvalidSince}
		status := store.Revoked
		if e.Reason == cert.CertificateHold {
			status = store.OnHold
		}
		switch r := IssuedBy(known[e.Serial], m.Name); {
		case r == nil && m.State == store.External: // an external CA has issued much that is not on record here
		case r == nil:
			additions = append(additions, store.Addition{Actor: m.Actor, Certificate: &store.Certificate{
				CA: m.Name, Serial: e.Serial, Subject: "(known only from a CRL)", NotAfter: cert.Indefinite(),
				State: status, Revocation: revocation, Adopted: true,
			}})
		case IsStricter(status, e.Reason, r):
			changes = append(changes, store.Change{Actor: m.Actor, ID: r.ID, State: status, Revocation: revocation})
		}
	}
	return changes, additions, nil
}

// IsStricter reports whether a state and reason withdraw more trust than the
// record does. A compromise is stricter than any other revocation, because it
// blocks the key.
func IsStricter(status store.State, reason cert.Reason, than *store.Certificate) bool {
	if than.State == store.Revoked {
		return status == store.Revoked && IsCompromise(reason) && !IsCompromise(than.Revocation.Reason)
	}
	return status.Listed() && status != than.State
}
