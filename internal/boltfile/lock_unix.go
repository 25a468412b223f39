//go:build unix

package boltfile

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// TryLock takes the lock that bbolt takes, if it is free.
func TryLock(f *os.File, exclusive bool) (bool, error) {
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	err := unix.Flock(int(f.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EINTR) {
		return false, nil
	}
	return err == nil, err
}

// Unlock gives up a lock. It cannot fail for a file that is open.
func Unlock(f *os.File) { _ = unix.Flock(int(f.Fd()), unix.LOCK_UN) }

// ReleaseForBolt lets bbolt lock a file that TryLock has locked. Here a descriptor
// may take the lock that it holds again.
func ReleaseForBolt(*os.File) {}

// CopyOwner gives a new file the store's owner, so that a command run by root does
// not shut the server's account out. Only root can, and only root needs to.
func CopyOwner(f *os.File, store os.FileInfo) {
	if st, ok := store.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && st.Uid != 0 {
		_ = f.Chown(int(st.Uid), int(st.Gid))
	}
}
