//go:build !windows

package osfile

import "os"

// CheckName refuses a path at which Windows cannot make a file or a folder.
func CheckName(string) error { return nil }

// CheckReplaceable refuses a file that Windows would not let another replace.
func CheckReplaceable(string) error { return nil }

// Change runs a step that renames or removes files. On Windows it waits for
// programs that have them open.
func Change(step func() error) error { return step() }

// Open opens an existing file. On Windows it waits for a program that has the
// file open exclusively.
func Open(path string, flag int) (*os.File, error) { return os.OpenFile(path, flag, 0) }

// OpenMovable is [Open] for a file that will be renamed while it is open.
func OpenMovable(path string, flag int) (*os.File, error) { return Open(path, flag) }
