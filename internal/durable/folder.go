package durable

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"
)

// parallelSyncs is how many files wait for the disk together. A journalling
// file system serves them with one commit.
const parallelSyncs = 32

// ReplaceAll is like [Replace] for many files in one folder, keyed by name. It is
// much faster, because it syncs the files in parallel and the folder once.
func ReplaceAll(dir string, files map[string][]byte, perm fs.FileMode) error {
	var g errgroup.Group
	g.SetLimit(parallelSyncs)
	for name, data := range files {
		g.Go(func() error {
			path := filepath.Join(dir, name)
			f, err := Create(path, perm)
			if err != nil {
				return err
			}
			defer f.Abort()
			_, _ = f.Write(data) // f keeps the error
			if f.target != path {
				return f.Commit() // a link into another folder
			}
			f.syncAndRename()
			return f.err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return SyncDir(dir)
}

// Sweep removes the temporary files that killed processes left in a folder.
// What it cannot remove does no harm, so it reports nothing.
func Sweep(dir string) {
	d, err := os.Open(dir)
	if err != nil {
		return
	}
	defer d.Close()
	for err == nil {
		var entries []fs.DirEntry
		entries, err = d.ReadDir(1024)
		for _, e := range entries {
			if e.Type().IsRegular() && strings.HasPrefix(e.Name(), tempPrefix) && strings.HasSuffix(e.Name(), tempSuffix) {
				removeIfUnused(filepath.Join(dir, e.Name()))
			}
		}
	}
}
