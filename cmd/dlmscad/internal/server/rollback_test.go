package server_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/store"
)

func TestAStoreThatGoesBackWhileServing(t *testing.T) {
	s := start(t)
	token := s.Add(everything("line3"))
	stolen := newDevice(t).certify(t, s, "line3@api", ca.Request{}, "meter-tls")
	standby := filepath.Join(t.TempDir(), store.FileName)
	check(t, s.PKI.Store().CopyTo(t.Context(), standby))

	check(t, s.Accounts.Withdraw(t.Context(), "admin", "line3"))
	_, err := s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: stolen}}, ca.RevokeOptions{Reason: cert.KeyCompromise})
	check(t, err)
	servertest.Eventually(t, "the revocation", func() bool { return fetchCRL(t, s, "sub").Len() == 1 })
	before, _ := fetchCRL(t, s, "sub").Number()

	location := filepath.Join(s.Dir, store.FileName)
	_, err = store.SetAside(t.Context(), location, store.Options{})
	check(t, errors.Join(err, os.Rename(standby, location)))
	servertest.Eventually(t, "the next CRL", func() bool {
		list := fetchCRL(t, s, "sub")
		number, _ := list.Number()
		if number.Cmp(before) < 0 || list.Len() != 1 {
			t.Fatalf("CRL %v with %d entries is served after CRL %v", number, list.Len(), before)
		}
		return number.Cmp(before) > 0
	})
	s.Do("GET", "/api/v1/status", "", "Authorization", "Bearer "+token).Want(t, http.StatusUnauthorized, "withdrawn")
	if !strings.Contains(s.Log(), `"level":"WARN","msg":"the store has gone back in time`) {
		t.Errorf("no warning in the log: %s", s.Log())
	}
}

func TestRenewalsByMutualTLSAfterASalvage(t *testing.T) {
	s := start(t)
	s.Add(everything("line3"))
	s.Add(everything("reused"))
	backup := filepath.Join(t.TempDir(), "backup.zip")
	_, err := s.PKI.Backup(t.Context(), backup, ca.BackupOptions{})
	check(t, err)
	certified := func(actor string) *http.Client {
		d := newDevice(t)
		return s.HTTP(d.inTLS(d.certify(t, s, actor, ca.Request{}, "meter-tls")))
	}
	ofLine3 := certified("line3@api")
	ofWithdrawn := certified("reused@api")
	check(t, s.Accounts.Withdraw(t.Context(), "admin", "reused"))
	s.Add(everything("reused"))
	ofNew := certified("reused@api")
	fetchCRL(t, s, "sub") // the server has seen all of that, and must not undo the salvage

	_, err = ca.Restore(t.Context(), s.Dir, backup, ca.RestoreOptions{Salvage: true})
	check(t, err)
	s.DoWith(ofLine3, "POST", "/renew", "").Want(t, http.StatusCreated)
	s.DoWith(ofWithdrawn, "POST", "/renew", "").Want(t, http.StatusForbidden, "not issued to an account")
	s.DoWith(ofNew, "POST", "/renew", "").Want(t, http.StatusCreated)
}

func TestACRLFromTheFutureIsReplaced(t *testing.T) {
	const jump = 365 * 24 * time.Hour
	s := start(t)
	isFuture := func() bool { return time.Until(fetchCRL(t, s, "sub").ThisUpdate()) > time.Hour }
	s.Advance(jump)
	servertest.Eventually(t, "a CRL by the wrong clock", isFuture)
	s.Advance(-jump)
	servertest.Eventually(t, "a CRL by the right clock", func() bool { return !isFuture() })
	servertest.Eventually(t, "the warning", func() bool { return strings.Contains(s.Log(), "the previous CRL of CA") })
}
