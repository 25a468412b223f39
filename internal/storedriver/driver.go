// Package storedriver is the boundary between package store and the databases
// behind it. A database keeps checksummed rows in the ordered tables of
// [Tables], and knows nothing of what they mean: the log's chain, the counts
// and every rule live above this boundary, once for all databases.
//
// A new kind of database implements [Driver], calls [Register], and passes
// the suite in internal/test/storetest.
package storedriver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Driver reaches one kind of database. A location is a file's path, or a
// URL whose scheme names the driver.
type Driver interface {
	// Open never creates anything. Wait bounds each wait for the database.
	Open(ctx context.Context, location string, wait time.Duration) (Backend, error)

	// Create makes a store and calls fill to write its first rows, in any number.
	// The store appears whole or not at all, and never in place of another.
	Create(ctx context.Context, location string, wait time.Duration, fill func(Tx) error) error

	// SetAside waits for running transactions, then moves a store, intact or
	// damaged, out of its location. It returns where the store now is.
	SetAside(ctx context.Context, location string, wait time.Duration) (string, error)

	// Name is the location as it may be shown and saved: without a password.
	Name(location string) string
}

// A Backend is an open database, safe for use by many goroutines.
type Backend interface {
	// Transact calls fn at most once, and returns its error unchanged.
	//
	// A reading transaction sees one committed state throughout, which holds
	// every write acknowledged before it began.
	//
	// Writing transactions run one after the other, across all goroutines,
	// processes and machines, and each sees its own writes. When Transact
	// returns nil, the writes have reached stable storage and survive a power
	// cut. When fn fails, none of them happened. When the commit fails, all
	// or none of them did.
	//
	// If fn of a writing transaction returns ErrUnchanged, Transact returns
	// nil once all that fn has read is as durable as a commit would make it.
	// An earlier commit may be visible although it failed or was interrupted.
	Transact(ctx context.Context, write bool, fn func(Tx) error) error

	Close() error
}

// A Tx is a transaction, for one goroutine. The rows that it returns have
// passed [Table.Verify], and are valid until it next writes or ends. What it
// is given must stay unchanged until it ends.
type Tx interface {
	// Format returns the store's format, from 1 to [Format].
	Format() int

	// Upgrade adds, empty, the tables and columns that an older format lacks.
	// Like any change, that takes effect with the commit or not at all.
	Upgrade() error

	// Get returns the row of each key, or nil where there is none.
	Get(t *Table, keys ...Key) ([]Row, error)

	// Scan visits rows in key order. Visit may read, but not write.
	Scan(t *Table, r Range, visit func(Row) error) error

	// Find returns, by ascending ID, every row of Certificates that has one of
	// the values in an Indexed column. It may return other rows as well.
	Find(column int, values [][]byte) ([]Row, error)

	// Append adds rows whose keys ascend and are above all others.
	Append(t *Table, rows ...Row) error

	// Put adds or replaces rows. In Certificates it only replaces, and leaves
	// the Indexed columns as they are.
	Put(t *Table, rows ...Row) error

	// Delete removes the rows of these keys, where there are any.
	Delete(t *Table, keys ...Key) error

	// Verify checks what only the database can: its pages and its indexes.
	Verify() error
}

// A Range selects rows for [Tx.Scan]. The zero Range is a whole table.
type Range struct {
	Prefix  Key // the leading key columns
	After   Key // a whole key; the scan starts beyond it
	Until   Key // a whole key; the scan goes no further
	Reverse bool
	Where   []Condition
	Limit   int // 0 for none
}

// A Condition compares a column with a field's value.
type Condition struct {
	Column int
	Op     Op
	Value  []byte
}

// An Op is a comparison.
type Op uint8

// The comparisons.
const (
	Equal Op = iota
	NotEqual
	Below     // of Int and Time columns
	NotBelow  // likewise
	HasSuffix // of Text columns
	HasPrefix // of Text columns
)

// The errors of every driver. Package store documents them.
var (
	ErrMissing     = errors.New("there is no store")
	ErrExists      = errors.New("a store is there already")
	ErrDamaged     = errors.New("the store is damaged")
	ErrEmpty       = fmt.Errorf("%w: the file is empty", ErrDamaged)
	ErrTruncated   = fmt.Errorf("%w: the file is truncated", ErrDamaged)
	ErrTooNew      = errors.New("the store was written by a newer dlmsca")
	ErrUnavailable = errors.New("the store is unavailable")
	ErrConflict    = errors.New("the change contradicts the store")
	ErrClosed      = errors.New("the store is closed")
)

// ErrUnchanged ends a writing transaction that wrote nothing: see [Backend].
var ErrUnchanged = errors.New("nothing to commit")

// An Error is a fault of the store at Name.
type Error struct {
	Name string
	Err  error
}

func (e *Error) Error() string { return e.Name + ": " + e.Err.Error() }

// Hint names the next step.
func (e *Error) Hint() string { return hint.Of(e.Unwrap()) }

// Unwrap returns Err, with the default hint for its kind if it has no hint.
func (e *Error) Unwrap() error {
	switch {
	case hint.Of(e.Err) != "":
		return e.Err
	case errors.Is(e.Err, ErrDamaged):
		return hint.Suggest(e.Err, hint.RestoreDamagedStore)
	case errors.Is(e.Err, ErrMissing):
		return hint.Suggest(e.Err, hint.FindMissingStore)
	case errors.Is(e.Err, ErrTooNew):
		return hint.With(e.Err, "upgrade this program")
	}
	return e.Err
}

// Named adds the store's name to err, unless err has it already.
func Named(name string, err error) error {
	if _, named := errors.AsType[*Error](err); named || err == nil {
		return err
	}
	return &Error{name, err}
}

// Damaged returns an [ErrDamaged] that says what was found.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

var drivers = map[string]Driver{}

// Register gives a URL scheme its driver; the scheme "" stands for files.
// It must be called from an init function.
func Register(scheme string, d Driver) { drivers[scheme] = d }

// Scheme returns the scheme of a location, or "" for a file.
func Scheme(location string) string {
	scheme, _, isURL := strings.Cut(location, "://")
	if !isURL || len(scheme) < 2 || strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz") != "" {
		return ""
	}
	return scheme
}

// DriverOf returns the driver of a location.
func DriverOf(location string) (Driver, error) {
	d, ok := drivers[Scheme(location)]
	if !ok {
		// Only the scheme is quoted, since the rest may hold a password.
		return nil, hint.With(fmt.Errorf("this program has no driver for stores at %s://", Scheme(location)),
			"a store is a file or a postgres:// URL; for the second, a Go program imports github.com/dlmsca/dlmsca/store/postgres")
	}
	return d, nil
}
