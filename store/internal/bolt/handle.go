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

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	watchInterval = 5 * time.Millisecond

	// idleTimeout is how long an unused file stays open. It bounds the wait of a
	// process that cannot use the lock file.
	idleTimeout = time.Second

	// closeTimeout is how long bbolt gets to close a file after it has panicked.
	closeTimeout = time.Second
)

// A file is a store that is open while it is in use. Between transactions it
// is closed if another process waits for it.
type file struct {
	path string
	wait time.Duration

	// Both are semaphores, so that waiting for them can be cancelled. Only the
	// holder of openSem changes handle and closed, or uses the lock file.
	writeSem, openSem chan struct{}
	lockFile          lockFile
	handle            *handle
	closed            bool
}

// A handle is the file while it is locked and open.
type handle struct {
	db       *bbolt.DB
	locked   *os.File
	pages    *boltfile.Pages
	writable bool

	mu       sync.Mutex
	running  int
	lastUsed time.Time
	stale    bool // bbolt's memory may no longer match the file
	panicked bool // bbolt panicked, and may never release its own locks
}

func newFile(path string, wait time.Duration) *file {
	return &file{path: path, wait: wait, lockFile: lockFile{path: path}, writeSem: make(chan struct{}, 1), openSem: make(chan struct{}, 1)}
}

func acquireSem(ctx context.Context, semaphore chan struct{}, deadline time.Time) error {
	select {
	case semaphore <- struct{}{}:
		return nil
	default:
	}
	timer := time.NewTimer(time.Until(deadline) + maxYield) // lets the goroutine ahead fail first, since its error names the holder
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
		if err := acquireSem(ctx, f.writeSem, deadline); err != nil {
			return storedriver.Named(f.path, err)
		}
		defer func() { <-f.writeSem }()
	}
	h, err := f.acquireHandle(ctx, write, deadline)
	if err != nil {
		return storedriver.Named(f.path, err)
	}
	t := &tx{ctx: ctx, path: f.path, handle: h}
	defer h.release(t)
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer t.finishCall(&err)
	if t.bolt, err = h.db.Begin(write); err != nil {
		t.stale = true
		return err
	}
	defer func() { _ = t.bolt.Rollback() }() // fails harmlessly after a commit
	err = t.runCallback(func() error { return fn(t) })
	if errors.Is(err, storedriver.ErrUnchanged) {
		return t.sync()
	}
	if err != nil || !write {
		return err
	}
	return t.commit()
}

// acquireHandle returns the handle on which a transaction may run. It opens the file if necessary.
func (f *file) acquireHandle(ctx context.Context, write bool, deadline time.Time) (*handle, error) {
	if err := acquireSem(ctx, f.openSem, deadline); err != nil {
		return nil, err
	}
	defer func() { <-f.openSem }()
	if f.closed {
		return nil, storedriver.ErrClosed
	}
	if h := f.handle; h != nil {
		// What is written to a file that was deleted meanwhile would be lost.
		if _, _, stale := h.state(); stale || write && (!h.writable || !boltfile.IsAtPath(h.locked, f.path)) || f.lockFile.hasWaiter() {
			if err := f.closeHandle(ctx, deadline); err != nil {
				return nil, err
			}
		}
	}
	for f.handle == nil {
		locked, err := f.lockFile.acquire(ctx, write, deadline)
		if err != nil {
			return nil, err
		}
		f.handle, err = openHandle(locked, write)
		switch {
		case err == nil:
			go f.closeWhenIdle(f.handle)
		case !errors.Is(err, berrors.ErrTimeout): // see boltfile.ReleaseForBolt
			return nil, err
		}
	}
	f.handle.mu.Lock()
	defer f.handle.mu.Unlock()
	f.handle.running++
	return f.handle, nil
}

// openHandle opens a locked file with bbolt, after checking its pages.
func openHandle(locked *os.File, write bool) (_ *handle, err error) {
	h := &handle{locked: locked, writable: write, lastUsed: time.Now()}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			h.panicked = true
			err = unreadable(p)
		}
		if err != nil {
			_ = h.close()
		}
	}()
	if h.pages, err = boltfile.ReadPages(locked, write); err != nil {
		return nil, err
	}
	boltfile.ReleaseForBolt(locked)
	h.db, err = bbolt.Open(locked.Name(), 0o600, &bbolt.Options{
		ReadOnly: !write, Timeout: time.Nanosecond, NoStatistics: true,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return locked, nil },
	})
	if err != nil {
		return nil, openError(err)
	}
	return h, h.db.View(checkFormat)
}

func (h *handle) release(done *tx) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.running--
	h.lastUsed = time.Now()
	h.stale = h.stale || done.stale || done.panicked
	h.panicked = h.panicked || done.panicked
}

func (h *handle) state() (running int, lastUsed time.Time, stale bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.running, h.lastUsed, h.stale
}

func (h *handle) close() error {
	if h.db != nil && !h.panicked {
		return h.db.Close()
	}
	// A mapping keeps the file, and so its lock, alive beyond Close.
	boltfile.Unlock(h.locked)
	if h.db != nil {
		// Windows moves no file that is open, and a damaged store is about to be
		// set aside. So wait for bbolt, and take the file from it if it hangs.
		closed := make(chan struct{})
		go func() { _ = h.db.Close(); close(closed) }()
		select {
		case <-closed:
		case <-time.After(closeTimeout):
			_ = h.locked.Close()
		}
		return nil
	}
	return h.locked.Close()
}

// closeHandle closes the file once the running transactions have finished.
func (f *file) closeHandle(ctx context.Context, deadline time.Time) error {
	for {
		switch running, _, _ := f.handle.state(); {
		case running == 0:
			h := f.handle
			f.handle = nil
			return h.close()
		case ctx.Err() != nil:
			return ctx.Err()
		case time.Now().After(deadline):
			return errOwnProcess
		}
		time.Sleep(pollInterval / 4)
	}
}

// closeWhenIdle closes an idle handle if another process waits, or after idleTimeout.
func (f *file) closeWhenIdle(h *handle) {
	for current := true; current; {
		time.Sleep(watchInterval)
		f.openSem <- struct{}{}
		current = f.handle == h
		if current {
			running, lastUsed, stale := h.state()
			if running == 0 && (stale || time.Since(lastUsed) > idleTimeout || f.lockFile.hasWaiter()) {
				_ = f.closeHandle(context.Background(), time.Time{}) // every commit is on disk already
			}
		}
		<-f.openSem
	}
}

func (f *file) Close() error {
	f.openSem <- struct{}{}
	defer func() { <-f.openSem }()
	f.closed = true
	if f.handle != nil {
		if err := f.closeHandle(context.Background(), time.Now().Add(f.wait)); err != nil {
			return storedriver.Named(f.path, err)
		}
	}
	f.lockFile.close()
	return nil
}
