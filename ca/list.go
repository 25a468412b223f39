package ca

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Query selects certificates. A field left zero selects all.
type Query struct {
	CA            string
	Title         systitle.Prefix
	Status        Status
	Profile       profiles.Profile
	ExpiresBefore time.Time

	Newest bool   // newest first, not oldest
	After  uint64 // continue after the record with this ID
	Limit  int
}

// List yields the certificates that a query selects, or ends with an error. It
// holds the store only while it reads a page, so a slow loop blocks nobody.
func (p *PKI) List(ctx context.Context, q Query) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		now := p.now()
		count := 0
		errEnough := errors.New("enough")
		query := store.Query{CA: q.CA, Title: q.Title, Profile: q.Profile, ExpiresBefore: q.ExpiresBefore, Newest: q.Newest, After: q.After}
		if q.Status != Expired {
			query.State = store.State(q.Status)
		}
		if q.Status == "" { // otherwise expiry drops some of what the store finds
			query.Limit = q.Limit
		}
		cas, err := p.hierarchy(ctx)
		if err == nil && q.CA != "" {
			_, err = cas.Choose(q.CA) // a misspelt name must not look like a CA without certificates
		}
		if err == nil {
			err = p.store.EachCertificate(ctx, query, func(r *store.Certificate) error {
				if q.Status != "" && statusOf(r, now) != q.Status {
					return nil
				}
				count++
				if !yield(toRecordWithCAs(cas, r, now), nil) || count == q.Limit {
					return errEnough
				}
				return nil
			})
		}
		if err != nil && !errors.Is(err, errEnough) {
			yield(Record{}, err)
		}
	}
}
