package ca_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

var (
	bareKey  = ca.KeyOptions{NoPassphrase: true}
	errPower = errors.New("the power is cut")
)

func certificateIn(t *testing.T, dir, name string) *cert.Certificate {
	t.Helper()
	found, err := cert.Decode(testenv.ReadFile(t, filepath.Join(dir, "certs", name+".pem")))
	storetest.Must(t, err)
	return found[0]
}

// wantWhole checks that a PKI has these CAs, each with its key and files.
func wantWhole(t *testing.T, dir, want string) {
	t.Helper()
	pki := catest.Open(t, dir, ca.Options{})
	defer pki.Close()
	list, err := pki.CAs(t.Context())
	storetest.Must(t, err)
	var got []string
	for _, c := range list {
		got = append(got, c.Name+":"+string(c.State))
		if c.Certificate != nil && certificateIn(t, dir, c.Name).Serial() != c.Certificate.Serial() {
			t.Errorf("the file of %s is out of date", c.Name)
		}
		if links, _ := filepath.Glob(filepath.Join(dir, "certs", c.Name+".by.*.pem")); len(links) != len(c.Links) {
			t.Errorf("%s has %d links, and the files %v", c.Name, len(c.Links), links)
		}
		if c.State == store.Active || c.State == store.Retired {
			storetest.Must(t, pki.OpenKey(t.Context(), c.Name))
		}
	}
	if storetest.Sound(t, pki.Store()); strings.Join(got, " ") != want {
		t.Errorf("the CAs are %v, want %s", got, want)
	}
}

// TestTheSameCallFinishesWhatACrashInterrupted cuts the power at each file that is
// renamed into place, and at each write to the store.
func TestTheSameCallFinishesWhatACrashInterrupted(t *testing.T) {
	ctx, founded := t.Context(), catest.Init(t, keys.P256)
	within := func(change func(*ca.PKI, string) error) func(string) error {
		return func(dir string) error {
			pki := catest.Open(t, dir, ca.Options{})
			defer pki.Close()
			return change(pki, dir)
		}
	}
	for _, c := range []struct {
		name, want string
		empty      bool
		call       func(dir string) error
	}{
		{"init", "root:active sub:active", true, func(dir string) error {
			_, err := ca.Init(ctx, dir, ca.InitOptions{Name: "Test", Key: ca.KeyOptions{NoPassphrase: true}})
			return err
		}},
		{"request", "factory:requested", true, func(dir string) error {
			_, err := ca.RequestCA(ctx, dir, ca.Options{}, ca.NewCA{Name: "factory", Key: bareKey})
			return err
		}},
		{"adopt", "old:active", true, func(dir string) error {
			_, err := ca.Adopt(ctx, dir, ca.Options{}, adoptionOf(t, founded, 3))
			return err
		}},
		{"add", "line:active root:active sub:active", false, within(func(pki *ca.PKI, _ string) error {
			_, err := pki.AddCA(ctx, "", ca.NewCA{Name: "line", Key: bareKey})
			return err
		})},
		{"rollover", "root:retired root-2:active sub:active", false, within(func(pki *ca.PKI, _ string) error {
			_, err := pki.Rollover(ctx, "root", ca.RolloverOptions{Successor: ca.NewCA{Key: bareKey}})
			return err
		})},
		{"renew", "root:active sub:active", false, within(func(pki *ca.PKI, dir string) error {
			_, err := pki.Renew(ctx, ca.Selector{Certificate: certificateIn(t, dir, "sub")}, ca.RenewOptions{})
			return err
		})},
	} {
		for _, fault := range []func(dir string, n int) (fired func() bool){interruptAtFile, interruptAtStore(t)} {
			for n := 1; ; n++ {
				dir := filepath.Join(t.TempDir(), "pki")
				if !c.empty {
					storetest.Must(t, os.CopyFS(dir, os.DirFS(founded)))
				}
				fired := fault(dir, n)
				first := c.call(dir)
				if !fired() {
					storetest.Must(t, first)
					break
				}
				if err := c.call(dir); err != nil && !strings.Contains(err.Error(), "already") {
					t.Fatalf("%s, step %d: after %v: %v", c.name, n, first, err)
				}
				wantWhole(t, dir, c.want)
			}
		}
	}
}

