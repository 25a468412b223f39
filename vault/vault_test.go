package vault

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

const passphrase = "correct horse battery"

func secret(text string) func(string) ([]byte, error) {
	return func(string) ([]byte, error) { return []byte(text), nil }
}

func title(n int) systitle.Title {
	return systitle.Title{'M', 'M', 'M', 0, 0, byte(n >> 16), byte(n >> 8), byte(n)}
}

func key(n int) []byte { return fmt.Appendf(nil, "secret key %05d", n) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newVault(t testing.TB) *Vault {
	t.Helper()
	v, err := Create(t.Context(), filepath.Join(t.TempDir(), "keys.vault"), Protection{Secret: []byte(passphrase)})
	must(t, err)
	t.Cleanup(func() { _ = v.Close() })
	return v
}

func reopen(t testing.TB, path string) *Vault {
	t.Helper()
	v, err := Open(t.Context(), path, secret(passphrase))
	must(t, err)
	t.Cleanup(func() { _ = v.Close() })
	return v
}

func get(t testing.TB, v *Vault, n int) *Meter {
	t.Helper()
	m, err := v.Meter(t.Context(), title(n))
	must(t, err)
	return m
}

func TestAChangeOfKeyLosesNoKey(t *testing.T) {
	ctx := t.Context()
	v := newVault(t)
	must(t, v.Add(ctx, title(1), "lot 7", dlms.Secrets{GUEK: key(1), Password: []byte("1234")}))
	must(t, v.Propose(ctx, title(1), GUEK, key(2)))
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	must(t, v.Propose(cancelled, title(1), GUEK, key(3), key(4)))

	other := reopen(t, v.Path())
	before := get(t, other, 1).Key(GUEK)
	if !bytes.Equal(before.Value, key(1)) || before.Origin != Initial || !reflect.DeepEqual(before.Candidates, [][]byte{key(3), key(4)}) {
		t.Fatalf("before the confirmation: %q from %s, candidates %q", before.Value, before.Origin, before.Candidates)
	}
	must(t, other.Confirm(ctx, title(1), GUEK, key(4)))
	must(t, v.Add(ctx, title(1), "", dlms.Secrets{GUEK: key(1)})) // as a rerun does

	m := get(t, v, 1)
	after := m.Key(GUEK)
	if m.Lot != "lot 7" || !reflect.DeepEqual(m.Secrets(), dlms.Secrets{GUEK: key(4), Password: []byte("1234")}) {
		t.Errorf("lot %q, guek %q", m.Lot, after.Value)
	}
	if after.Origin != Rekeyed || after.Candidates != nil || !after.Since.After(before.Since) || !reflect.DeepEqual(after.Earlier, [][]byte{key(2), key(1), key(3)}) {
		t.Errorf("origin %s, candidates %q, earlier %q", after.Origin, after.Candidates, after.Earlier)
	}

	file, err := os.ReadFile(v.Path())
	must(t, err)
	if bytes.Contains(file, []byte("secret key")) || bytes.Contains(file, []byte("lot 7")) {
		t.Error("the file holds plaintext")
	}
	if text := fmt.Sprintf("%v %+v %#v %s", m, m, m, m.Keys); bytes.Contains([]byte(text), []byte("secret key")) || bytes.Contains([]byte(text), []byte("115 101")) {
		t.Errorf("printing shows a key: %s", text)
	}
}

func TestTwoOpenVaultsAndManyGoroutinesShareAFile(t *testing.T) {
	first := newVault(t)
	vaults := []*Vault{first, reopen(t, first.Path())}
	var wg sync.WaitGroup
	for n := range 40 {
		for i, name := range []Name{GUEK, GAK} {
			wg.Go(func() {
				err := errors.Join(vaults[i].Propose(t.Context(), title(n), name, key(2*n+i)), vaults[i].Confirm(t.Context(), title(n), name, key(2*n+i)))
				if err != nil {
					t.Error(err)
				}
			})
		}
	}
	wg.Wait()
	n := 0
	for m, err := range first.Meters(t.Context(), "") {
		must(t, err)
		if m.Title != title(n) || !reflect.DeepEqual(m.Secrets(), dlms.Secrets{GUEK: key(2 * n), GAK: key(2*n + 1)}) {
			t.Errorf("meter %d is %v", n, m)
		}
		n++
	}
	if n != 40 {
		t.Errorf("%d meters", n)
	}
}

func TestWrongUseIsRefused(t *testing.T) {
	ctx := t.Context()
	v := newVault(t)
	_, err := v.Meter(ctx, title(1))
	if !errors.Is(err, ErrUnknownMeter) {
		t.Errorf("an unknown meter: %v", err)
	}
	testenv.WantError(t, v.Propose(ctx, title(1), GUEK, []byte("short")), "has 5 bytes")
	testenv.WantError(t, v.Confirm(ctx, title(1), "dedicated", key(1)), "unknown key name")
	testenv.WantError(t, v.Add(ctx, title(1), "a\nb", dlms.Secrets{}), "line break")
	_, err = Open(ctx, v.Path(), secret("wrong"))
	testenv.WantError(t, err, "wrong passphrase")
	_, err = Open(ctx, v.Path()+"2", secret(passphrase))
	testenv.WantError(t, err, "no such vault")
	_, err = Create(ctx, v.Path(), Protection{Secret: []byte("other")})
	testenv.WantError(t, err, "never overwrites")
}
