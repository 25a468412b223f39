package store_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

// downgrade turns a store file without lots or notes into one of format 1.
func downgrade(t testing.TB, path string) {
	db, err := bbolt.Open(path, 0o600, nil)
	storetest.Must(t, err)
	storetest.Must(t, db.Update(func(tx *bbolt.Tx) error {
		return errors.Join(
			tx.DeleteBucket([]byte(storedriver.SearchChunks.Name)),
			tx.DeleteBucket([]byte(storedriver.SearchStates.Name)),
			tx.Bucket([]byte("dlmsca")).Put([]byte("format"), storedriver.Fields{}.Int(1).Seal()))
	}))
	storetest.Must(t, db.Close())
}

func TestAnUpgradeKeepsTheOldFile(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	before := storetest.Sound(t, s)
	storetest.Must(t, s.Close())
	downgrade(t, path)
	original, err := os.ReadFile(path)
	storetest.Must(t, err)

	s = storetest.Open(t, path, store.Options{})
	storetest.Sound(t, s)
	if _, err := os.Stat(path + ".format1"); err == nil {
		t.Fatal("reading began an upgrade")
	}
	storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error { return storetest.Add(tx, storetest.Record(1)) }))
	kept, err := os.ReadFile(path + ".format1")
	storetest.Must(t, err)
	if !bytes.HasPrefix(original, kept) {
		t.Error("the copy differs from the old file")
	}
	if got := storetest.Sound(t, storetest.Open(t, path+".format1", store.Options{})); got != before {
		t.Errorf("the copy holds %v, want %v", got, before)
	}
}

func TestAnUpgradeSurvivesBeingKilled(t *testing.T) {
	original := newPath(t)
	s := storetest.Found(t, original)
	storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error { return storetest.Add(tx, storetest.Records(0, 1500)...) }))
	before := storetest.Sound(t, s)
	storetest.Must(t, s.Close())
	downgrade(t, original)

	// Each kill comes later than the one before, until the upgrade has finished.
	random := rand.New(rand.NewPCG(5, 6))
	for delay := time.Duration(0); ; delay += time.Duration(random.Int64N(int64(2*time.Millisecond + delay))) {
		upgrader := startChild(t, "upgrade", original)
		if line := upgrader.line(); line != "starting" {
			t.Fatal(line)
		}
		time.Sleep(delay)
		_ = upgrader.Process.Kill() // fails if it has finished
		finished := upgrader.line() == "upgraded"
		_ = upgrader.Wait() // reports the kill
		s := storetest.Open(t, original, store.Options{})
		if got := storetest.Sound(t, s); got != before {
			t.Fatalf("after a kill at %v the store holds %v, want %v", delay, got, before)
		}
		storetest.Must(t, s.Close())
		if finished {
			break
		}
	}
	if files, _ := os.ReadDir(filepath.Dir(original)); len(files) != 3 {
		t.Errorf("want the store, its lock and one copy, got %v", files)
	}
}
