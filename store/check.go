package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A Summary identifies a store and the point that it has reached. LogHash,
// noted somewhere else, shows later that the log was not rewritten.
type Summary struct {
	ID                           [16]byte // random; copies and backups share it
	CAs, Certificates, LogLength uint64
	LogHash                      [sha256.Size]byte
	LastChange                   time.Time // of the last entry; zero if there is none
}

// Summary returns the store's summary.
func (tx *Tx) Summary() (Summary, error) {
	s := tx.Head()
	last, err := tx.Log(LogQuery{Newest: true, Limit: 1})
	if len(last) > 0 {
		s.LastChange = last[0].Time
	}
	return s, err
}

// Head returns the store's summary without LastChange. Unlike [Tx.Summary] it
// reads nothing, so every transaction can afford it.
func (tx *Tx) Head() Summary {
	h := &tx.head
	return Summary{ID: h.id, CAs: h.cas, Certificates: h.certificates, LogLength: h.logLength, LogHash: h.logHash}
}

// Check reads the whole store in one View. It verifies every checksum, the
// indexes and counts against the records, the log's chain, and that each
// record is what the log last said of it. It verifies no signature.
//
// It returns the first damage found in each part, as errors that match
// [ErrDamaged]. Any other error means that the check could not be made.
func (s *Store) Check(ctx context.Context) (summary Summary, damage []error, err error) {
	found := func(err error) error {
		if !errors.Is(err, ErrDamaged) {
			return err
		}
		if !slices.ContainsFunc(damage, func(known error) bool { return known.Error() == err.Error() }) {
			damage = append(damage, err)
		}
		return nil
	}
	err = s.View(ctx, func(tx *Tx) error {
		c := &checker{Tx: tx}
		for _, part := range []func() error{
			func() (err error) { summary, err = tx.Summary(); return err },
			func() error { return tx.fail(tx.db.Verify()) },
			c.log, c.certificates, c.searchIndex, c.authorities, c.counts, c.values,
		} {
			if err := found(part()); err != nil {
				return err
			}
			tx.err = nil
		}
		return nil
	})
	err = found(err)
	return summary, damage, err
}

// A checker carries what one part of a check learns for the next. A nil field
// means that its part found damage, and there is nothing to compare with.
type checker struct {
	*Tx
	logged  *loggedState
	sums    map[string]*revocationSum
	counted map[counter]int
}

// A loggedState holds the log's newest entry about each record.
type loggedState struct {
	certificates []logMark // by ID-1
	cas          map[string]logMark
	values       map[[2]string]logMark
}

// A logMark is an entry's number and half of its digest, which keeps a
// loggedState of millions small.
type logMark struct {
	seq    uint64
	digest [sha256.Size / 2]byte
}

func newLogMark(seq uint64, d digest) logMark { return logMark{seq, [sha256.Size / 2]byte(d[:])} }

// apply records an entry, and returns the one before it about the same record.
func (s *loggedState) apply(e *Entry) (before logMark) {
	now := newLogMark(e.Seq, e.Digest)
	switch value := [2]string{e.Space, e.Name}; {
	case e.Certificate == uint64(len(s.certificates))+1:
		s.certificates = append(s.certificates, now)
	case e.Certificate > uint64(len(s.certificates)):
		return now // The ID is out of order. This result equals no e.previous, so the check fails.
	case e.Certificate != 0:
		before = s.certificates[e.Certificate-1]
		s.certificates[e.Certificate-1] = now
	case e.CA != "":
		before = s.cas[e.CA]
		s.cas[e.CA] = now
	case e.Action == ActionDelete:
		before = s.values[value]
		delete(s.values, value)
	case e.Space != "":
		before = s.values[value]
		s.values[value] = now
	}
	return before
}

