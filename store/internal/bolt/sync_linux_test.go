package bolt

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// Linux accepts writes to /dev/null but refuses to sync it. So a transaction
// whose descriptor points there fails only if it really asks for a sync.
func TestEveryWritingTransactionIsSynced(t *testing.T) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer null.Close()
	put := func(db storedriver.Tx) error { return db.(*tx).bolt.Bucket(indexBucket).Put([]byte("k"), []byte("v")) }
	unchanged := func(storedriver.Tx) error { return storedriver.ErrUnchanged }

	for name, fn := range map[string]func(storedriver.Tx) error{"a change": put, "no change": unchanged} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "store.db")
			if err := (driver{}).Create(t.Context(), path, time.Minute, put); err != nil {
				t.Fatal(err)
			}
			f := newFile(path, time.Minute)
			defer f.Close()
			for range 3 { // frees pages, so that the file need not grow below
				if err := f.Transact(t.Context(), true, put); err != nil {
					t.Fatal(err)
				}
			}
			err := f.Transact(t.Context(), true, func(db storedriver.Tx) error {
				turn := db.(*tx).handle
				if turn.db.NoGrowSync {
					t.Error("the file grows without a sync")
				}
				if err := syscall.Dup3(int(null.Fd()), int(turn.locked.Fd()), syscall.O_CLOEXEC); err != nil {
					t.Fatal(err)
				}
				return fn(db)
			})
			if !errors.Is(err, syscall.EINVAL) {
				t.Errorf("the transaction returned %v, want the error of the sync", err)
			}
		})
	}
}
