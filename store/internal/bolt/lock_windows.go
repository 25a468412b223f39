package bolt

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/windows"
)

const canRenameOpenFiles = false

// lastByte is the range that bbolt locks. Locks are mandatory here, so it
// lies beyond all content.
func lastByte() *windows.Overlapped {
	return &windows.Overlapped{Offset: math.MaxUint32, OffsetHigh: math.MaxUint32}
}

// tryLock takes the lock that bbolt takes, if it is free.
func tryLock(f *os.File, exclusive bool) (bool, error) {
	flags := uint32(windows.LOCKFILE_FAIL_IMMEDIATELY)
	if exclusive {
		flags |= windows.LOCKFILE_EXCLUSIVE_LOCK
	}
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, lastByte())
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

// unlock fails only where there is no lock to give up.
func unlock(f *os.File) { _ = windows.UnlockFileEx(windows.Handle(f.Fd()), 0, 1, 0, lastByte()) }

// handOver lets bbolt lock a file that tryLock has locked. Here a handle's
// own lock would be in its way, so another process may come between.
func handOver(f *os.File) { unlock(f) }

// shareOwner has nothing to do where files inherit their folder's rights.
func shareOwner(*os.File, os.FileInfo) {}
