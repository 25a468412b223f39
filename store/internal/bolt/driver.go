// Package bolt keeps a store in one bbolt file.
//
// bbolt trusts its file: it takes an empty one for a new database, falls back
// to an older transaction when a header is damaged, and follows a damaged
// pointer wherever it leads. It also holds the file until it is closed. This
// package closes those gaps: package boltfile checks the structure before bbolt
// reads it, and handle.go shares the file between processes.
package bolt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// Large pages keep the branch pages, which every opening reads, few.
const pageSize = 16 << 10

func init() { storedriver.Register("", driver{}) }

type driver struct{}

func (driver) Name(path string) string { return path }

func (driver) Open(_ context.Context, path string, wait time.Duration) (storedriver.Backend, error) {
	return newFile(path, wait), nil
}

func (driver) Create(ctx context.Context, path string, _ time.Duration, fill func(storedriver.Tx) error) error {
	if _, err := os.Lstat(path); err == nil {
		return &storedriver.Error{Name: path, Err: storedriver.ErrExists}
	}
	temp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*.tmp")
	if err != nil {
		return storedriver.Named(path, fmt.Errorf("cannot create the store: %w", cause(err)))
	}
	defer func() { _ = os.Remove(temp.Name()) }() // gone already if all went well
	db, err := bbolt.Open(temp.Name(), 0o600, &bbolt.Options{
		PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return temp, nil },
	})
	if err != nil {
		return storedriver.Named(path, writeError(err))
	}
	defer db.Close()
	if err := build(&tx{ctx: ctx, path: path, building: db}, fill); err != nil {
		return err
	}
	if err := errors.Join(db.Sync(), db.Close()); err != nil {
		return storedriver.Named(path, writeError(err))
	}
	err = durable.Rename(temp.Name(), path)
	if errors.Is(err, fs.ErrExist) {
		return &storedriver.Error{Name: path, Err: storedriver.ErrExists}
	}
	return err
}

// build makes the buckets of a new file and calls fill to write to them.
func build(t *tx, fill func(storedriver.Tx) error) (err error) {
	if t.bolt, err = t.building.Begin(true); err != nil {
		return storedriver.Named(t.path, err)
	}
	defer func() { _ = t.bolt.Rollback() }() // fails harmlessly after a commit
	if err := t.writeFormat(); err != nil {
		return storedriver.Named(t.path, err)
	}
	if err := fill(t); err != nil {
		return err
	}
	return t.commit()
}

func (driver) SetAside(ctx context.Context, path string, wait time.Duration) (string, error) {
	l := &lockFile{path: path, forRename: true}
	defer l.close()
	locked, err := l.acquire(ctx, true, time.Now().Add(wait))
	if err != nil {
		return "", storedriver.Named(path, err)
	}
	defer locked.Close()
	return durable.MoveAside(path)
}

// cause strips the operation and the path, which the message names already.
func cause(err error) error {
	if pe, ok := errors.AsType[*fs.PathError](err); ok {
		return pe.Err
	}
	return err
}

func writeError(err error) error { return fmt.Errorf("cannot write the store: %w", cause(err)) }
