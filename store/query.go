package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// ByID returns the certificate of each ID, or [ErrNotFound].
func (tx *Tx) ByID(ids ...uint64) ([]*Certificate, error) {
	wanted := make([]storedriver.Key, len(ids))
	for i, id := range ids {
		if id == 0 || id > tx.head.certificates {
			return nil, fmt.Errorf("certificate record %d: %w", id, ErrNotFound)
		}
		wanted[i] = idKey(id)
	}
	rows, err := tx.get(storedriver.Certificates, wanted...)
	if err != nil {
		return nil, err
	}
	found := make([]*Certificate, len(rows))
	for i, row := range rows {
		if row == nil {
			return nil, tx.damaged("certificate record %d is missing", ids[i])
		}
		found[i] = tx.readCertificate(row)
	}
	return found, tx.err
}

// find may return more than was asked for.
func (tx *Tx) find(column int, values [][]byte) ([]*Certificate, error) {
	if tx.err != nil || len(values) == 0 {
		return nil, tx.err
	}
	rows, err := tx.db.Find(column, values)
	if err != nil {
		return nil, tx.fail(err)
	}
	found := make([]*Certificate, len(rows))
	for i, row := range rows {
		found[i] = tx.readCertificate(row)
	}
	return found, tx.err
}

func lookUp[K comparable](tx *Tx, column int, wanted []K, encode func(K) []byte, of func(*Certificate) K) (map[K][]*Certificate, error) {
	values := make([][]byte, len(wanted))
	for i, k := range wanted {
		values[i] = encode(k)
	}
	found, err := tx.find(column, values)
	if err != nil {
		return nil, err
	}
	all := make(map[K][]*Certificate, len(found))
	for _, c := range found {
		all[of(c)] = append(all[of(c)], c)
	}
	result := make(map[K][]*Certificate, len(all))
	for _, k := range wanted {
		if list := all[k]; list != nil {
			result[k] = list
		}
	}
	return result, nil
}

// BySerials returns the certificates of each serial, oldest first. There may
// be several, since a serial is unique only within its CA.
func (tx *Tx) BySerials(serials ...cert.Serial) (map[cert.Serial][]*Certificate, error) {
	return lookUp(tx, storedriver.ColSerial, serials, cert.Serial.Bytes, func(c *Certificate) cert.Serial { return c.Serial })
}

// ByTitles returns the certificates of each title, in any role, oldest first.
func (tx *Tx) ByTitles(titles ...systitle.Title) (map[systitle.Title][]*Certificate, error) {
	return lookUp(tx, storedriver.ColTitle, titles, func(t systitle.Title) []byte { return []byte(t.String()) },
		func(c *Certificate) systitle.Title { return c.Title })
}

// ByKeys returns the certificates of each public key, oldest first.
func (tx *Tx) ByKeys(fingerprints ...keys.Fingerprint) (map[keys.Fingerprint][]*Certificate, error) {
	return lookUp(tx, storedriver.ColKey, fingerprints, func(k keys.Fingerprint) []byte { return k[:] },
		func(c *Certificate) keys.Fingerprint { return c.Key })
}

// A Query selects one page of certificates. A field left zero selects all.
type Query struct {
	CA            string
	Title         systitle.Prefix // all 16 digits use the index; fewer read every record
	State         State
	Profile       profiles.Profile
	ExpiresBefore time.Time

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

func (q *Query) conditions() (where []storedriver.Condition) {
	text := func(column int, op storedriver.Op, value string) {
		if value != "" {
			where = append(where, storedriver.Condition{Column: column, Op: op, Value: []byte(value)})
		}
	}
	text(storedriver.ColCA, storedriver.Equal, q.CA)
	text(storedriver.ColTitle, storedriver.HasPrefix, q.Title.String())
	text(storedriver.ColState, storedriver.Equal, string(q.State))
	text(storedriver.ColProfile, storedriver.Equal, string(q.Profile))
	if !q.ExpiresBefore.IsZero() && !q.ExpiresBefore.After(endOfTime) {
		limit := q.ExpiresBefore.Add(time.Second - 1) // rounds up
		if limit.Before(time.Time{}) {
			limit = time.Time{}
		}
		where = append(where, storedriver.Condition{Column: storedriver.ColNotAfter, Op: storedriver.Below,
			Value: storedriver.Fields{}.Time(limit).Reader().Bytes()})
	}
	return where
}

// Certificates returns a page of the certificates that q selects. A page that
// is shorter than the limit is the last.
func (tx *Tx) Certificates(q Query) ([]*Certificate, error) {
	if !storable(strings.Join([]string{q.CA, string(q.State), string(q.Profile)}, " "), maxText) {
		return nil, tx.err
	}
	if title, err := systitle.Parse(q.Title.String()); err == nil {
		return tx.certificatesOf(title, q)
	}
	r := storedriver.Range{Where: q.conditions(), Reverse: q.Newest, Limit: pageLimit(q.Limit)}
	after := min(q.After, tx.head.certificates+1)
	if after > 0 {
		r.After = idKey(after)
	}
	var page []*Certificate
	err := tx.scan(storedriver.Certificates, r, func(row storedriver.Row) error {
		page = append(page, tx.readCertificate(row))
		return nil
	})
	if err == nil && r.Where == nil {
		err = tx.checkDense("certificate record", len(page), func(i int) uint64 { return page[i].ID }, r, tx.head.certificates)
	}
	return page, cmp.Or(err, tx.err)
}

// checkDense makes sure that an unfiltered page of a table numbered from 1 to
// total has no gap and does not end early.
func (tx *Tx) checkDense(what string, n int, id func(int) uint64, r storedriver.Range, total uint64) error {
	next := int64(r.After.Reader().Int()) + 1
	step := int64(1)
	if r.Reverse {
		next -= 2
		step = -1
		if r.After == nil {
			next = int64(total)
		}
	}
	for i := 0; i < r.Limit && next >= 1 && next <= int64(total); i++ {
		if i >= n || id(i) != uint64(next) {
			return tx.damaged("%s %d is missing", what, next)
		}
		next += step
	}
	return nil
}

func (tx *Tx) certificatesOf(title systitle.Title, q Query) ([]*Certificate, error) {
	found, err := tx.ByTitles(title)
	where := q.conditions()
	page := slices.DeleteFunc(found[title], func(c *Certificate) bool {
		row := c.row()
		return q.After > 0 && (c.ID == q.After || (c.ID > q.After) == q.Newest) ||
			slices.ContainsFunc(where, func(w storedriver.Condition) bool { return !w.Matches(row) })
	})
	if q.Newest {
		slices.Reverse(page)
	}
	return page[:min(len(page), pageLimit(q.Limit))], err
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
