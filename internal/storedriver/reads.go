package storedriver

import "context"

// A RemoteBackend is a [Backend] for which each call of a [Tx] may cost a round trip.
type RemoteBackend interface {
	// TransactAhead is Transact for a function that expects to make these reads.
	// It may make others. The results are the same as with Transact.
	TransactAhead(ctx context.Context, write bool, reads *Reads, fn func(Tx) error) error
}

// Reads lists calls of a [Tx]. The zero value is an empty list.
type Reads struct {
	Keys   map[*Table][]Key // for Get
	Values map[int][][]byte // for Find, by column
	Scans  []Scan
}

// A Scan is the arguments of [Tx.Scan]. Its range has no conditions.
type Scan struct {
	Table *Table
	Range Range
}

// Get adds a call of [Tx.Get].
func (r *Reads) Get(t *Table, key Key) {
	if r.Keys == nil {
		r.Keys = map[*Table][]Key{}
	}
	r.Keys[t] = append(r.Keys[t], key)
}

// Find adds a call of [Tx.Find].
func (r *Reads) Find(column int, value []byte) {
	if r.Values == nil {
		r.Values = map[int][][]byte{}
	}
	r.Values[column] = append(r.Values[column], value)
}

// Scan adds a call of [Tx.Scan].
func (r *Reads) Scan(t *Table, rows Range) { r.Scans = append(r.Scans, Scan{t, rows}) }
