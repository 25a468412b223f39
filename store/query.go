package store

import (
	"cmp"
	"context"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Query selects one page of certificates. A field left zero selects all. The
// time of a query depends on its answer, and hardly on the size of the store.
type Query struct {
	CA       string
	Title    systitle.Prefix
	State    State
	Unlisted bool // only those that are Pending or Valid
	Profile  profiles.Profile
	Template string
	Lot      string

	// MeterNumber selects the system titles that end in this number, written with at
	// least seven hex digits. IDIS gives a meter's number those 28 bits.
	MeterNumber uint64

	// A range of time includes its start, and not its end.
	ExpiresFrom, ExpiresBefore   time.Time
	RecordedFrom, RecordedBefore time.Time

	Newest bool   // newest first, not oldest
	After  uint64 // the ID with which the page before ended
	Limit  int    // at most, and by default, MaxPage
}

// MaxPage is the most that one query returns.
const MaxPage = 4096

func pageLimit(n int) int {
	if n <= 0 {
		return MaxPage
	}
	return min(n, MaxPage)
}

// An idRange is the IDs above after, up to and including last.
type idRange struct{ after, last uint64 }

func (r idRange) isEmpty() bool { return r.after >= r.last }

// split returns the IDs up to id, and those above it.
func (r idRange) split(id uint64) (low, high idRange) {
	id = min(max(id, r.after), r.last)
	return idRange{r.after, id}, idRange{id, r.last}
}

// takeFirst returns the first n IDs in a query's order, and the others.
func (r idRange) takeFirst(n uint64, newest bool) (first, rest idRange) {
	if !newest {
		return r.split(r.after + n)
	}
	rest, first = r.split(r.last - min(n, r.last))
	return first, rest
}

// idsOf returns the IDs that lie beyond a query's After.
func (tx *Tx) idsOf(q *Query) idRange {
	all := idRange{last: tx.head.certificates}
	switch {
	case q.After == 0:
		return all
	case q.Newest:
		return idRange{last: min(q.After-1, all.last)}
	}
	return idRange{after: min(q.After, all.last), last: all.last}
}

// scanIDs visits the certificates in a range of IDs. It sets r's After and Until.
func (tx *Tx) scanIDs(ids idRange, r storedriver.Range, visit func(storedriver.Row)) error {
	if ids.isEmpty() {
		return tx.err
	}
	r.After = idKey(ids.after)
	r.Until = idKey(ids.last)
	if r.Reverse {
		r.After = idKey(ids.last + 1)
		r.Until = idKey(ids.after + 1)
	}
	return tx.scan(storedriver.Certificates, r, func(row storedriver.Row) error {
		visit(row)
		return tx.err
	})
}

// Certificates returns a page of the certificates that q selects. A page that
// is shorter than the limit is the last.
func (tx *Tx) Certificates(q Query) ([]*Certificate, error) {
	if tx.selectsNothing(&q) {
		return nil, tx.err
	}
	s := &pageSearch{tx: tx, query: &q, where: q.conditions(), limit: pageLimit(q.Limit)}
	var err error
	if title, ok := q.wholeTitle(); ok {
		err = s.lookUpTitle(title)
	} else if s.where == nil {
		err = s.readAll()
	} else {
		err = s.search()
	}
	return s.page, cmp.Or(err, tx.err)
}

// selectsNothing reports whether q asks for what the store cannot hold.
func (tx *Tx) selectsNothing(q *Query) bool {
	texts := strings.Join([]string{q.CA, string(q.State), string(q.Profile), q.Template, q.Lot}, " ")
	return !storable(texts, maxText) || q.ExpiresFrom.After(endOfTime) || q.RecordedFrom.After(endOfTime) ||
		q.Lot != "" && !tx.isUpgraded()
}

// A pageSearch fills one page.
type pageSearch struct {
	tx    *Tx
	query *Query
	where []storedriver.Condition
	limit int
	page  []*Certificate
}

func (s *pageSearch) lacks() int { return s.limit - len(s.page) }

func (s *pageSearch) lookUpTitle(title systitle.Title) error {
	found, err := s.tx.ByTitles(title)
	ids := s.tx.idsOf(s.query)
	list := slices.DeleteFunc(found[title], func(c *Certificate) bool {
		return c.ID <= ids.after || c.ID > ids.last || !storedriver.MatchesAll(s.where, c.row())
	})
	if s.query.Newest {
		slices.Reverse(list)
	}
	s.page = list[:min(len(list), s.limit)]
	return err
}

// readAll fills the page of a query without conditions.
func (s *pageSearch) readAll() error {
	ids, _ := s.tx.idsOf(s.query).takeFirst(uint64(s.limit), s.query.Newest)
	if err := s.scan(ids); err != nil {
		return err
	}
	for i := range ids.last - ids.after {
		want := ids.after + 1 + i
		if s.query.Newest {
			want = ids.last - i
		}
		if i >= uint64(len(s.page)) || s.page[i].ID != want {
			return s.tx.damaged("certificate record %d is missing", want)
		}
	}
	return nil
}

// search fills the page of a query with conditions.
func (s *pageSearch) search() error {
	// If many certificates match, the nearest ones fill the page. That is faster
	// than reading their postings.
	nearest, rest := s.tx.idsOf(s.query).takeFirst(uint64(max(minSegment, 2*min(s.limit, MaxPage))), s.query.Newest)
	if err := s.scan(nearest); err != nil {
		return err
	}
	indexed, unindexed := rest.split(s.tx.lastIndexed())
	if s.query.Newest {
		if err := s.scan(unindexed); err != nil {
			return err
		}
		return s.useIndex(indexed)
	}
	if err := s.useIndex(indexed); err != nil {
		return err
	}
	return s.scan(unindexed)
}

// lastIndexed returns the last ID that is in a segment.
func (tx *Tx) lastIndexed() uint64 {
	if !tx.isUpgraded() {
		return 0
	}
	return tx.head.certificates - tx.head.certificates%minSegment
}

// scan reads every record of ids until the page is full. A store of format 1 may
// have millions, so it goes in steps that a database answers in time.
func (s *pageSearch) scan(ids idRange) error {
	const stepSize = 1 << 16
	for s.lacks() > 0 && !ids.isEmpty() {
		var step idRange
		step, ids = ids.takeFirst(stepSize, s.query.Newest)
		r := storedriver.Range{Where: s.where, Reverse: s.query.Newest, Limit: s.lacks()}
		err := s.tx.scanIDs(step, r, func(row storedriver.Row) { s.page = append(s.page, s.tx.readCertificate(row)) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *pageSearch) useIndex(ids idRange) error {
	f := s.query.filter(ids)
	for s.lacks() > 0 && !f.ids.isEmpty() {
		wanted := min(max(s.lacks(), blockSize), MaxPage)
		if s.query.MeterNumber == 0 { // then nearly every ID that is found is a match
			wanted = s.lacks()
		}
		found, err := s.tx.searchIDs(f, wanted)
		if err != nil {
			return err
		}
		rows, err := s.tx.rowsByID(found)
		if err != nil {
			return err
		}
		for _, row := range rows {
			// Two values can have the same term.
			if s.lacks() > 0 && storedriver.MatchesAll(s.where, row) {
				s.page = append(s.page, s.tx.readCertificate(row))
			}
		}
		if len(found) < wanted {
			break
		}
		if last := found[wanted-1]; f.newest {
			f.ids.last = last - 1
		} else {
			f.ids.after = last
		}
	}
	return nil
}

// Count returns how many certificates q selects, from the search index. If
// q.Limit is not 0, it stops counting there, which saves time.
func (tx *Tx) Count(q Query) (int, error) {
	if tx.selectsNothing(&q) {
		return 0, tx.err
	}
	limit := q.Limit
	if limit <= 0 {
		limit = math.MaxInt
	}
	where := q.conditions()
	ids := tx.idsOf(&q)
	if where == nil {
		return min(limit, int(ids.last-ids.after)), tx.err
	}
	if title, ok := q.wholeTitle(); ok {
		s := &pageSearch{tx: tx, query: &q, where: where, limit: limit}
		err := s.lookUpTitle(title)
		return len(s.page), err
	}
	if q.MeterNumber != 0 { // The index also finds its neighbours.
		s := &pageSearch{tx: tx, query: &q, where: where, limit: min(limit, int(ids.last))}
		err := s.search()
		return len(s.page), err
	}
	count := 0
	indexed, unindexed := ids.split(tx.lastIndexed())
	err := tx.scanIDs(unindexed, storedriver.Range{Where: where, Limit: max(0, q.Limit)}, func(storedriver.Row) { count++ })
	if err == nil && count < limit && !indexed.isEmpty() {
		f := q.filter(indexed)
		f.newest = true // the newest segments are the smallest
		err = tx.searchSegments(f, func(_, mask uint64) bool {
			count += bits.OnesCount64(mask)
			return count < limit
		})
	}
	return min(count, limit), err
}

// EachCertificate visits all that q selects, up to q.Limit if that is not 0,
// however many. It reads a page at a time and calls visit between
// transactions, so visit may be slow and may use the store. Certificates that
// are added meanwhile are left out.
func (s *Store) EachCertificate(ctx context.Context, q Query, visit func(*Certificate) error) error {
	var newest uint64
	return eachPage(ctx, s, q.Limit, visit, func(tx *Tx, limit int) (page []*Certificate, err error) {
		q.Limit = limit
		newest = cmp.Or(newest, tx.head.certificates)
		page, err = tx.Certificates(q)
		if len(page) > 0 {
			q.After = page[len(page)-1].ID
		}
		return slices.DeleteFunc(page, func(c *Certificate) bool { return c.ID > newest }), err
	})
}

func eachPage[T any](ctx context.Context, s *Store, most int, visit func(T) error, next func(*Tx, int) ([]T, error)) error {
	for seen := 0; most <= 0 || seen < most; {
		var page []T
		limit := pageLimit(most - seen)
		err := s.View(ctx, func(tx *Tx) (err error) {
			page, err = next(tx, limit)
			return err
		})
		if err != nil {
			return err
		}
		for _, item := range page {
			if err := visit(item); err != nil {
				return err
			}
		}
		seen += len(page)
		if len(page) < limit {
			break
		}
	}
	return nil
}
