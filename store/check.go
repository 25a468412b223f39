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
// indexes and counts against the records, the log's chain, and that each record
// matches its newest log entry. It verifies no signature. Its memory hardly grows
// with the store.
//
// It returns the first damage found in each part, as errors that match
// [ErrDamaged]. Any other error means that the check could not be made.
func (s *Store) Check(ctx context.Context) (summary Summary, damage []error, err error) {
	c := &checker{}
	err = c.run(ctx, s, c.pages, c.log, c.certificates, c.authorities, c.revocations, c.counts, c.values)
	return c.summary, c.damage, err
}

// CheckSince is like [Store.Check], but its time depends only on what has changed
// since a [Summary] had the given LogHash. It verifies that the log still has that
// hash, the chain after it, and the records that were changed. It does not look
// for damage in older records, the indexes or the counts.
//
// It also returns how many certificates the store had at that hash.
func (s *Store) CheckSince(ctx context.Context, logHash [sha256.Size]byte) (summary Summary, earlier uint64, damage []error, err error) {
	c := &checker{}
	logSince := func() error {
		if err := c.findStart(logHash); err != nil {
			return err
		}
		return c.log()
	}
	err = c.run(ctx, s, logSince, c.authorities, c.values)
	return c.summary, c.start.certificates, c.damage, err
}

// A checker carries what one part of a check learns for the next. A nil field
// means that its part found damage, and there is nothing to compare with.
type checker struct {
	*Tx
	summary Summary
	damage  []error

	start   logPosition // zero for a whole check
	logged  *loggedState
	sums    map[string]*revocationSum
	counted map[counter]int
}

// run runs the parts in one View. Damage that one finds does not stop the others.
func (c *checker) run(ctx context.Context, s *Store, parts ...func() error) error {
	err := s.View(ctx, func(tx *Tx) error {
		c.Tx = tx
		for _, part := range append([]func() error{c.readSummary}, parts...) {
			if err := c.noteDamage(part()); err != nil {
				return err
			}
			tx.err = nil
		}
		return nil
	})
	return c.noteDamage(err)
}

// noteDamage keeps an error that is damage, and returns any other.
func (c *checker) noteDamage(err error) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	if !slices.ContainsFunc(c.damage, func(known error) bool { return known.Error() == err.Error() }) {
		c.damage = append(c.damage, err)
	}
	return nil
}

func (c *checker) readSummary() (err error) {
	c.summary, err = c.Summary()
	return err
}

func (c *checker) pages() error { return c.fail(c.db.Verify()) }

func (c *checker) certificates() error {
	sums := map[string]*revocationSum{}
	counted := map[counter]int{}
	index := newIndexBuilder(c.head.certificates, c.compareIndexRows)
	var n uint64
	err := c.scan(storedriver.Certificates, storedriver.Range{}, func(row storedriver.Row) error {
		record := c.readCertificate(row)
		n++
		if record.ID != n {
			return c.damaged("certificate record %d is missing", n)
		}
		if n > c.head.certificates {
			return c.mismatch(record)
		}
		addToCounts(counted, record, +1)
		if sums[record.CA] == nil {
			sums[record.CA] = &revocationSum{}
		}
		if record.State.Listed() {
			sums[record.CA].update(record.revocationRow(), +1)
		}
		if c.err != nil || !c.isUpgraded() {
			return c.err
		}
		return index.add(record)
	})
	if err == nil && n != c.head.certificates {
		err = c.damaged("certificate record %d is missing", n+1)
	}
	if err == nil {
		c.sums = sums
		c.counted = counted
	}
	return err
}

func (c *checker) authorities() error {
	if err := c.readCAs(); err != nil || c.logged == nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.cas)) {
		rec := c.cas[name]
		_, seq := rec.read()
		if !c.matchesLog(c.logged.cas[name], seq, rec.row) {
			return c.damaged("CA %q does not match the log", name)
		}
	}
	return nil
}

func (c *checker) revocations() error {
	if err := c.readCAs(); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.cas)) {
		if c.sums != nil && !c.cas[name].sum.equal(*cmp.Or(c.sums[name], &revocationSum{})) {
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
	unseen := map[valueName]logMark{}
	if c.logged != nil {
		unseen = c.logged.values
	}
	err := c.scan(storedriver.Values, storedriver.Range{}, func(row storedriver.Row) error {
		name := valueName{string(row.Field(0)), string(row.Field(colValueName))}
		mark := unseen[name]
		delete(unseen, name)
		if c.logged != nil && !c.matchesLog(mark, valueLogSeq(row), row) {
			return c.damaged("%s %q does not match the log", name.space, name.name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for name, mark := range unseen {
		if mark.seq != 0 {
			return c.damaged("%s %q is missing", name.space, name.name)
		}
	}
	return nil
}
