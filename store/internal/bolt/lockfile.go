package bolt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	pollInterval = 2 * time.Millisecond

	// maxYield bounds how long a process lets waiting processes go first,
	// so that a waiter which was suspended cannot stop the others.
	maxYield = 50 * time.Millisecond

	holderSize = 128
)

// A lockFile is the file PATH.lock, through which processes ask each other for
// the store. A waiting process holds a shared lock on it, and the process that
// gets the store writes its name there. It only makes waiting fair. Safety rests on
// the lock on the store itself, so everything works without it, as in a read-only folder.
type lockFile struct {
	path string
	file *os.File

	forRename bool // the store is renamed while it is locked, so that no other process reopens it first
}

// open opens the lock file if it exists.
func (l *lockFile) open() {
	if l.file != nil {
		return
	}
	var err error
	l.file, err = os.OpenFile(l.path+".lock", os.O_RDWR, 0)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.file, _ = os.Open(l.path + ".lock")
	}
}

// create makes the lock file, for a process that writes or waits. Reading alone creates no file.
func (l *lockFile) create(store fs.FileInfo) {
	l.open()
	if l.file != nil {
		return
	}
	var err error
	l.file, err = os.OpenFile(l.path+".lock", os.O_RDWR|os.O_CREATE|os.O_EXCL, store.Mode().Perm())
	if err == nil {
		boltfile.CopyOwner(l.file, store)
	}
}

func (l *lockFile) close() {
	if l.file != nil {
		_ = l.file.Close()
		l.file = nil
	}
}

// hasWaiter reports whether another process waits for the store.
func (l *lockFile) hasWaiter() bool {
	l.open()
	if l.file == nil {
		return false
	}
	free, err := boltfile.TryLock(l.file, true)
	if free {
		boltfile.Unlock(l.file)
	}
	return !free && err == nil
}

// acquire returns the store's file, open and locked.
func (l *lockFile) acquire(ctx context.Context, write bool, deadline time.Time) (*os.File, error) {
	info, err := os.Stat(l.path)
	if err != nil {
		return nil, openError(err)
	}
	if !osfile.IsFile(info) {
		return nil, errors.New("this is not a file, so it is no store")
	}
	if write {
		l.create(info)
	}
	for until := time.Now().Add(maxYield); l.hasWaiter() && time.Now().Before(until); {
		time.Sleep(pollInterval)
	}
	for asking := false; ; time.Sleep(pollInterval) {
		f, err := l.tryAcquire(write)
		switch {
		case f != nil:
			l.writeHolder()
			return f, nil
		case err != nil:
			return nil, err
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case time.Now().After(deadline):
			return nil, busy(l.readHolder())
		case l.file == nil:
			l.create(info)
		case !asking:
			asking, _ = boltfile.TryLock(l.file, false)
			if asking {
				defer boltfile.Unlock(l.file)
			}
		}
	}
}

// tryAcquire returns nil and no error while another process has locked the store.
func (l *lockFile) tryAcquire(write bool) (*os.File, error) {
	flag := os.O_RDONLY
	open := osfile.Open
	if write {
		flag = os.O_RDWR
	}
	if l.forRename {
		open = osfile.OpenMovable
	}
	f, err := open(l.path, flag)
	if err != nil {
		return nil, openError(err)
	}
	locked, err := boltfile.TryLock(f, write)
	if locked && boltfile.IsAtPath(f, l.path) {
		return f, nil
	}
	_ = f.Close()
	if err != nil {
		return nil, fmt.Errorf("cannot lock the store: %w", err)
	}
	return nil, nil
}

func openError(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return storedriver.ErrMissing
	}
	return fmt.Errorf("cannot open the store: %w", cause(err))
}

func busy(holder string) error {
	return hint.With(fmt.Errorf("%w: it is held by %s", storedriver.ErrUnavailable, holder),
		"try again when that has finished; a process that was suspended must be resumed or ended")
}

// writeHolder names this process, without its arguments, for the error message of a waiting process.
func (l *lockFile) writeHolder() {
	if l.file == nil {
		return
	}
	host, _ := os.Hostname()
	note := fmt.Sprintf("process %d (%s) on %s", os.Getpid(), filepath.Base(os.Args[0]), host)
	_, _ = l.file.WriteAt(fmt.Appendf(nil, "%-*.*s\n", holderSize-1, holderSize-1, note), 0)
}

func (l *lockFile) readHolder() string {
	note := make([]byte, holderSize)
	if l.file != nil {
		if n, _ := l.file.ReadAt(note, 0); n == holderSize {
			if holder := strings.TrimSpace(string(note)); !strings.ContainsFunc(holder, unicode.IsControl) {
				return holder
			}
		}
	}
	return "another process"
}
