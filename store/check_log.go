package store

import (
	"crypto/sha256"
	"errors"
	"hash/maphash"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A logPosition is the state of the store after one entry.
type logPosition struct {
	seq          uint64
	hash         digest
	certificates uint64
}

// findStart reads the log backwards, until the entry that has the hash.
func (c *checker) findStart(hash digest) error {
	start := logPosition{hash: hash, certificates: c.head.certificates}
	err := c.scan(storedriver.Log, storedriver.Range{Reverse: true}, func(row storedriver.Row) error {
		e := readEntry(row)
		if e.Hash == hash {
			start.seq = e.Seq
			return errStopScan
		}
		if e.Certificate != 0 && e.previous == 0 {
			start.certificates = e.Certificate - 1
		}
		return nil
	})
	switch {
	case errors.Is(err, errStopScan):
		c.start = start
		return nil
	case err != nil:
		return err
	}
	return c.fail(hint.With(storedriver.Damaged("its log has no entry with the hash %x", hash),
		"check the hash, and that it is this PKI's; if so, the log was rewritten, or the store went back to an earlier state"))
}

// A loggedState holds the log's newest entry about each CA and value. There may be
// too many certificates for that: a certificateAudit checks them.
type loggedState struct {
	cas    map[string]logMark
	values map[valueName]logMark // the zero mark for a deleted one
}

type valueName struct{ space, name string }

// A logMark is an entry's number and digest.
type logMark struct {
	seq    uint64
	digest digest
}

// matchesLog reports whether a row, which says that entry seq changed it last, is
// the one that mark describes. Without a mark, the row must be older than the
// start of the check, or unlogged.
func (c *checker) matchesLog(mark logMark, seq uint64, row storedriver.Row) bool {
	if mark.seq == 0 {
		return seq <= c.start.seq
	}
	return mark == logMark{seq, sha256.Sum256(row.Fields())}
}

// apply records an entry about a CA or a value. It returns the number of the entry
// before it about the same record, or 0 if it has seen none.
func (s *loggedState) apply(e *Entry) (previous uint64) {
	mark := logMark{e.Seq, e.Digest}
	switch {
	case e.CA != "":
		previous = s.cas[e.CA].seq
		s.cas[e.CA] = mark
	case e.Space != "":
		name := valueName{e.Space, e.Name}
		previous = s.values[name].seq
		if e.Action == ActionDelete {
			mark = logMark{}
		}
		s.values[name] = mark
	}
	return previous
}

func (c *checker) log() error {
	logged := &loggedState{cas: map[string]logMark{}, values: map[valueName]logMark{}}
	audit := &certificateAudit{checker: c, count: c.start.certificates, seed: maphash.MakeSeed()}
	at := c.start
	if at.seq == 0 {
		copy(at.hash[:], c.head.id[:])
	}
	err := c.scan(storedriver.Log, storedriver.Range{After: idKey(at.seq)}, func(row storedriver.Row) error {
		e := readEntry(row)
		at.seq++
		at.hash = chainHash(at.hash, e.fields())
		switch {
		case e.Seq != at.seq:
			return c.damaged("log entry %d is missing", at.seq)
		case e.Hash != at.hash:
			return c.damaged("the log's chain is broken at entry %d", e.Seq)
		case e.Certificate != 0:
			return audit.add(e)
		}
		previous := logged.apply(e)
		if previous != e.previous && (previous != 0 || e.previous > c.start.seq) {
			return c.outOfOrder(e)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case at.seq != c.head.logLength:
		return c.damaged("the log has %d entries where there should be %d", at.seq, c.head.logLength)
	case at.hash != c.head.logHash:
		return c.damaged("the log does not end with the hash in the head record")
	case audit.count != c.head.certificates:
		return c.damaged("the log has %d certificates, but the head record has %d", audit.count, c.head.certificates)
	case c.start.seq == 0 && uint64(len(logged.cas)) != c.head.cas:
		return c.damaged("the log has %d CAs, but the head record has %d", len(logged.cas), c.head.cas)
	}
	c.logged = logged
	return audit.finish()
}

func (c *checker) outOfOrder(e *Entry) error {
	return c.damaged("log entry %d does not follow the last one about its record", e.Seq)
}

func (c *checker) mismatch(record *Certificate) error {
	return c.damaged("certificate %s of CA %q does not match the log", record.Serial, record.CA)
}

// A certificateAudit compares certificates with their log entries, a page at a
// time, and so in bounded memory.
//
// A certificate's entries must form one chain that ends in its record: each entry
// is either the one that the record names, or is named by exactly one later entry.
// Balance holds that for all certificates at once. It adds a random hash for an
// entry that needs a successor, and subtracts it for the successor.
type certificateAudit struct {
	*checker
	count   uint64 // the certificates that the log has added so far
	page    []*Entry
	seed    maphash.Seed
	balance uint64
}

func (a *certificateAudit) weight(id, seq uint64) uint64 {
	return maphash.Comparable(a.seed, [2]uint64{id, seq})
}

func (a *certificateAudit) add(e *Entry) error {
	if e.previous == 0 {
		a.count++
	}
	isInOrder := e.previous == 0 && e.Certificate == a.count || e.previous != 0 && e.previous < e.Seq && e.Certificate <= a.count
	if !isInOrder {
		return a.outOfOrder(e)
	}
	if e.previous > a.start.seq {
		a.balance -= a.weight(e.Certificate, e.previous)
	}
	if e.Certificate > a.head.certificates {
		return nil // the count will differ
	}
	a.page = append(a.page, e)
	if len(a.page) < MaxPage {
		return nil
	}
	return a.comparePage()
}

func (a *certificateAudit) comparePage() error {
	ids := make([]uint64, len(a.page))
	for i, e := range a.page {
		ids[i] = e.Certificate
	}
	rows, err := a.rowsByID(ids)
	if err != nil {
		return err
	}
	for i, e := range a.page {
		last := storedriver.Fields{}.Bytes(rows[i].Field(storedriver.ColLogSeq)).Reader().Int()
		if last > e.Seq && last <= a.head.logLength {
			a.balance += a.weight(e.Certificate, e.Seq)
		} else if last != e.Seq || e.Digest != sha256.Sum256(rows[i].Fields()) {
			return a.mismatch(a.readCertificate(rows[i]))
		}
	}
	a.page = a.page[:0]
	return nil
}

func (a *certificateAudit) finish() error {
	if err := a.comparePage(); err != nil {
		return err
	}
	if a.balance != 0 {
		return a.damaged("the history of a certificate does not match the log")
	}
	return nil
}