func interruptAtFile(_ string, n int) func() bool {
	restore := durable.SetFault(func(op durable.Op, _ string) error {
		if op == durable.OpRename {
			n--
		}
		if n <= 0 {
			return errPower
		}
		return nil
	})
	return func() bool { restore(); return n <= 0 }
}

// interruptAtStore lets the nth commit succeed, but not its caller learn of that.
func interruptAtStore(t *testing.T) func(string, int) func() bool {
	return func(dir string, n int) func() bool {
		storetest.Must(t, os.MkdirAll(dir, 0o755))
		faults := storetest.Inject(t, dir)
		faults.LoseAnswer(n, errPower)
		return faults.Disarm
	}
}

func TestOfTwoWhoAddOneNameTheWinnerKeepsItsKey(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	var all sync.WaitGroup
	errs := make([]error, 4)
	for i := range errs {
		pki := catest.Open(t, dir, ca.Options{})
		all.Go(func() { _, errs[i] = pki.AddCA(t.Context(), "", ca.NewCA{Name: "line", Key: bareKey}) })
	}
	if all.Wait(); strings.Count(fmt.Sprint(errs), `there is a CA "line" already`) != len(errs)-1 {
		t.Errorf("%v", errs)
	}
	wantWhole(t, dir, "line:active root:active sub:active")
}

func TestDepthEndsWhereValidationDoes(t *testing.T) {
	pki, parent := catest.New(t, keys.P256), "sub"
	for depth := 3; depth <= 9; depth++ {
		added, err := pki.AddCA(t.Context(), parent, ca.NewCA{Name: fmt.Sprint("d", depth), Key: bareKey})
		storetest.Must(t, err)
		parent = added.Name
	}
	_, err := pki.AddCA(t.Context(), parent, ca.NewCA{Name: "deep", Key: bareKey})
	testenv.WantError(t, err, "more than 9 CAs deep")
}

// A copy of the folder, with the root's key, lives offline.
func TestTheCRLOfOurOwnRootFromElsewhere(t *testing.T) {
	ctx, dir, safe := t.Context(), catest.Init(t, keys.P256), t.TempDir()
	storetest.Must(t, os.CopyFS(safe, os.DirFS(dir)))
	storetest.Must(t, os.Remove(filepath.Join(dir, "keys", "root.pem")))
	online, offline := catest.Open(t, dir, ca.Options{Online: true}), catest.Open(t, safe, ca.Options{})
	carry := func() (*ca.Result, error) {
		made, err := offline.SignCRL(ctx, ca.CRLOptions{CA: "root"})
		storetest.Must(t, err)
		return online.Import(ctx, "root", ca.ImportOptions{CRLs: []*crl.List{made.List}})
	}
	sub := []ca.Selector{{Certificate: certificateIn(t, dir, "sub")}}
	_, err := online.Revoke(ctx, sub, ca.RevokeOptions{Reason: cert.CertificateHold})
	storetest.Must(t, err)
	if r, err := carry(); err != nil || !r.CRLOutdated || !strings.Contains(fmt.Sprint(r.Warnings), "lacks what is revoked") {
		t.Fatalf("a list without our hold: %+v, %v", r, err)
	}
	_, err = offline.Revoke(ctx, sub, ca.RevokeOptions{Reason: cert.CACompromise})
	storetest.Must(t, err)
	if r, err := carry(); err != nil || r.CRLOutdated || r.CRL.Number != "2" {
		t.Fatalf("%+v, %v", r, err)
	}
	_, err = online.Issue(ctx, meter(t, 1))
	testenv.WantError(t, err, `CA "sub" is revoked (cACompromise)`)
	if newest, err := online.NewestCRL(ctx, "root"); err != nil || newest.List.Len() != 1 {
		t.Errorf("%v, %v", newest, err)
	}

	// Another PKI's root of the same name signs nothing for ours.
	forged, err := catest.New(t, keys.P256).SignCRL(ctx, ca.CRLOptions{CA: "root"})
	storetest.Must(t, err)
	_, err = online.Import(ctx, "root", ca.ImportOptions{CRLs: []*crl.List{forged.List}})
	testenv.WantError(t, err, "does not verify")
}
