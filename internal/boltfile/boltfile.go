// Package boltfile locks a bbolt file, and checks its pages before bbolt follows
// them. Stores and vaults use it. It reports damage as [storedriver.ErrDamaged].
package boltfile

import "os"

// IsAtPath is false for a file that was moved or replaced after it was opened.
func IsAtPath(f *os.File, path string) bool {
	opened, err1 := f.Stat()
	named, err2 := os.Stat(path)
	return err1 == nil && err2 == nil && os.SameFile(opened, named)
}
