// Package readahead lets the callers of package store say what a transaction will
// read. A store on a database server then fetches all of that in the round trip
// that starts the transaction.
//
// A plan changes only the speed. Whatever it lacks is read when it is needed, and
// whatever it has in excess is ignored.
package readahead

import (
	"context"
	"time"
)

// A Plan lists what a transaction expects to read.
type Plan struct {
	CAs        bool
	Values     []Value
	LogEntries []uint64 // each read as a page of one entry

	// Certificates, by the bytes of their key's fingerprint, system title and serial.
	Keys    [][32]byte
	Titles  [][8]byte
	Serials [][]byte

	Additions []Addition
}

// A Value names one of the store's values.
type Value struct{ Space, Name string }

// An Addition is a certificate that will be added. Its fields decide which counts
// and which part of the search index must be read for that.
type Addition struct {
	CA, Lot  string
	NotAfter time.Time
	Pending  bool
}

type plannerKey struct{}

type planner func(*Plan)

// With returns a context whose transactions also read ahead what add puts in their
// plan. A store in a file never calls add.
func With(ctx context.Context, add func(*Plan)) context.Context {
	return context.WithValue(ctx, plannerKey{}, planner(func(plan *Plan) {
		Fill(ctx, plan)
		add(plan)
	}))
}

// Fill adds to a plan all that a context asks for.
func Fill(ctx context.Context, plan *Plan) {
	if add, ok := ctx.Value(plannerKey{}).(planner); ok {
		add(plan)
	}
}
