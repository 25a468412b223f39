package store

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A RevocationSet is a copy of one CA's revocations and holds. It is read in many
// short transactions, because a long one would keep the store's writers waiting.
// It takes about 70 bytes for each entry.
type RevocationSet struct {
	ca      string
	started bool
	scanned bool
	logSeq  uint64 // The log's entries up to this one need not be read.
	sum     revocationSum

	entries []setEntry           // as scanned, by ID
	changed map[uint64]*setEntry // by ID: what the log has added or changed, and nil for a release
}

// A setEntry is a row of storedriver.Revocations in little memory.
type setEntry struct {
	id                 uint64
	serial             cert.Serial
	time, invalidSince int64
	reason             cert.Reason
}

func newSetEntry(id uint64, serial cert.Serial, r Revocation) setEntry {
	return setEntry{id, serial, r.Time.Unix(), r.InvalidSince.Unix(), r.Reason}
}

func (e *setEntry) revocation() Revocation {
	return Revocation{Time: time.Unix(e.time, 0).UTC(), Reason: e.reason, InvalidSince: time.Unix(e.invalidSince, 0).UTC()}
}

// NewRevocationSet returns an empty set for [Tx.ReadRevocations].
func NewRevocationSet(ca string) *RevocationSet {
	return &RevocationSet{ca: ca, changed: map[uint64]*setEntry{}}
}

// ReadRevocations reads one more page into a set, and reports whether the set now
// equals what this transaction sees. Call it until it does, in any transactions.
// Changes between the calls are taken from the log. If the store has gone back in
// time meanwhile, it may fail with [ErrConflict], and a new set is needed.
func (tx *Tx) ReadRevocations(s *RevocationSet) (complete bool, err error) {
	rec, err := tx.ca(s.ca)
	if err != nil {
		return false, err
	}
	if !s.started {
		s.started = true
		s.logSeq = tx.head.logLength
	}
	switch {
	case !s.scanned:
		err = s.scanPage(tx)
	case !s.sum.equal(rec.sum):
		err = s.readLogPage(tx)
	}
	switch {
	case err != nil || !s.scanned:
		return false, err
	case s.sum.equal(rec.sum):
		s.logSeq = tx.head.logLength
		return true, nil
	case s.logSeq < tx.head.logLength:
		return false, nil
	}
	// The log does not explain the difference, so first look for damage.
	if err := tx.Revocations(s.ca, func(cert.Serial, Revocation) error { return nil }); err != nil {
		return false, err
	}
	return false, conflict("the revocations of CA %q went back in time while they were read", s.ca)
}

func (s *RevocationSet) scanPage(tx *Tx) error {
	r := storedriver.Range{Prefix: storedriver.Key{}.Text(s.ca), Limit: MaxPage}
	before := len(s.entries)
	if before > 0 {
		r.After = storedriver.Key{}.Text(s.ca).Int(s.entries[before-1].id)
	}
	err := tx.scan(storedriver.Revocations, r, func(row storedriver.Row) error {
		s.sum.update(row, +1)
		s.entries = append(s.entries, newSetEntry(readRevocationRow(row)))
		return nil
	})
	s.scanned = err == nil && len(s.entries)-before < MaxPage
	return err
}

func (s *RevocationSet) readLogPage(tx *Tx) error {
	page, err := tx.Log(LogQuery{After: s.logSeq})
	if err != nil {
		return err
	}
	var ids []uint64
	for _, e := range page {
		isPlainIssue := e.Action == ActionIssue && e.Detail == ""
		if e.CA == s.ca && e.Certificate != 0 && !isPlainIssue {
			ids = append(ids, e.Certificate)
		}
	}
	changed, err := tx.ByID(ids...)
	if err != nil {
		return err
	}
	for _, c := range changed {
		s.replace(c)
	}
	s.logSeq += uint64(len(page))
	return nil
}

// replace makes the set agree with a certificate's record.
func (s *RevocationSet) replace(c *Certificate) {
	if old := s.find(c.ID); old != nil {
		before := Certificate{CA: s.ca, ID: old.id, Serial: old.serial, Revocation: old.revocation()}
		s.sum.update(before.revocationRow(), -1)
	}
	s.changed[c.ID] = nil
	if c.State.Listed() {
		s.changed[c.ID] = new(newSetEntry(c.ID, c.Serial, c.Revocation))
		s.sum.update(c.revocationRow(), +1)
	}
}

func (s *RevocationSet) find(id uint64) *setEntry {
	if e, ok := s.changed[id]; ok {
		return e
	}
	i, ok := slices.BinarySearchFunc(s.entries, id, func(e setEntry, id uint64) int { return cmp.Compare(e.id, id) })
	if !ok {
		return nil
	}
	return &s.entries[i]
}

// All yields the entries. Use them only after [Tx.ReadRevocations] has reported that
// the set is complete.
func (s *RevocationSet) All() iter.Seq2[cert.Serial, Revocation] {
	return func(yield func(cert.Serial, Revocation) bool) {
		for _, e := range s.entries {
			_, replaced := s.changed[e.id]
			if !replaced && !yield(e.serial, e.revocation()) {
				return
			}
		}
		for _, id := range slices.Sorted(maps.Keys(s.changed)) {
			e := s.changed[id]
			if e != nil && !yield(e.serial, e.revocation()) {
				return
			}
		}
	}
}

// RecordCRLOf is [Tx.RecordCRL] for a CRL that was made from a set, perhaps before
// this transaction. CRLOutdated then says whether the set differs from the store.
func (tx *Tx) RecordCRLOf(actor string, s *RevocationSet, crl CRL) error {
	if err := tx.RecordCRL(actor, s.ca, crl); err != nil {
		return err
	}
	rec, err := tx.ca(s.ca)
	if err != nil || s.sum.equal(rec.sum) {
		return err
	}
	rec.sum.outdated = true
	return tx.put(storedriver.RevocationSums, rec.sum.row(s.ca))
}

// LastChange returns the Seq of the log's last entry about the certificate.
func (c *Certificate) LastChange() uint64 { return c.logSeq }
