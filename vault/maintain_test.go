package vault

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// fill imports the meters 0 to n-1.
func fill(t *testing.T, v *Vault, n int) {
	t.Helper()
	var meters []*Meter
	for i := range n {
		meters = append(meters, NewMeter(title(i), "lot", dlms.Secrets{GUEK: key(i)}))
	}
	_, err := v.Import(t.Context(), meters, ImportOptions{})
	must(t, err)
}

// countIntact fails the test if a meter has a wrong key.
func countIntact(t *testing.T, v *Vault) (int, error) {
	t.Helper()
	n := 0
	for m, err := range v.Meters(t.Context(), "") {
		if err != nil {
			return n, err
		}
		if i := int(m.Title[6])<<8 | int(m.Title[7]); !bytes.Equal(m.Key(GUEK).Value, key(i)) {
			t.Fatalf("meter %v has a wrong key", m.Title)
		}
		n++
	}
	return n, nil
}

func TestBackupAndNewPassphrase(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	const meters = metersPerPage + 1
	v := newVault(t)
	fill(t, v, meters)
	backup := v.Path() + ".backup"
	_, err := v.Backup(ctx, backup, BackupOptions{})
	must(t, err)
	_, err = v.Backup(ctx, backup, BackupOptions{})
	testenv.WantError(t, err, "never overwrites")

	next := Protection{Secret: []byte("new")}
	testenv.WantError(t, reopen(t, v.Path()).Protect(ctx, next), "another process has the vault open")
	must(t, v.Protect(ctx, next))
	_, err = Open(ctx, v.Path(), secret(passphrase))
	testenv.WantError(t, err, "wrong passphrase")
	changed, err := Open(ctx, v.Path(), secret("new"))
	must(t, err)
	defer changed.Close()
	old := reopen(t, backup)
	for _, each := range []*Vault{changed, old} {
		if n, err := countIntact(t, each); n != meters || err != nil {
			t.Errorf("%s: %d meters, %v", each.Path(), n, err)
		}
	}
	_, err = (&Vault{path: changed.path, header: changed.header, sealer: old.sealer}).Check(ctx)
	if !errors.Is(err, ErrDamaged) {
		t.Errorf("the old data key still opens the vault: %v", err)
	}

	must(t, os.Rename(backup, v.Path()))
	testenv.WantError(t, changed.Propose(ctx, title(1), GUEK, key(0)), "replaced after it was opened")
}

func TestMovedAndLostRecordsAreFound(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	v := newVault(t)
	fill(t, v, 4)
	db, err := bbolt.Open(v.Path(), 0o600, nil)
	must(t, err)
	must(t, db.Update(func(btx *bbolt.Tx) error {
		bucket := btx.Bucket(metersBucket)
		titleOf := func(n int) []byte { return new(title(n))[:] }
		return errors.Join(bucket.Put(titleOf(1), bytes.Clone(bucket.Get(titleOf(0)))), bucket.Delete(titleOf(3)))
	}))
	must(t, db.Close())

	_, err = v.Meter(ctx, title(1))
	testenv.WantError(t, err, "4D4D4D0000000001 was altered, or belongs to another meter")
	report, err := v.Check(ctx)
	must(t, err)
	testenv.WantError(t, errors.Join(report.Problems...), "4D4D4D0000000001", "holds 3 meters, but should hold 4")
	rescued := v.Path() + ".rescued"
	_, err = v.Backup(ctx, rescued, BackupOptions{})
	testenv.WantError(t, err, "damaged")
	_, err = v.Backup(ctx, rescued, BackupOptions{SkipDamaged: true})
	must(t, err)
	if n, err := countIntact(t, reopen(t, rescued)); n != 2 || err != nil {
		t.Errorf("%d meters were rescued: %v", n, err)
	}
}

func TestADamagedFileNeverGivesAWrongOrShorterAnswer(t *testing.T) {
	t.Parallel()
	const meters = 300
	v := newVault(t)
	fill(t, v, meters)
	good := testenv.ReadFile(t, v.Path())
	random := rand.New(rand.NewPCG(1, 2))
	noticed := 0
	for range 300 {
		bad := bytes.Clone(good)
		offset := random.IntN(10)*pageSize + random.IntN(1<<random.IntN(15)) // often in a page's header
		bad[offset] ^= 1 << random.IntN(8)
		must(t, os.WriteFile(v.Path(), bad, 0o600))
		n, err := countIntact(t, v)
		if err != nil {
			noticed++
		} else if n != meters {
			t.Fatalf("byte %d: %d meters, and no error", offset, n)
		}
	}
	if noticed == 0 {
		t.Error("no damage was noticed")
	}
	must(t, os.WriteFile(v.Path(), good[:3*pageSize], 0o600))
	_, err := v.Check(t.Context())
	testenv.WantError(t, err, "the vault is damaged", "truncated")
}

// TestFormat1 opens a file that must stay readable for ever.
func TestFormat1(t *testing.T) {
	t.Parallel()
	packed, err := gzip.NewReader(bytes.NewReader(testenv.ReadFile(t, "testdata/format1.vault.gz")))
	must(t, err)
	data, err := io.ReadAll(packed)
	must(t, err)
	path := filepath.Join(t.TempDir(), "old.vault")
	must(t, os.WriteFile(path, data, 0o600))
	v, err := Open(t.Context(), path, secret("seven purple meters in a wall"))
	must(t, err)
	defer v.Close()
	m := get(t, v, 0xBC614E)
	guek := m.Key(GUEK)
	got := []string{m.Lot, m.Supplier.Name, fmt.Sprintf("%X", guek.Value), string(guek.Origin), guek.Since.Format("15:04:05.000")}
	want := []string{"2026-07", "CN=Acme Metering Root CA", "FDC690EEC1B9D1D7693CA75D2270BDAE", "shipped", "19:55:57.132"}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %q", got)
	}
	must(t, v.Confirm(t.Context(), m.Title, GUEK, key(1)))
}
