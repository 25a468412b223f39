package durable

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/internal/osfile"
)

const (
	// inUseFile is held by the process that owns a scratch folder.
	inUseFile = ".in-use"
	// scratchGrace protects a new folder whose owner does not hold inUseFile yet.
	scratchGrace = time.Minute
)

// A Scratch is a temporary folder that only its owner can open. It may hold keys.
type Scratch struct {
	Path  string
	inUse *os.File
}

// NewScratch creates a scratch folder beside target, so that a file can be renamed
// from it to target. It first removes the scratch folders that killed processes left
// there. Follow it with "defer s.Remove()".
func NewScratch(target string) (*Scratch, error) {
	dir := filepath.Dir(target)
	s := &Scratch{Path: filepath.Join(dir, tempPrefix+rand.Text()[:12]+tempSuffix)}
	if err := osfile.CheckName(target); err != nil {
		return nil, &Error{target, err}
	}
	sweepScratch(dir)
	if err := runStep(OpMkdir, target, s.create); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Scratch) create() (err error) {
	if err := osfile.MkdirPrivate(s.Path); err != nil {
		return err
	}
	s.inUse, err = osfile.CreateNew(filepath.Join(s.Path, inUseFile), 0o600)
	if err != nil {
		removeTree(s.Path)
		return err
	}
	markInUse(s.inUse)
	return nil
}

// Remove removes the folder. If that fails, the next [NewScratch] there does it.
func (s *Scratch) Remove() {
	_ = s.inUse.Close() // it has no content
	removeTree(s.Path)
}

func sweepScratch(dir string) {
	entries, _ := os.ReadDir(dir) // a write-only folder cannot be listed
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), tempPrefix) || !strings.HasSuffix(entry.Name(), tempSuffix) {
			continue
		}
		info, err := entry.Info()
		if err != nil || time.Since(info.ModTime()) < scratchGrace {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		removeIfUnused(filepath.Join(path, inUseFile))
		if _, err := os.Lstat(filepath.Join(path, inUseFile)); errors.Is(err, fs.ErrNotExist) {
			removeTree(path)
		}
	}
}

// removeTree removes all that it can of a folder, and waits for a virus scanner.
// It falls back on removing file by file, because os.RemoveAll needs a call that
// Wine lacks. It follows no symbolic link.
func removeTree(dir string) {
	if os.RemoveAll(dir) == nil {
		return
	}
	var paths []string
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		paths = append(paths, path)
		return nil
	})
	_ = osfile.Change(func() error {
		var errs []error
		for _, path := range slices.Backward(paths) {
			if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
				errs = append(errs, err)
			}
		}
		return errors.Join(errs...)
	})
}
