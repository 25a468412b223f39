package vault

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

const (
	lockWait     = time.Minute
	pollInterval = 2 * time.Millisecond
)

// transact opens the file for one transaction, so that other processes can use it in between.
func transact(ctx context.Context, path string, write bool, fn func(*bbolt.Tx) error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damaged("a page is unreadable (%v)", p)
		}
	}()
	db, err := openFile(ctx, path, write)
	if err != nil {
		return err
	}
	defer db.Close()
	if write {
		return db.Update(fn)
	}
	return db.View(fn)
}

func openFile(ctx context.Context, path string, write bool) (*bbolt.DB, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrMissing
	case err != nil:
		return nil, input.Cause(err)
	case !osfile.IsFile(info) || info.Size() == 0:
		return nil, errNotVault
	}
	options := &bbolt.Options{
		ReadOnly: !write, Timeout: time.Nanosecond, NoStatistics: true,
		OpenFile: func(path string, flag int, _ os.FileMode) (*os.File, error) {
			return osfile.Open(path, flag&^os.O_CREATE)
		},
	}
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(pollInterval) {
		db, err := bbolt.Open(path, 0o600, options)
		if errors.Is(err, berrors.ErrInvalid) {
			return nil, errNotVault
		}
		if !errors.Is(err, berrors.ErrTimeout) {
			return db, err
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	return nil, fmt.Errorf("another process has held the vault for %v", lockWait)
}

// createFile writes a new file, which appears whole or not at all.
func createFile(path string, fill func(*bbolt.DB) error) error {
	scratch, err := durable.NewScratch(path)
	if err != nil {
		return err
	}
	defer scratch.Remove()
	temp := filepath.Join(scratch.Path, "vault")
	db, err := bbolt.Open(temp, 0o600, &bbolt.Options{NoSync: true, NoGrowSync: true, NoStatistics: true})
	if err != nil {
		return err
	}
	defer db.Close()
	if err := fill(db); err != nil {
		return err
	}
	if err := errors.Join(db.Sync(), db.Close()); err != nil {
		return err
	}
	return durable.Rename(temp, path)
}
