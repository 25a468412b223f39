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

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	pollEvery = 2 * time.Millisecond

	// giveWayFor bounds how long a process stands back for those that wait,
	// so that a waiter which was suspended cannot stop the others.
	giveWayFor = 50 * time.Millisecond

	noteSize = 128
)

// A gate is the file PATH.lock, through which processes ask each other for
// the store. Whoever waits holds a shared lock on it, and whoever gets the
// store writes its name there. It is a courtesy: safety rests on the lock on
// the store itself, so all works without it, as in a read-only folder.
type gate struct {
	path string
	file *os.File

	toMove bool // the store is renamed under its lock, lest another take it back first
}

// open opens the gate if it is there.
func (g *gate) open() {
	if g.file != nil {
		return
	}
	var err error
	if g.file, err = os.OpenFile(g.path+".lock", os.O_RDWR, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		g.file, _ = os.Open(g.path + ".lock")
	}
}

// create is for those who write or wait. Reading alone leaves no file behind.
func (g *gate) create(store fs.FileInfo) {
	if g.open(); g.file != nil {
		return
	}
	var err error
	if g.file, err = os.OpenFile(g.path+".lock", os.O_RDWR|os.O_CREATE|os.O_EXCL, store.Mode().Perm()); err == nil {
		shareOwner(g.file, store)
	}
}

func (g *gate) close() {
	if g.file != nil {
		_ = g.file.Close()
		g.file = nil
	}
}

// wanted reports whether another process waits for the store.
func (g *gate) wanted() bool {
	if g.open(); g.file == nil {
		return false
	}
	free, err := tryLock(g.file, true)
	if free {
		unlock(g.file)
	}
	return !free && err == nil
}

// enter returns the store's file, open and locked.
func (g *gate) enter(ctx context.Context, write bool, deadline time.Time) (*os.File, error) {
	info, err := os.Stat(g.path)
	if err != nil {
		return nil, openError(err)
	}
	if !osfile.IsFile(info) {
		return nil, errors.New("this is not a file, so it is no store")
	}
	if write {
		g.create(info)
	}
	for until := time.Now().Add(giveWayFor); g.wanted() && time.Now().Before(until); {
		time.Sleep(pollEvery)
	}
	for asking := false; ; time.Sleep(pollEvery) {
		f, err := g.try(write)
		switch {
		case f != nil:
			g.sign()
			return f, nil
		case err != nil:
			return nil, err
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case time.Now().After(deadline):
			return nil, busy(g.holder())
		case g.file == nil:
			g.create(info)
		case !asking:
			if asking, _ = tryLock(g.file, false); asking {
				defer unlock(g.file)
			}
		}
	}
}

// try returns nil and no error while the store is taken.
func (g *gate) try(write bool) (*os.File, error) {
	flag, open := os.O_RDONLY, osfile.Open
	if write {
		flag = os.O_RDWR
	}
	if g.toMove {
		open = osfile.OpenMovable
	}
	f, err := open(g.path, flag)
	if err != nil {
		return nil, openError(err)
	}
	locked, err := tryLock(f, write)
	if locked && stillAt(f, g.path) {
		return f, nil
	}
	_ = f.Close()
	if err != nil {
		return nil, fmt.Errorf("cannot lock the store: %w", err)
	}
	return nil, nil
}

// stillAt is false for a file that was set aside between opening and locking.
func stillAt(f *os.File, path string) bool {
	opened, err1 := f.Stat()
	named, err2 := os.Stat(path)
	return err1 == nil && err2 == nil && os.SameFile(opened, named)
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

// sign names this process, without its arguments, for those who will wait.
func (g *gate) sign() {
	if g.file == nil {
		return
	}
	host, _ := os.Hostname()
	note := fmt.Sprintf("process %d (%s) on %s", os.Getpid(), filepath.Base(os.Args[0]), host)
	_, _ = g.file.WriteAt(fmt.Appendf(nil, "%-*.*s\n", noteSize-1, noteSize-1, note), 0)
}

func (g *gate) holder() string {
	note := make([]byte, noteSize)
	if g.file != nil {
		if n, _ := g.file.ReadAt(note, 0); n == noteSize {
			if holder := strings.TrimSpace(string(note)); !strings.ContainsFunc(holder, unicode.IsControl) {
				return holder
			}
		}
	}
	return "another process"
}
