package vault

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	lockWait     = 2 * time.Minute
	pollInterval = 2 * time.Millisecond

	// Large pages keep the branch pages, which every transaction reads, few.
	pageSize = 16 << 10
)

// A fileTx is a transaction on a file whose structure has been checked.
type fileTx struct {
	bolt  *bbolt.Tx
	pages *boltfile.Pages
}

// transact opens the file for one transaction, so that other processes can use it in between.
func transact(ctx context.Context, path string, write bool, fn func(fileTx) error) (err error) {
	file, err := openLocked(ctx, path, write)
	if err != nil {
		return err
	}
	defer file.Close()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		// bbolt panics on a damaged page. Its mapping would keep the lock alive.
		if p := recover(); p != nil {
			boltfile.Unlock(file)
			err = damaged("a page is unreadable (%v)", p)
		}
	}()
	if !beginsAsBolt(file) {
		return errNotVault
	}
	pages, err := boltfile.ReadPages(file, true)
	if err != nil {
		return pageError(err)
	}
	boltfile.ReleaseForBolt(file)
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		ReadOnly: !write, Timeout: lockWait, NoStatistics: true,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil },
	})
	if err != nil {
		return err
	}
	run := db.View
	if write {
		run = db.Update
	}
	err = run(func(btx *bbolt.Tx) error { return fn(fileTx{btx, pages}) })
	_ = db.Close() // a commit is on disk already
	return err
}

// beginsAsBolt tells another kind of file from a damaged vault, by bbolt's magic number.
func beginsAsBolt(file *os.File) bool {
	magic := make([]byte, 4)
	_, err := file.ReadAt(magic, 16)
	return err == nil && (string(magic) == "\xED\xDA\x0C\xED" || string(magic) == "\xED\x0C\xDA\xED")
}

// pageError words an error of package boltfile for a vault.
func pageError(err error) error {
	if !errors.Is(err, storedriver.ErrDamaged) {
		return err
	}
	return damaged("%s", strings.TrimPrefix(err.Error(), storedriver.ErrDamaged.Error()+": "))
}

func openLocked(ctx context.Context, path string, write bool) (*os.File, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrMissing
	case err != nil:
		return nil, err
	case !osfile.IsFile(info):
		return nil, errNotVault
	}
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	file, err := osfile.Open(path, flag)
	if err != nil {
		return nil, err
	}
	err = waitForLock(ctx, file, write)
	if err == nil && !boltfile.IsAtPath(file, path) {
		err = errReplaced
	}
	if err != nil {
		_ = file.Close() // err is what matters
		return nil, err
	}
	return file, nil
}

func waitForLock(ctx context.Context, file *os.File, exclusive bool) error {
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(pollInterval) {
		locked, err := boltfile.TryLock(file, exclusive)
		if locked || err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return hint.With(fmt.Errorf("another process has held the vault for %v", lockWait), "try again when that has finished")
}

// openUseLock opens the empty file .NAME.lock beside a vault. Whoever has the
// vault open holds a shared lock on it, and a change of protection needs it alone.
func openUseLock(path string) (*os.File, error) {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(target)
	if err != nil {
		return nil, err
	}
	dir, name := filepath.Split(target)
	file, err := os.OpenFile(filepath.Join(dir, "."+name+".lock"), os.O_RDONLY|os.O_CREATE, info.Mode().Perm())
	if err == nil {
		boltfile.CopyOwner(file, info)
	}
	return file, err
}

// A draft is a vault's file while it is being built. Follow [newDraft] with "defer d.discard()".
type draft struct {
	scratch *durable.Scratch
	path    string
	db      *bbolt.DB
}

func newDraft(target string) (*draft, error) {
	scratch, err := durable.NewScratch(target)
	if err != nil {
		return nil, err
	}
	d := &draft{scratch: scratch, path: filepath.Join(scratch.Path, "vault")}
	d.db, err = bbolt.Open(d.path, 0o600, &bbolt.Options{PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true})
	if err != nil {
		scratch.Remove()
		return nil, err
	}
	return d, nil
}

func (d *draft) discard() {
	_ = d.db.Close() // it may be closed already
	d.scratch.Remove()
}

// publish copies the closed draft to its place, where it appears whole or not at all.
func (d *draft) publish(out *durable.File) error {
	in, err := osfile.Open(d.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer in.Close()
	if _, err := io.Copy(out, in); err != nil {
		return err
	}
	return out.Commit()
}
