package storetest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/store"
)

// Faults stands between a store and its database, and fails writes on demand.
// A step is one write of rows, or a commit.
type Faults struct {
	Location string // reaches the real store through these faults

	real string

	mu           sync.Mutex
	steps        int
	failAt       int
	err          error
	lasting      bool
	afterCommits bool
	fired        bool
}

var (
	injected sync.Map // from Location to *Faults
	counter  atomic.Int64
)

func init() { storedriver.Register("faults", faultDriver{}) }

// Wrap returns faults, none armed yet, in front of the store at a location.
func Wrap(t testing.TB, location string) *Faults {
	f := &Faults{Location: fmt.Sprintf("faults://%d", counter.Add(1)), real: location}
	injected.Store(f.Location, f)
	t.Cleanup(func() { injected.Delete(f.Location) })
	return f
}

// Inject is Wrap for a PKI folder: whatever opens the folder in this process
// from now on meets the faults. Other processes cannot open it.
func Inject(t testing.TB, dir string) *Faults {
	t.Helper()
	location, err := store.Locate(dir)
	Must(t, err)
	f := Wrap(t, location)
	Must(t, os.WriteFile(filepath.Join(dir, store.URLFileName), []byte(f.Location), 0o600))
	return f
}

// FailOnce makes the nth step from now, counted from 1, fail with err.
func (f *Faults) FailOnce(n int, err error) { f.arm(n, err, false, false) }

// FailFrom fails the nth step and all after it, as a full disk does.
func (f *Faults) FailFrom(n int, err error) { f.arm(n, err, true, false) }

// LoseAnswer lets the nth commit from now succeed but report err, as when a
// connection breaks at the worst moment.
func (f *Faults) LoseAnswer(n int, err error) { f.arm(n, err, false, true) }

// Disarm ends all failing, and reports whether any step failed since arming.
// A loop over n has met every step once this is false.
func (f *Faults) Disarm() (fired bool) { return f.arm(0, nil, false, false) }

func (f *Faults) arm(n int, err error, lasting, afterCommits bool) (fired bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fired = f.fired
	f.steps = 0
	f.failAt = n
	f.err = err
	f.lasting = lasting
	f.afterCommits = afterCommits
	f.fired = false
	return fired
}

func (f *Faults) step(committed bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil || committed != f.afterCommits {
		return nil
	}
	if f.steps++; f.steps == f.failAt || f.lasting && f.steps > f.failAt {
		f.fired = true
		return storedriver.Named(store.Name(f.real), f.err)
	}
	return nil
}

type faultDriver struct{}

func unwrap(location string) (*Faults, storedriver.Driver, error) {
	value, ok := injected.Load(location)
	if !ok {
		return nil, nil, storedriver.Named(location, storedriver.ErrMissing)
	}
	f := value.(*Faults)
	d, err := storedriver.DriverOf(f.real)
	return f, d, err
}

func (faultDriver) Name(location string) string { return location }

func (faultDriver) Open(ctx context.Context, location string, wait time.Duration) (storedriver.Backend, error) {
	f, d, err := unwrap(location)
	if err != nil {
		return nil, err
	}
	b, err := d.Open(ctx, f.real, wait)
	return faultBackend{b, f}, err
}

func (faultDriver) Create(ctx context.Context, location string, wait time.Duration, fill func(storedriver.Tx) error) error {
	f, d, err := unwrap(location)
	if err != nil {
		return err
	}
	return f.commit(fill, func(fn func(storedriver.Tx) error) error { return d.Create(ctx, f.real, wait, fn) })
}

func (faultDriver) SetAside(ctx context.Context, location string, wait time.Duration) (string, error) {
	f, d, err := unwrap(location)
	if err != nil {
		return "", err
	}
	if err := f.step(false); err != nil {
		return "", err
	}
	return d.SetAside(ctx, f.real, wait)
}

// commit has transact run fn with its writes and its commit as steps.
func (f *Faults) commit(fn func(storedriver.Tx) error, transact func(func(storedriver.Tx) error) error) error {
	err := transact(func(tx storedriver.Tx) error {
		if err := fn(faultTx{tx, f}); err != nil {
			return err
		}
		return f.step(false)
	})
	if err != nil {
		return err
	}
	return f.step(true)
}

type faultBackend struct {
	storedriver.Backend
	faults *Faults
}

func (b faultBackend) Transact(ctx context.Context, write bool, fn func(storedriver.Tx) error) error {
	if !write {
		return b.Backend.Transact(ctx, false, fn)
	}
	return b.faults.commit(fn, func(fn func(storedriver.Tx) error) error { return b.Backend.Transact(ctx, true, fn) })
}

type faultTx struct {
	storedriver.Tx
	faults *Faults
}

func (t faultTx) Append(table *storedriver.Table, rows ...storedriver.Row) error {
	if err := t.faults.step(false); err != nil {
		return err
	}
	return t.Tx.Append(table, rows...)
}

func (t faultTx) Put(table *storedriver.Table, rows ...storedriver.Row) error {
	if err := t.faults.step(false); err != nil {
		return err
	}
	return t.Tx.Put(table, rows...)
}

func (t faultTx) Delete(table *storedriver.Table, keys ...storedriver.Key) error {
	if err := t.faults.step(false); err != nil {
		return err
	}
	return t.Tx.Delete(table, keys...)
}
