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

// A Query selects certificates. A field left zero selects all. Every field has
// an index, so the time depends on the answer, and hardly on the size of the PKI.
type Query struct {
	CA            string
	Title         systitle.Prefix
	Status        Status
	Profile       profiles.Profile
	Template      string // its name
	Lot           string
	ExpiresBefore time.Time

	// MeterNumber selects the system titles that end in this number, written with at
	// least seven hex digits: 50000123 selects 4C475A0002FAF0FB.
	MeterNumber uint64

	// These select by [Record.Recorded]. The range includes Since, and not Before.
	Since, Before time.Time

	Newest bool   // newest first, not oldest
	After  uint64 // continue after the record with this ID
	Limit  int
}

// storeQuery turns the status into a stored state and a range of expiry.
func (q Query) storeQuery(now time.Time) store.Query {
	query := store.Query{
		CA: q.CA, Title: q.Title, State: store.State(q.Status), Profile: q.Profile, Template: q.Template, Lot: q.Lot,
		ExpiresBefore: q.ExpiresBefore, RecordedFrom: q.Since, RecordedBefore: q.Before,
		MeterNumber: q.MeterNumber, Newest: q.Newest, After: q.After, Limit: q.Limit,
	}
	switch q.Status {
	case Valid, Pending:
		query.ExpiresFrom = now
	case Expired:
		query.State = ""
		query.Unlisted = true
		if q.ExpiresBefore.IsZero() || now.Before(q.ExpiresBefore) {
			query.ExpiresBefore = now
		}
	}
	return query
}

// List yields the certificates that a query selects, or ends with an error. It
// holds the store only while it reads a page, so a slow loop blocks nobody.
func (p *PKI) List(ctx context.Context, q Query) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		cas, err := p.hierarchy(ctx)
		if err == nil {
			err = p.checkCAName(ctx, q.CA)
		}
		if err != nil {
			yield(Record{}, err)
			return
		}
		now := p.now()
		errStopped := errors.New("the caller has left the loop")
		err = p.store.EachCertificate(ctx, q.storeQuery(now), func(r *store.Certificate) error {
			if !yield(toRecordWithCAs(cas, r, now), nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(Record{}, err)
		}
	}
}

// Count returns how many certificates [PKI.List] would yield, without reading
// them. Without a Limit, its time grows with the count.
func (p *PKI) Count(ctx context.Context, q Query) (count int, err error) {
	if err := p.checkCAName(ctx, q.CA); err != nil {
		return 0, err
	}
	err = p.store.View(ctx, func(tx *store.Tx) error {
		count, err = tx.Count(q.storeQuery(p.now()))
		return err
	})
	return count, err
}
