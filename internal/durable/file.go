package durable

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/internal/osfile"
)

// A File is written in parts, and appears under its name on Commit. It does not
// buffer.
type File struct {
	name    string // as the caller gave it
	target  string // with links followed
	temp    string // "" when writing straight to a device or pipe
	replace bool
	f       *os.File
	err     error // the first failure, which forbids Commit
}

// Create starts a file that will replace any existing one. Follow it with "defer
// f.Abort()".
func Create(path string, perm fs.FileMode) (*File, error) { return create(path, perm, true) }

// CreateNew starts a file that must not exist, now or on Commit.
func CreateNew(path string, perm fs.FileMode) (*File, error) { return create(path, perm, false) }

func create(path string, perm fs.FileMode, replace bool) (*File, error) {
	f := &File{name: path, replace: replace}
	if err := runStep(OpCreate, path, func() error { return f.open(perm) }); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *File) open(perm fs.FileMode) (err error) {
	// NUL alone is meant as a device, but nul.key would lose a key unnoticed.
	if err := osfile.CheckName(f.name); err != nil && !strings.EqualFold(f.name, os.DevNull) {
		return err
	}
	var descriptor bool
	if f.target, descriptor, err = resolveLinks(f.name); err != nil {
		return err
	}
	info, err := os.Stat(f.target)
	switch exists := err == nil; {
	case f.name == "":
		return errors.New("the file name is empty")
	case exists && info.IsDir():
		return errors.New("it is a folder")
	case descriptor, exists && !osfile.IsFile(info):
		f.f, err = os.OpenFile(f.target, os.O_WRONLY|os.O_APPEND, 0)
		return err
	case exists && !f.replace:
		return fs.ErrExist
	case exists:
		if err := osfile.CheckReplaceable(f.target); err != nil {
			return err
		}
		perm &= info.Mode().Perm() // never widen the permissions of an existing file
	}
	dir, _ := filepath.Split(f.target)
	f.temp = dir + tempPrefix + rand.Text()[:12] + tempSuffix
	f.f, err = osfile.CreateNew(f.temp, perm)
	if err != nil {
		return err
	}
	markInUse(f.f)
	return nil
}

const (
	tempPrefix = ".dlmsca-"
	tempSuffix = ".tmp"
	maxLinks   = 40
)

// resolveLinks follows symbolic links. The last one may point to a file that does
// not exist. It stops at the name of an open descriptor, such as /dev/stdout: if the
// file behind it were replaced, the shell would go on writing to the old file.
func resolveLinks(path string) (target string, descriptor bool, err error) {
	for range maxLinks {
		if path == "/dev/stdout" || path == "/dev/stderr" || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/") {
			return path, true, nil
		}
		link, err := os.Readlink(path)
		if err != nil {
			return path, false, nil // not a link
		}
		if !filepath.IsAbs(link) {
			dir, _ := filepath.Split(path) // not Join, which misreads ".." after a link
			link = dir + link
		}
		path = link
	}
	return "", false, errors.New("too many symbolic links")
}

// Write implements [io.Writer].
func (f *File) Write(p []byte) (n int, err error) {
	f.step(OpWrite, func() error {
		n, err = f.f.Write(p)
		return err
	})
	return n, f.err
}

// step runs one step, unless an earlier one has failed.
func (f *File) step(op Op, step func() error) {
	if f.err == nil {
		f.err = runStep(op, f.name, step)
	}
}

// Sync writes the content so far to the disk, which makes Commit quick. It fails if
// any Write did.
func (f *File) Sync() error {
	if f.temp != "" {
		f.step(OpSync, f.f.Sync)
	}
	return f.err
}

// Commit makes the file appear. It fails if any Write did.
func (f *File) Commit() error {
	defer f.Abort()
	direct := f.temp == ""
	f.syncAndRename()
	if !direct {
		dir, _ := filepath.Split(f.target)
		f.step(OpSyncDir, func() error { return syncDir(dir + ".") })
	}
	return f.err
}

// syncAndRename does all of Commit except syncing the folder.
func (f *File) syncAndRename() {
	if f.temp == "" {
		f.step(OpSync, f.f.Close)
		return
	}
	f.step(OpSync, f.flush)
	f.step(OpRename, f.rename)
}

func (f *File) flush() error {
	if err := f.f.Sync(); err != nil {
		return err
	}
	return f.f.Close()
}

func (f *File) rename() error {
	rename := renameNew
	if f.replace {
		rename = renameOver
	}
	err := rename(f.temp, f.target)
	if err == nil {
		f.temp = ""
	}
	return err
}

// Abort discards the file. After Commit it does nothing.
func (f *File) Abort() {
	_ = f.f.Close() // already closed, or its content no longer matters
	if f.temp != "" {
		_ = os.Remove(f.temp) // at worst a hidden file stays
		f.temp = ""
	}
	if f.err == nil {
		f.err = &Error{f.name, fs.ErrClosed}
	}
}
