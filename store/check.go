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
			c.log, c.certificates, c.authorities, c.counts, c.values,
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
	story   *story
	sums    map[string]*revocationSum
	tallies map[counter]int
}

// A story is the log's last word on each record.
type story struct {
	certificates []mark // by ID-1
	cas          map[string]mark
	values       map[[2]string]mark
}

// A mark is an entry's number and half of its digest, which keeps a story of
// millions small.
type mark struct {
	seq    uint64
	digest [sha256.Size / 2]byte
}

func markOf(seq uint64, d digest) mark { return mark{seq, [sha256.Size / 2]byte(d[:])} }

// tell takes in an entry, and returns the one before it about the same record.
func (s *story) tell(e *Entry) (before mark) {
	now := markOf(e.Seq, e.Digest)
	switch value := [2]string{e.Space, e.Name}; {
	case e.Certificate == uint64(len(s.certificates))+1:
		s.certificates = append(s.certificates, now)
	case e.Certificate > uint64(len(s.certificates)):
		return now // out of turn, and unlike any e.previous
	case e.Certificate != 0:
		before, s.certificates[e.Certificate-1] = s.certificates[e.Certificate-1], now
	case e.CA != "":
		before, s.cas[e.CA] = s.cas[e.CA], now
	case e.Action == ActionDelete:
		before = s.values[value]
		delete(s.values, value)
	case e.Space != "":
		before, s.values[value] = s.values[value], now
	}
	return before
}

func (c *checker) log() error {
	s := &story{cas: map[string]mark{}, values: map[[2]string]mark{}}
	var length uint64
	var hash digest
	copy(hash[:], c.head.id[:])
	err := c.scan(storedriver.Log, storedriver.Range{}, func(row storedriver.Row) error {
		e := readEntry(row)
		length, hash = length+1, link(hash, e.fields())
		switch {
		case e.Seq != length:
			return c.damaged("log entry %d is missing", length)
		case e.Hash != hash:
			return c.damaged("the log's chain is broken at entry %d", e.Seq)
		case s.tell(e).seq != e.previous:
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
		return c.damaged("the log tells of %d CAs and %d certificates, but the head record of %d and %d",
			len(s.cas), len(s.certificates), c.head.cas, c.head.certificates)
	}
	c.story = s
	return nil
}

func (c *checker) certificates() error {
	sums, tallies := map[string]*revocationSum{}, map[counter]int{}
	var n uint64
	err := c.scan(storedriver.Certificates, storedriver.Range{}, func(row storedriver.Row) error {
		record := c.readCertificate(row)
		switch n++; {
		case record.ID != n:
			return c.damaged("certificate record %d is missing", n)
		case n > c.head.certificates || c.story != nil && c.story.certificates[n-1] != markOf(record.logSeq, sha256.Sum256(row.Fields())):
			return c.damaged("certificate %s of CA %q is not as the log has it", record.Serial, record.CA)
		}
		tally(tallies, record, +1)
		if sums[record.CA] == nil {
			sums[record.CA] = &revocationSum{}
		}
		if record.State.Listed() {
			sums[record.CA].toggle(record.revocationRow(), +1)
		}
		return c.err
	})
	if err == nil && n != c.head.certificates {
		err = c.damaged("certificate record %d is missing", n+1)
	}
	if err == nil {
		c.sums, c.tallies = sums, tallies
	}
	return err
}

func (c *checker) authorities() error {
	if err := c.readCAs(); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.cas)) {
		rec := c.cas[name]
		if _, seq := rec.read(); c.story != nil && c.story.cas[name] != markOf(seq, sha256.Sum256(rec.row.Fields())) {
			return c.damaged("CA %q is not as the log has it", name)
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
	if err == nil && c.tallies != nil && !maps.Equal(stored, c.tallies) {
		err = c.damaged("its counts disagree with its certificates")
	}
	return err
}

func (c *checker) values() error {
	err := c.scan(storedriver.Values, storedriver.Range{}, func(row storedriver.Row) error {
		if c.story == nil {
			return nil
		}
		name := [2]string{string(row.Field(0)), string(row.Field(colValueName))}
		told, logged := c.story.values[name]
		delete(c.story.values, name)
		if seq := valueLogSeq(row); (logged || seq != 0) && told != markOf(seq, sha256.Sum256(row.Fields())) {
			return c.damaged("%s %q is not as the log has it", name[0], name[1])
		}
		return nil
	})
	if err == nil && c.story != nil {
		for name := range c.story.values {
			return c.damaged("%s %q is missing", name[0], name[1])
		}
	}
	return err
}
