package durable

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

func renameOver(from, to string) error { return move(from, to, windows.MOVEFILE_REPLACE_EXISTING) }

func renameNew(from, to string) error { return move(from, to, 0) }

// move retries for a second, because virus scanners and the indexer briefly
// hold every new file.
func move(from, to string, flags uint32) error {
	src, err := windows.UTF16PtrFromString(from)
	if err != nil {
		return err
	}
	dst, err := windows.UTF16PtrFromString(to)
	if err != nil {
		return err
	}
	for wait := time.Millisecond; ; wait *= 2 {
		err := windows.MoveFileEx(src, dst, flags|windows.MOVEFILE_WRITE_THROUGH)
		held := errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_ACCESS_DENIED)
		if !held || wait > time.Second {
			return err
		}
		time.Sleep(wait)
	}
}

// syncDir has nothing to do: Windows cannot sync a folder, and move writes through.
func syncDir(string) error { return nil }

// hold has nothing to do: Windows removes no file that is open.
func hold(*os.File) {}

func removeUnheld(path string) { _ = os.Remove(path) }
