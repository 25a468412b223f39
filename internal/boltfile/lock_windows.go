package boltfile

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/windows"
)

// Locks are mandatory here, so these lie beyond all content. A handle cannot
// take a lock twice, and must let go of bbolt's byte before bbolt takes it. The
// byte before it keeps other processes out meanwhile: what one of them wrote
// then would invalidate the pages that were just checked.
const (
	boltByte = math.MaxUint32
	ownByte  = boltByte - 1
)

func at(offset uint32) *windows.Overlapped {
	return &windows.Overlapped{Offset: offset, OffsetHigh: math.MaxUint32}
}

// TryLock takes our lock and the one that bbolt takes, if both are free.
func TryLock(f *os.File, exclusive bool) (bool, error) {
	flags := uint32(windows.LOCKFILE_FAIL_IMMEDIATELY)
	if exclusive {
		flags |= windows.LOCKFILE_EXCLUSIVE_LOCK
	}
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, at(ownByte))
	if err == nil {
		if err = windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, at(boltByte)); err != nil {
			release(f, ownByte)
		}
	}
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

// release fails only where there is no lock to give up.
func release(f *os.File, offset uint32) {
	_ = windows.UnlockFileEx(windows.Handle(f.Fd()), 0, 1, 0, at(offset))
}

// Unlock gives up both locks.
func Unlock(f *os.File) {
	release(f, boltByte)
	release(f, ownByte)
}

// ReleaseForBolt lets bbolt lock a file that TryLock has locked. Only a program other
// than dlmsca can come between.
func ReleaseForBolt(f *os.File) { release(f, boltByte) }

// CopyOwner has nothing to do where files inherit their folder's permissions.
func CopyOwner(*os.File, os.FileInfo) {}
