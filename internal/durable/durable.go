// Package durable writes files that appear whole or not at all, and that
// survive a power failure once the call has returned.
//
// The data goes to a temporary file beside the target, which is synced and
// renamed; then the folder is synced. A symbolic link is followed and stays a
// link. A device, a pipe or /dev/stdout is written to directly. On Windows, a write
// waits a few seconds if another program has the target open.
package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// WriteNew writes a file that must not exist yet. If it does, the error
// matches [fs.ErrExist] and the file is untouched.
func WriteNew(path string, data []byte, perm fs.FileMode) error {
	return writeAll(CreateNew, path, data, perm)
}

// Replace writes a file, and replaces any existing one.
func Replace(path string, data []byte, perm fs.FileMode) error {
	return writeAll(Create, path, data, perm)
}

func writeAll(create func(string, fs.FileMode) (*File, error), path string, data []byte, perm fs.FileMode) error {
	f, err := create(path, perm)
	if err != nil {
		return err
	}
	defer f.Abort()
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Commit()
}

// Rename gives a finished and synced file a name that must not exist yet.
func Rename(from, to string) error {
	if err := osfile.CheckName(to); err != nil {
		return &Error{to, err}
	}
	if err := runStep(OpRename, to, func() error { return renameNew(from, to) }); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(to))
}

// Remove removes a file.
func Remove(path string) error {
	if err := osfile.Change(func() error { return os.Remove(path) }); err != nil {
		return input.FileError(path, err)
	}
	return SyncDir(filepath.Dir(path))
}

// MoveAside renames a file or folder to PATH.old-TIME, and returns that name.
func MoveAside(path string) (string, error) {
	if _, err := os.Lstat(path); err != nil {
		return "", err
	}
	return setAside(path, func(aside string) error { return Rename(path, aside) })
}

// Supersede is [Replace], but first copies the old file to where [MoveAside]
// would put it, so that path is never missing. It returns the copy's name, or
// "" if there was no file.
func Supersede(path string, data []byte, perm fs.FileMode) (string, error) {
	old, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", WriteNew(path, data, perm)
	} else if err != nil {
		return "", err
	}
	aside, err := setAside(path, func(aside string) error { return WriteNew(aside, old, perm) })
	if err != nil {
		return "", err
	}
	return aside, Replace(path, data, perm)
}

// setAside calls put with PATH.old-TIME, then with numbered variants of that name,
// until put finds one that does not exist. It returns that name.
func setAside(path string, put func(aside string) error) (string, error) {
	base := filepath.Clean(path) + ".old-" + time.Now().UTC().Format("20060102T150405Z")
	aside := base
	for n := 2; ; n++ {
		err := put(aside)
		if err == nil {
			return aside, nil
		}
		if !errors.Is(err, fs.ErrExist) {
			return "", err
		}
		aside = fmt.Sprintf("%s-%d", base, n)
	}
}

// MkdirAll is [os.MkdirAll], and syncs the entry of each folder that it makes.
func MkdirAll(path string, perm fs.FileMode) error {
	path = filepath.Clean(path)
	if err := osfile.CheckName(path); err != nil {
		return &Error{path, err}
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	} else if err == nil {
		return &Error{path, errors.New("it is a file, not a folder")}
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := runStep(OpMkdir, path, func() error { return os.MkdirAll(path, perm) }); err != nil {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a folder durable.
func SyncDir(dir string) error {
	return runStep(OpSyncDir, dir, func() error { return syncDir(dir) })
}

// An Error is a failed write. It names the target, never the temporary file.
type Error struct {
	Path string
	Err  error
}

func (e *Error) Error() string {
	switch {
	case errors.Is(e.Err, fs.ErrExist):
		return e.Path + " already exists"
	case errors.Is(e.Err, fs.ErrNotExist):
		return "cannot write " + e.Path + ": its folder does not exist"
	}
	return "cannot write " + e.Path + ": " + e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

// runStep runs one step of a write, unless a test has injected a fault for it. It
// wraps a failure in an [Error].
func runStep(op Op, path string, step func() error) error {
	err := injectedFault(op, path)
	if err == nil {
		err = step()
	}
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return &Error{path, err}
}
