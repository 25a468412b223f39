package store

import (
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A counter is the key of a row in storedriver.Counts. Its kind is a state, with
// no day, a lot (see lotKindPrefix), or one of the kinds below.
type counter struct {
	kind string
	day  time.Time
	ca   string
}

const (
	kindRecorded = "recorded"
	kindExpiring = "expiring"
)

func (c counter) key() storedriver.Key { return storedriver.Key{}.Text(c.kind).Time(c.day).Text(c.ca) }

func readCount(row storedriver.Row) (counter, int) {
	r := row.Fields().Reader()
	return counter{kind: r.Text(), day: r.Time(), ca: r.Text()}, int(r.Int())
}

func dayOf(t time.Time) time.Time { return truncateToSecond(t.Truncate(24 * time.Hour)) }

// addToCounts counts a certificate (+1), or removes it from the counts (-1).
func addToCounts(counts map[counter]int, c *Certificate, sign int) {
	counts[counter{kind: string(c.State), ca: c.CA}] += sign
	counts[counter{kindRecorded, dayOf(c.Recorded), c.CA}] += sign
	if c.Lot != "" {
		counts[counter{lotKindPrefix + c.Lot, dayOf(c.Recorded), c.CA}] += sign
	}
	if c.State == Valid {
		counts[counter{kindExpiring, dayOf(c.NotAfter), c.CA}] += sign
	}
}

func (tx *Tx) count(c *Certificate, sign int) {
	if tx.deltas == nil {
		tx.deltas = map[counter]int{}
	}
	addToCounts(tx.deltas, c, sign)
}

func (tx *Tx) writeCounts() error {
	var keys, emptied []storedriver.Key
	var deltas []int
	for c, delta := range tx.deltas {
		if delta != 0 {
			keys = append(keys, c.key())
			deltas = append(deltas, delta)
		}
	}
	tx.deltas = nil
	old, err := tx.get(storedriver.Counts, keys...)
	if err != nil {
		return err
	}
	var rows []storedriver.Row
	for i, n := range deltas {
		if old[i] != nil {
			_, had := readCount(old[i])
			n += had
		}
		switch {
		case n < 0:
			return tx.damaged("its counts disagree with its certificates")
		case n == 0:
			emptied = append(emptied, keys[i])
		default:
			rows = append(rows, keys[i].Int(uint64(n)).Seal())
		}
	}
	if err := tx.delete(storedriver.Counts, emptied...); err != nil {
		return err
	}
	return tx.put(storedriver.Counts, rows...)
}

// Counts returns how many certificates each CA has in each state, without
// reading them. Valid includes those that have expired: see [Tx.Expiring].
func (tx *Tx) Counts() (map[string]map[State]int, error) {
	counts := map[string]map[State]int{}
	for _, state := range states {
		list, err := tx.days(string(state), time.Time{}, time.Time{})
		if err != nil {
			return nil, err
		}
		for _, d := range list {
			if counts[d.CA] == nil {
				counts[d.CA] = map[State]int{}
			}
			counts[d.CA][state] = d.Count
		}
	}
	return counts, nil
}

// A DayCount is a number of one CA's certificates on one day.
type DayCount struct {
	Day   time.Time // midnight, UTC
	CA    string
	Count int
}

// Issued counts the certificates recorded on each day from that of first to
// that of last, in order and without the days that have none.
func (tx *Tx) Issued(first, last time.Time) ([]DayCount, error) {
	return tx.days(kindRecorded, first, last)
}

// Expiring is like [Tx.Issued] for the last day of each Valid certificate.
func (tx *Tx) Expiring(first, last time.Time) ([]DayCount, error) {
	return tx.days(kindExpiring, first, last)
}

var errStopScan = errors.New("the scan was stopped")

func (tx *Tx) days(kind string, first, last time.Time) (list []DayCount, err error) {
	if err := tx.writeCounts(); err != nil || first.After(endOfTime) {
		return nil, err
	}
	r := storedriver.Range{Prefix: storedriver.Key{}.Text(kind)}
	first = dayOf(first)
	if first.After(time.Time{}) {
		r.After = counter{kind, first.Add(-time.Second), "-"}.key()
	}
	err = tx.scan(storedriver.Counts, r, func(row storedriver.Row) error {
		c, n := readCount(row)
		if c.day.After(last) {
			return errStopScan
		}
		list = append(list, DayCount{c.day, c.ca, n})
		return nil
	})
	if errors.Is(err, errStopScan) {
		err = nil
	}
	return list, err
}
