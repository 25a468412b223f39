package durable

import (
	"os"

	"golang.org/x/sys/windows"

	"github.com/dlmsca/dlmsca/internal/osfile"
)

func renameOver(from, to string) error { return move(from, to, windows.MOVEFILE_REPLACE_EXISTING) }

func renameNew(from, to string) error { return move(from, to, 0) }

func move(from, to string, flags uint32) error {
	src, err := windows.UTF16PtrFromString(from)
	if err != nil {
		return err
	}
	dst, err := windows.UTF16PtrFromString(to)
	if err != nil {
		return err
	}
	return osfile.Change(func() error { return windows.MoveFileEx(src, dst, flags|windows.MOVEFILE_WRITE_THROUGH) })
}

// syncDir has nothing to do: Windows cannot sync a folder, and move writes through.
func syncDir(string) error { return nil }

// markInUse has nothing to do: Windows removes no file that is open.
func markInUse(*os.File) {}

func removeIfUnused(path string) { _ = os.Remove(path) }
