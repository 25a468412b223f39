// Package store is a PKI's record of issuance: its CAs, every certificate and
// revocation, a few named values, and a hash-chained log of every change.
//
// Most programs need only package ca. For the log and the counts, start with the
// method Store of a ca.PKI, or with [Open], and read in [Store.View].
//
// Write only your own values, and leave all other changes to package ca: the store keeps
// what it is given intact and consistent, but knows nothing of the rules by which
// certificates are issued.
//
// A location is the path of a bbolt file, or a postgres:// URL in a program
// that imports package store/postgres. [Locate] finds that of a PKI folder.
package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	_ "github.com/dlmsca/dlmsca/store/internal/bolt" // the driver for files
)

// The errors of this package, to be tested for with [errors.Is].
var (
	// ErrMissing means that there is no store at the location.
	ErrMissing = storedriver.ErrMissing
	// ErrExists means that a store would have been overwritten.
	ErrExists = storedriver.ErrExists
	// ErrDamaged means that something stored was changed or lost.
	ErrDamaged = storedriver.ErrDamaged
	// ErrTooNew means that a later version has raised the store's format.
	ErrTooNew = storedriver.ErrTooNew
	// ErrUnavailable means that the database cannot be reached, or that the store was
	// held by others for longer than [Options.Wait]. A retry may succeed.
	ErrUnavailable = storedriver.ErrUnavailable
	// ErrConflict means that a change was refused because of what is stored,
	// such as a serial that its CA has used.
	ErrConflict = storedriver.ErrConflict
	// ErrClosed means that the store was used after Close.
	ErrClosed = storedriver.ErrClosed
	// ErrNotFound means that there is no such CA, certificate or value.
	ErrNotFound = errors.New("not found in the store")
)

// Options may be left zero.
type Options struct {
	// Wait bounds each wait for the store's lock or its server. The default
	// is 30 seconds.
	Wait time.Duration
	// Now is the clock of the log. The default is [time.Now].
	Now func() time.Time
}

func (o Options) wait() time.Duration { return cmp.Or(o.Wait, 30*time.Second) }

// A Store is an open store. It is safe for use by many goroutines.
type Store struct {
	backend storedriver.Backend
	name    string
	opts    Options

	// lastCount is the number of certificates that the last transaction found. It
	// predicts the next IDs for reading ahead.
	lastCount atomic.Uint64
}

// Create makes an empty store and opens it. It fails with [ErrExists] if
// there is a store at the location, and leaves that unchanged.
func Create(ctx context.Context, location string, opts Options) (*Store, error) {
	d, err := storedriver.DriverOf(location)
	if err != nil {
		return nil, err
	}
	var h head
	_, _ = rand.Read(h.id[:]) // never fails
	copy(h.logHash[:], h.id[:])
	err = d.Create(ctx, location, opts.wait(), func(tx storedriver.Tx) error { return tx.Put(storedriver.Head, h.row()) })
	if err != nil {
		return nil, err
	}
	return Open(ctx, location, opts)
}

// Open opens a store, and never creates one. A file is opened for writing
// only by the first Update, so reading works in a read-only folder.
func Open(ctx context.Context, location string, opts Options) (*Store, error) {
	d, err := storedriver.DriverOf(location)
	if err != nil {
		return nil, err
	}
	backend, err := d.Open(ctx, location, opts.wait())
	if err != nil {
		return nil, err
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	s := &Store{backend: backend, name: d.Name(location), opts: opts}
	if err := s.View(ctx, func(*Tx) error { return nil }); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// String returns the store's location, without any password.
func (s *Store) String() string { return s.name }

// Close waits for running transactions and releases the store.
func (s *Store) Close() error { return s.backend.Close() }

// View calls fn once with a snapshot that holds every Update that has
// returned, and returns fn's error.
//
// While it runs, no other process can write to a file store. So fn must not
// wait for a person or a pipe: read a page, return, and then print it.
// Transactions must not be nested.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, false, fn)
}

// Update calls fn once, and commits its changes if it returns nil. Updates
// run one at a time across all goroutines, processes and replicas, and each
// sees its own writes. When Update returns nil the changes are on disk. When
// fn fails, none was made. When the commit fails, all or none were.
//
// An Update that changes nothing still waits until what it has read is on disk,
// and on any synchronous standby. So an answer of "already done" belongs in an
// Update, not in a View.
//
// The first Update of a store that has an older format upgrades it, in a
// transaction of its own. Programs that know only that format then refuse it.
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, true, func(tx *Tx) error {
		if tx.head.movedTo != "" {
			return tx.fail(errMoved(tx.head.movedTo))
		}
		return fn(tx)
	})
}

func (s *Store) transact(ctx context.Context, write bool, fn func(*Tx) error) error {
	for {
		upgraded := false
		err := s.transactOnce(ctx, write, func(tx *Tx) error {
			if !write || tx.isUpgraded() {
				return fn(tx)
			}
			// The upgrade is committed alone, so that a failure of fn does not undo it.
			upgraded = true
			return tx.upgrade()
		})
		if err != nil || !upgraded {
			return err
		}
	}
}

func (s *Store) transactOnce(ctx context.Context, write bool, fn func(*Tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.begin(ctx, write, func(db storedriver.Tx) error {
		tx := &Tx{store: s, db: db, writable: write, now: truncateToSecond(s.opts.Now())}
		defer func() {
			tx.db = nil
			tx.err = errEnded
		}()
		if err := tx.readHead(); err != nil {
			return err
		}
		tx.format = db.Format()
		s.lastCount.Store(tx.head.certificates)
		if err := fn(tx); err != nil {
			return err
		}
		if tx.err != nil {
			return tx.err
		}
		if write && !tx.dirty {
			return storedriver.ErrUnchanged
		}
		return tx.finish()
	})
}

// truncateToSecond returns a time as the store keeps it: whole seconds, in UTC.
func truncateToSecond(t time.Time) time.Time { return time.Unix(t.Unix(), 0).UTC() }
