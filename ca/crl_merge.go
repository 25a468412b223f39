package ca

import (
	"bytes"
	"fmt"
	"iter"
	"math/big"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/store"
)

// A crlOrder is where a CRL stands relative to its CA's newest CRL on record.
type crlOrder int

const (
	crlNotNewer crlOrder = iota
	crlConflicts
	crlNewer
)

// orderOf compares CRL numbers only, because clocks differ between replicas.
// It uses the number of the recorded CRL, not the CA's counter, which jumps
// when a store is restored. Two different CRLs with one number conflict.
func orderOf(tx *store.Tx, a *store.CA, list *crl.List) (crlOrder, error) {
	number, _ := list.Number()
	if number == nil || checkWhole(list) != nil {
		return crlNotNewer, nil
	}
	recorded, err := recordedCRL(tx, a.Name)
	if err != nil {
		return crlNotNewer, err
	}
	if recorded == nil {
		return crlNewer, nil
	}
	recordedNumber := numberOf(recorded)
	counterJumped := highest(a.CRL.Number).Cmp(recordedNumber) > 0
	switch order := number.Cmp(recordedNumber); {
	case order > 0:
		return crlNewer, nil
	case order == 0 && a.State != store.External && !counterJumped && !bytes.Equal(list.RawTBS(), recorded.RawTBS()):
		return crlConflicts, nil
	}
	return crlNotNewer, nil
}

// A crlMerge recovers revocations from the CRLs of one CA into the store.
type crlMerge struct {
	tx    *store.Tx
	actor string
	*store.CA

	// releasedAfter, if set, reports whether a hold on a CRL is known to have ended.
	releasedAfter func(*crl.List, cert.Serial) bool

	recovered  int      // revocations and holds that the store lacked
	serialOnly int      // those of them whose certificate is unknown
	stillHeld  []string // serials that are on hold, but not on the newest CRL
}