func (c *checker) log() error {
	s := &loggedState{cas: map[string]logMark{}, values: map[[2]string]logMark{}}
	var length uint64
	var hash digest
	copy(hash[:], c.head.id[:])
	err := c.scan(storedriver.Log, storedriver.Range{}, func(row storedriver.Row) error {
		e := readEntry(row)
		length++
		hash = chainHash(hash, e.fields())
		switch {
		case e.Seq != length:
			return c.damaged("log entry %d is missing", length)
		case e.Hash != hash:
			return c.damaged("the log's chain is broken at entry %d", e.Seq)
		case s.apply(e).seq != e.previous:
			return c.damaged("log entry %d does not follow the last one about its record", e.Seq)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case length != c.head.logLength:
		return c.damaged("the log has %d entries where there should be %d", length, c.head.logLength)
	case hash != c.head.logHash:
		return c.damaged("the log does not end with the hash in the head record")
	case uint64(len(s.certificates)) != c.head.certificates || uint64(len(s.cas)) != c.head.cas:
		return c.damaged("the log has %d CAs and %d certificates, but the head record has %d and %d",
			len(s.cas), len(s.certificates), c.head.cas, c.head.certificates)
	}
	c.logged = s
	return nil
}

func (c *checker) certificates() error {
	sums := map[string]*revocationSum{}
	tallies := map[counter]int{}
	var n uint64
	err := c.scan(storedriver.Certificates, storedriver.Range{}, func(row storedriver.Row) error {
		record := c.readCertificate(row)
		switch n++; {
		case record.ID != n:
			return c.damaged("certificate record %d is missing", n)
		case n > c.head.certificates || c.logged != nil && c.logged.certificates[n-1] != newLogMark(record.logSeq, sha256.Sum256(row.Fields())):
			return c.damaged("certificate %s of CA %q does not match the log", record.Serial, record.CA)
		}
		addToCounts(tallies, record, +1)
		if sums[record.CA] == nil {
			sums[record.CA] = &revocationSum{}
		}
		if record.State.Listed() {
			sums[record.CA].update(record.revocationRow(), +1)
		}
		return c.err
	})
	if err == nil && n != c.head.certificates {
		err = c.damaged("certificate record %d is missing", n+1)
	}
	if err == nil {
		c.sums = sums
		c.counted = tallies
	}
	return err
}

func (c *checker) searchIndex() error {
	if !c.isUpgraded() || c.counted == nil {
		return nil
	}
	builder := newIndexBuilder(c.head.certificates, c.compareIndexRows)
	return c.scan(storedriver.Certificates, storedriver.Range{}, func(row storedriver.Row) error {
		return builder.add(c.readCertificate(row))
	})
}

func (c *checker) authorities() error {
	if err := c.readCAs(); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.cas)) {
		rec := c.cas[name]
		if _, seq := rec.read(); c.logged != nil && c.logged.cas[name] != newLogMark(seq, sha256.Sum256(rec.row.Fields())) {
			return c.damaged("CA %q does not match the log", name)
		}
		if c.sums != nil && !rec.sum.equal(*cmp.Or(c.sums[name], &revocationSum{})) {
			return c.damaged("the revocations of CA %q disagree with its certificates", name)
		}
		if err := c.Revocations(name, func(cert.Serial, Revocation) error { return nil }); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) counts() error {
	stored := map[counter]int{}
	err := c.scan(storedriver.Counts, storedriver.Range{}, func(row storedriver.Row) error {
		key, n := readCount(row)
		stored[key] = n
		return nil
	})
	if err == nil && c.counted != nil && !maps.Equal(stored, c.counted) {
		err = c.damaged("its counts disagree with its certificates")
	}
	return err
}

func (c *checker) values() error {
	err := c.scan(storedriver.Values, storedriver.Range{}, func(row storedriver.Row) error {
		if c.logged == nil {
			return nil
		}
		name := [2]string{string(row.Field(0)), string(row.Field(colValueName))}
		told, logged := c.logged.values[name]
		delete(c.logged.values, name)
		if seq := valueLogSeq(row); (logged || seq != 0) && told != newLogMark(seq, sha256.Sum256(row.Fields())) {
			return c.damaged("%s %q does not match the log", name[0], name[1])
		}
		return nil
	})
	if err == nil && c.logged != nil {
		for name := range c.logged.values {
			return c.damaged("%s %q is missing", name[0], name[1])
		}
	}
	return err
}
