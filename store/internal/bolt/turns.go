package bolt

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	watchEvery = 5 * time.Millisecond

	// idleFor is how long an unused file stays open. It bounds the wait of a
	// process that cannot use the gate.
	idleFor = time.Second

	// stuckFor is how long bbolt gets to close a file after it has panicked.
	stuckFor = time.Second
)

// A file is a store that is open while it is in use. Between transactions it
// is given up to any process that waits for it.
type file struct {
	path string
	wait time.Duration

	// Both are semaphores, so that waiting for them can be cancelled. Only the
	// holder of door changes turn and closed, or touches the gate.
	writer, door chan struct{}
	gate         gate
	turn         *turn
	closed       bool
}

// A turn is one holding of the file.
type turn struct {
	db       *bbolt.DB
	locked   *os.File
	pages    *pages
	writable bool

	mu       sync.Mutex
	running  int
	lastUsed time.Time
	spoilt   bool // bbolt's memory may no longer match the file
	stuck    bool // bbolt panicked, and may never release its own locks
}

func newFile(path string, wait time.Duration) *file {
	return &file{path: path, wait: wait, gate: gate{path: path}, writer: make(chan struct{}, 1), door: make(chan struct{}, 1)}
}

func take(ctx context.Context, semaphore chan struct{}, deadline time.Time) error {
	select {
	case semaphore <- struct{}{}:
		return nil
	default:
	}
	timer := time.NewTimer(time.Until(deadline) + giveWayFor) // the one ahead knows the holder's name
	defer timer.Stop()
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return errOwnProcess
	}
}

var errOwnProcess = busy("another transaction of this process, or by one that it waits for")

func (f *file) Transact(ctx context.Context, write bool, fn func(storedriver.Tx) error) (err error) {
	deadline := time.Now().Add(f.wait)
	if write {
		if err := take(ctx, f.writer, deadline); err != nil {
			return storedriver.Named(f.path, err)
		}
		defer func() { <-f.writer }()
	}
	turn, err := f.join(ctx, write, deadline)
	if err != nil {
		return storedriver.Named(f.path, err)
	}
	t := &tx{ctx: ctx, path: f.path, turn: turn}
	defer turn.leave(t)
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer t.guard(&err)
	if t.bolt, err = turn.db.Begin(write); err != nil {
		t.spoilt = true
		return err
	}
	defer func() { _ = t.bolt.Rollback() }() // fails harmlessly after a commit
	err = t.callOut(func() error { return fn(t) })
	if errors.Is(err, storedriver.ErrUnchanged) {
		return t.sync()
	}
	if err != nil || !write {
		return err
	}
	return t.commit()
}

// join returns the turn in which a transaction may run, starting one if need be.
func (f *file) join(ctx context.Context, write bool, deadline time.Time) (*turn, error) {
	if err := take(ctx, f.door, deadline); err != nil {
		return nil, err
	}
	defer func() { <-f.door }()
	if f.closed {
		return nil, storedriver.ErrClosed
	}
	if t := f.turn; t != nil {
		// What is written to a file that was deleted meanwhile would be lost.
		if _, _, spoilt := t.state(); spoilt || write && (!t.writable || !stillAt(t.locked, f.path)) || f.gate.wanted() {
			if err := f.end(ctx, deadline); err != nil {
				return nil, err
			}
		}
	}
	for f.turn == nil {
		locked, err := f.gate.enter(ctx, write, deadline)
		if err != nil {
			return nil, err
		}
		switch f.turn, err = start(locked, write); {
		case err == nil:
			go f.watch(f.turn)
		case !errors.Is(err, berrors.ErrTimeout): // see handOver
			return nil, err
		}
	}
	f.turn.mu.Lock()
	defer f.turn.mu.Unlock()
	f.turn.running++
	return f.turn, nil
}

// start opens a locked file with bbolt, once it has been found safe for that.
func start(locked *os.File, write bool) (_ *turn, err error) {
	t := &turn{locked: locked, writable: write, lastUsed: time.Now()}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			t.stuck, err = true, unreadable(p)
		}
		if err != nil {
			_ = t.close()
		}
	}()
	if t.pages, err = readPages(locked, write); err != nil {
		return nil, err
	}
	handOver(locked)
	t.db, err = bbolt.Open(locked.Name(), 0o600, &bbolt.Options{
		ReadOnly: !write, Timeout: time.Nanosecond, NoStatistics: true,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return locked, nil },
	})
	if err != nil {
		return nil, openError(err)
	}
	return t, t.db.View(checkFormat)
}

func (t *turn) leave(done *tx) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running--
	t.lastUsed = time.Now()
	t.spoilt = t.spoilt || done.spoilt || done.stuck
	t.stuck = t.stuck || done.stuck
}

func (t *turn) state() (running int, lastUsed time.Time, spoilt bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.running, t.lastUsed, t.spoilt
}

func (t *turn) close() error {
	if t.db != nil && !t.stuck {
		return t.db.Close()
	}
	// A mapping keeps the file, and so its lock, alive beyond Close.
	unlock(t.locked)
	if t.db != nil {
		// Windows moves no file that is open, and a damaged store is about to be
		// set aside. So wait for bbolt, and take the file from it if it hangs.
		closed := make(chan struct{})
		go func() { _ = t.db.Close(); close(closed) }()
		select {
		case <-closed:
		case <-time.After(stuckFor):
			_ = t.locked.Close()
		}
		return nil
	}
	return t.locked.Close()
}

// end gives the file up once the running transactions have finished.
func (f *file) end(ctx context.Context, deadline time.Time) error {
	for {
		switch running, _, _ := f.turn.state(); {
		case running == 0:
			t := f.turn
			f.turn = nil
			return t.close()
		case ctx.Err() != nil:
			return ctx.Err()
		case time.Now().After(deadline):
			return errOwnProcess
		}
		time.Sleep(pollEvery / 4)
	}
}

// watch ends a turn that is idle and wanted, or has been idle for long.
func (f *file) watch(t *turn) {
	for current := true; current; {
		time.Sleep(watchEvery)
		f.door <- struct{}{}
		if current = f.turn == t; current {
			running, lastUsed, spoilt := t.state()
			if running == 0 && (spoilt || time.Since(lastUsed) > idleFor || f.gate.wanted()) {
				_ = f.end(context.Background(), time.Time{}) // every commit is on disk already
			}
		}
		<-f.door
	}
}

func (f *file) Close() error {
	f.door <- struct{}{}
	defer func() { <-f.door }()
	f.closed = true
	if f.turn != nil {
		if err := f.end(context.Background(), time.Now().Add(f.wait)); err != nil {
			return storedriver.Named(f.path, err)
		}
	}
	f.gate.close()
	return nil
}
