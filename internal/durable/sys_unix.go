//go:build unix

package durable

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func renameOver(from, to string) error { return os.Rename(from, to) }

// renameNew renames without overwriting, by the best means that the file
// system has.
func renameNew(from, to string) error {
	if err := renameExclusive(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := os.Link(from, to); err == nil {
		return os.Remove(from)
	} else if errors.Is(err, fs.ErrExist) {
		return err
	}
	return renameReserved(from, to)
}

// renameReserved is for folders, and for file systems without hard links. It
// first reserves the name with an empty file or folder. A crash may leave that
// behind, but nothing is ever overwritten.
func renameReserved(from, to string) error {
	info, err := os.Lstat(from)
	if err != nil {
		return err
	}
	if info.IsDir() {
		err = os.Mkdir(to, 0o700)
	} else {
		var f *os.File
		f, err = os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err == nil {
			err = f.Close()
		}
	}
	if err != nil {
		return err
	}
	if err = syscall.Rename(from, to); err != nil { // os.Rename refuses a folder as its target
		_ = os.Remove(to) // our own reservation
	}
	return err
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if errors.Is(err, fs.ErrPermission) { // the folder is writable, but not readable
		return nil
	} else if err != nil {
		return err
	}
	defer d.Close()
	err = d.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) { // some network file systems
		return nil
	}
	return err
}

// markInUse marks a temporary file as in use until it is closed or the process dies.
// Where locks do not work, removeIfUnused cannot lock the file either, and leaves it.
func markInUse(f *os.File) { _ = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

func removeIfUnused(path string) {
	f, err := os.Open(path)
	if err != nil {
		return
	}
	defer f.Close()
	if unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil {
		_ = os.Remove(path)
	}
}
