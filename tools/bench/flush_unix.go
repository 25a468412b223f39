//go:build unix

package main

import "golang.org/x/sys/unix"

// flushDisk writes out what earlier steps left in the page cache, so that no
// contender's syncs pay for another's files.
func flushDisk() {
	unix.Sync() //nolint:errcheck,nolintlint // only some systems return an error, and none sets it
}
