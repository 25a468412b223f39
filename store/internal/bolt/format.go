package bolt

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The buckets that are not tables. The format's bucket and key never change.
var (
	formatBucket = []byte("dlmsca")
	formatKey    = []byte("format")
	indexBucket  = []byte("index")
)

func bucketNames(format int) [][]byte {
	names := [][]byte{formatBucket, indexBucket}
	for _, t := range storedriver.TablesOf(format) {
		names = append(names, []byte(t.Name))
	}
	return names
}

// checkFormat runs when a file is opened.
func checkFormat(btx *bbolt.Tx) error {
	b := btx.Bucket(formatBucket)
	if b == nil {
		return storedriver.Damaged("the file is a bbolt database, but not a dlmsca store")
	}
	row := storedriver.Row(b.Get(formatKey))
	if !row.Intact() || row.ID() == 0 {
		return storedriver.Damaged("its format version is unreadable")
	}
	if row.ID() > storedriver.Format {
		return fmt.Errorf("%w: it has format %d, and this program reads up to %d", storedriver.ErrTooNew, row.ID(), storedriver.Format)
	}
	for _, name := range bucketNames(int(row.ID())) {
		if btx.Bucket(name) == nil {
			return storedriver.Damaged("its table %s is missing", name)
		}
	}
	return nil
}

func (t *tx) Format() int {
	return int(storedriver.Row(t.bolt.Bucket(formatBucket).Get(formatKey)).ID())
}

// writeFormat makes the missing buckets of the current format, and writes its number.
func (t *tx) writeFormat() error {
	for _, name := range bucketNames(storedriver.Format) {
		if _, err := t.bolt.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	return t.bolt.Bucket(formatBucket).Put(formatKey, storedriver.Fields{}.Int(storedriver.Format).Seal())
}

// Upgrade first copies the file, as a way back to the release that wrote it.
func (t *tx) Upgrade() (err error) {
	defer t.startCall().finishCall(&err)
	path := fmt.Sprintf("%s.format%d", t.path, t.Format())
	if err := t.saveCopy(path); err != nil {
		return hint.With(fmt.Errorf("cannot copy the store before its upgrade to format %d: %w", storedriver.Format, err),
			"the store is unchanged; its folder must be writable, and have room for a copy")
	}
	return t.writeFormat()
}

// saveCopy copies the last commit. Nothing else can write to the file meanwhile.
func (t *tx) saveCopy(path string) error {
	info, err := t.handle.locked.Stat()
	if err != nil {
		return err
	}
	// An interrupted upgrade may have left a whole copy, or a part of one.
	durable.Sweep(filepath.Dir(path))
	if t.isCopy(path) {
		return nil
	}
	if _, err := os.Lstat(path); err == nil {
		if _, err := durable.MoveAside(path); err != nil {
			return err
		}
	}
	copied, err := durable.CreateNew(path, info.Mode().Perm())
	if err != nil {
		return err
	}
	defer copied.Abort()
	if _, err := io.Copy(copied, io.NewSectionReader(t.handle.locked, 0, t.bolt.Size())); err != nil {
		return err
	}
	return copied.Commit()
}

// isCopy reports whether the file at path has the bytes of the last commit.
func (t *tx) isCopy(path string) bool {
	other, err := os.Open(path)
	if err != nil {
		return false
	}
	defer other.Close()
	theirs := sha256.New()
	if _, err := io.Copy(theirs, other); err != nil {
		return false
	}
	ours := sha256.New()
	_, err = io.Copy(ours, io.NewSectionReader(t.handle.locked, 0, t.bolt.Size()))
	return err == nil && bytes.Equal(ours.Sum(nil), theirs.Sum(nil))
}
