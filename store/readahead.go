package store

import (
	"context"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/internal/readahead"
	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/systitle"
)

// begin runs a transaction of the backend, with the context's read-ahead plan if the
// backend has a use for one.
func (s *Store) begin(ctx context.Context, write bool, fn func(storedriver.Tx) error) error {
	remote, ok := s.backend.(storedriver.RemoteBackend)
	if !ok {
		return s.backend.Transact(ctx, write, fn)
	}
	var plan readahead.Plan
	readahead.Fill(ctx, &plan)
	return remote.TransactAhead(ctx, write, s.readsOf(&plan), fn)
}

// readsOf returns the calls of the driver that the methods of [Tx] make for a plan.
func (s *Store) readsOf(plan *readahead.Plan) *storedriver.Reads {
	reads := &storedriver.Reads{}
	reads.Get(storedriver.Head, idKey(1))
	if plan.CAs {
		reads.Scan(storedriver.CAs, storedriver.Range{})
		reads.Scan(storedriver.RevocationSums, storedriver.Range{})
	}
	for _, v := range plan.Values {
		if checkNames("", v.Space, v.Name) == nil {
			reads.Get(storedriver.Values, valueKey(v.Space, v.Name))
		}
	}
	for _, seq := range plan.LogEntries {
		r := storedriver.Range{Limit: 1}
		if seq > 1 {
			r.After = idKey(seq - 1)
		}
		reads.Scan(storedriver.Log, r)
	}
	for i := range plan.Keys {
		reads.Find(storedriver.ColKey, plan.Keys[i][:])
	}
	for _, title := range plan.Titles {
		reads.Find(storedriver.ColTitle, []byte(systitle.Title(title).String()))
	}
	for _, serial := range plan.Serials {
		reads.Find(storedriver.ColSerial, serial)
	}
	for c := range countersOf(plan.Additions, s.opts.Now) {
		reads.Get(storedriver.Counts, c.key())
	}
	if slices.ContainsFunc(plan.Additions, func(a readahead.Addition) bool { return a.Pending }) {
		reads.Get(storedriver.SearchStates, idKey(spanOf(s.lastCount.Load()+1)))
	}
	return reads
}

func countersOf(additions []readahead.Addition, now func() time.Time) map[counter]int {
	if len(additions) == 0 {
		return nil
	}
	counts := map[counter]int{}
	recorded := now()
	for _, a := range additions {
		c := Certificate{CA: a.CA, Lot: a.Lot, NotAfter: a.NotAfter, Recorded: recorded, State: Valid}
		if a.Pending {
			c.State = Pending
		}
		addToCounts(counts, &c, +1)
	}
	return counts
}
