package boltfile

import (
	"os"
	"path/filepath"
	"testing"
)

func TestNobodyComesBetweenTheCheckAndBolt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store.db")
	open := func() *os.File {
		f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = f.Close() })
		return f
	}
	want := func(f *os.File, free bool) {
		t.Helper()
		if got, err := TryLock(f, true); got != free || err != nil {
			t.Fatalf("got the lock: %v, %v", got, err)
		}
	}
	ours, theirs := open(), open()
	want(ours, true)
	ReleaseForBolt(ours)
	want(theirs, false)
	Unlock(ours)
	want(theirs, true)
}