// isAheadOfStore reports whether a CRL that the CA has signed proves that the
// store has lost changes. An older CRL does so too if it has a final revocation
// that the store lacks. Nothing is written.
func isAheadOfStore(tx *store.Tx, a *store.CA, list *crl.List) (bool, error) {
	order, err := orderOf(tx, a, list)
	if err != nil || order != crlNotNewer {
		return err == nil, err
	}
	m := crlMerge{tx: tx, CA: a}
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
func (m *crlMerge) recoverable(list *crl.List, order crlOrder) iter.Seq[[]crl.Entry] {
	obsolete := func(e crl.Entry) bool {
		if e.Reason == cert.CertificateHold {
			return order == crlNotNewer || m.releasedAfter != nil && m.releasedAfter(list, e.Serial)
		}
		return e.Reason == cert.RemoveFromCRL
	}
	return func(yield func([]crl.Entry) bool) {
		if list.Has(crl.IndirectEntries) { // its serials may be another CA's
			return
		}
		for page := range entryPages(list) {
			if !yield(slices.DeleteFunc(page, obsolete)) {
				return
			}
		}
	}
}

// merge recovers the revocations of a CRL that the CA has signed, and records
// the CRL if it is the newest. It releases no hold: a person does that.
func (m *crlMerge) merge(list *crl.List) error {
	order, err := orderOf(m.tx, m.CA, list)
	if err != nil {
		return err
	}
	for page := range m.recoverable(list, order) {
		if err := m.entries(page); err != nil {
			return err
		}
	}
	if order != crlNewer {
		return nil
	}
	if err := m.findStillHeld(list); err != nil {
		return err
	}
	m.CRL = store.CRL{Number: highest(numberOf(list), m.CRL.Number), ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}
	// This is not RecordCRL, because the store may hold revocations that the CRL lacks.
	if err := m.tx.PutCA(m.actor, m.CA); err != nil {
		return err
	}
	return m.tx.PutValue(store.Unlogged, crlSpace, m.Name, list.Raw())
}

// mergeAll merges the newest CRL first, so that only its holds count.
func (m *crlMerge) mergeAll(lists []*crl.List) error {
	slices.SortStableFunc(lists, func(a, b *crl.List) int { return numberOf(b).Cmp(numberOf(a)) })
	for _, list := range lists {
		if err := m.merge(list); err != nil {
			return err
		}
	}
	return nil
}

func (m *crlMerge) findStillHeld(list *crl.List) error {
	m.stillHeld = nil
	return m.tx.Revocations(m.Name, func(serial cert.Serial, r store.Revocation) error {
		if r.Reason != cert.CertificateHold || r.Time.After(list.ThisUpdate()) {
			return nil
		}
		if _, listed := list.Find(serial); !listed {
			m.stillHeld = append(m.stillHeld, serial.String())
		}
		return nil
	})
}

func (m *crlMerge) warnings() (list []string) {
	if m.serialOnly > 0 {
		list = append(list, fmt.Sprintf("revocations of CA %q that are known by their serial alone, "+
			"so that a request for the same key would not be refused: %d", m.Name, m.serialOnly))
	}
	if m.stillHeld != nil {
		list = append(list, fmt.Sprintf("on hold, though not on the newest CRL of CA %q; "+
			"if they were released, do it again with dlmsca release: %s", m.Name, some(m.stillHeld)))
	}
	return list
}

// entries writes what the store lacks of one page of CRL entries.
func (m *crlMerge) entries(page []crl.Entry) error {
	changes, additions, err := m.plan(page)
	if err != nil {
		return err
	}
	m.recovered += len(changes) + len(additions)
	m.serialOnly += len(additions)
	if err := m.tx.ChangeStates(changes...); err != nil {
		return err
	}
	return m.tx.AddCertificates(additions...)
}

// plan returns what the store lacks of one page of CRL entries.
func (m *crlMerge) plan(page []crl.Entry) (changes []store.Change, additions []store.Addition, err error) {
	known, err := m.tx.BySerials(project(page, func(e crl.Entry) cert.Serial { return e.Serial })...)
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
		state := store.Revoked
		if e.Reason == cert.CertificateHold {
			state = store.OnHold
		}
		switch r := issuedBy(known[e.Serial], m.Name); {
		case r == nil && m.State == store.External: // an external CA has issued much that is not on record here
		case r == nil:
			additions = append(additions, store.Addition{Actor: m.actor, Certificate: &store.Certificate{
				CA: m.Name, Serial: e.Serial, Subject: "(known only from a CRL)", NotAfter: cert.Indefinite(),
				State: state, Revocation: revocation, Adopted: true,
			}})
		case isStricter(state, e.Reason, r):
			changes = append(changes, store.Change{Actor: m.actor, ID: r.ID, State: state, Revocation: revocation})
		}
	}
	return changes, additions, nil
}

// isStricter reports whether a state and reason withdraw more trust than the
// record does. A compromise is stricter than any other revocation, because it
// blocks the key.
func isStricter(state store.State, reason cert.Reason, than *store.Certificate) bool {
	if than.State == store.Revoked {
		return state == store.Revoked && compromises(reason) && !compromises(than.Revocation.Reason)
	}
	return state.Listed() && state != than.State
}

// numberOf returns a CRL's number, or zero if it has none.
func numberOf(list *crl.List) *big.Int {
	number, _ := list.Number()
	return highest(number)
}

// highest returns the highest of some numbers that may be nil, or zero.
func highest(numbers ...*big.Int) *big.Int {
	high := new(big.Int)
	for _, n := range numbers {
		if n != nil && n.Cmp(high) > 0 {
			high = n
		}
	}
	return high
}

// entryPages yields a CRL's entries, a page at a time.
func entryPages(list *crl.List) iter.Seq[[]crl.Entry] {
	return func(yield func([]crl.Entry) bool) {
		var page []crl.Entry
		for e := range list.Entries() {
			page = append(page, e)
			if len(page) < store.MaxPage {
				continue
			}
			if !yield(page) {
				return
			}
			page = nil
		}
		yield(page)
	}
}

// some joins the first few of a list that may be long.
func some(list []string) string {
	const few = 10
	if len(list) > few {
		list = append(slices.Clip(list[:few]), fmt.Sprintf("and %d more", len(list)-few))
	}
	return strings.Join(list, ", ")
}
