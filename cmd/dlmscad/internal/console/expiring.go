package console

import (
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// The server renews the certificates of its OCSP responders by itself, so the console
// does not show them as expiring. Each replica has only a few that are valid.

// selectsExpiring reports whether a query is for the status "expiring", which is the
// console's only use of ExpiresBefore.
func selectsExpiring(q ca.Query) bool { return !q.ExpiresBefore.IsZero() }

func isResponder(r ca.Record) bool { return r.Profile == profiles.OCSPResponder }

// pageWithoutResponders reads on until it has replaced the responders of a page.
func (x *exchange) pageWithoutResponders(q ca.Query) (page []ca.Record, next uint64, err error) {
	for {
		var records []ca.Record
		records, next, err = x.reader.Page(x.ctx, q)
		if err != nil {
			return nil, 0, err
		}
		read := len(records)
		records = slices.DeleteFunc(records, isResponder)
		page = append(page, records...)
		if next == 0 || len(records) == read {
			return page, next, nil
		}
		q.After = next
		q.Limit -= len(records)
	}
}

// countSelected is [ca.PKI.Count] for what the list shows.
func (x *exchange) countSelected(q ca.Query) (int, error) {
	if !selectsExpiring(q) {
		return x.PKI.Count(x.ctx, q)
	}
	onlyResponders := q
	onlyResponders.Profile = profiles.OCSPResponder
	responders, err := x.PKI.Count(x.ctx, onlyResponders)
	if err != nil {
		return 0, err
	}
	if q.Limit > 0 {
		q.Limit += responders
	}
	n, err := x.PKI.Count(x.ctx, q)
	return max(0, n-responders), err
}

// withoutResponders subtracts the responders from the counts of expiries since today.
func withoutResponders(tx *store.Tx, ahead []store.DayCount, today time.Time) ([]store.DayCount, error) {
	responders, err := tx.Certificates(store.Query{State: store.Valid, Profile: profiles.OCSPResponder, ExpiresFrom: today, Newest: true})
	if err != nil {
		return nil, err
	}
	for _, r := range responders {
		i := slices.IndexFunc(ahead, func(d store.DayCount) bool { return d.CA == r.CA && d.Day.Equal(r.NotAfter.Truncate(day)) })
		if i >= 0 {
			ahead[i].Count--
		}
	}
	return slices.DeleteFunc(ahead, func(d store.DayCount) bool { return d.Count == 0 }), nil
}
