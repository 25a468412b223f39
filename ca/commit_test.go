package ca_test

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func TestACSRNeedsProofOfPossession(t *testing.T) {
	pki := catest.New(t, keys.P256)
	request := meter(t, 1)
	// The CSR keeps its signature but names another meter.
	forged := bytes.Replace(request.CSR.Raw(), []byte(catest.Title(1).String()), []byte(catest.Title(2).String()), 1)
	request.CSR = must(csr.Parse(forged))
	refused(t, pki, request, ca.BadRequest, "signature")
	if got := outcomes(t, pki, []ca.Request{request, meter(t, 3)}, ca.StreamOptions{}); got != "bad-request new" {
		t.Errorf("a stream gave %s", got)
	}
}

func TestAStreamAnswersACallerWhoWaitsForEachOutcome(t *testing.T) {
	pki := catest.New(t, keys.P256)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	answered := make(chan struct{}, 1)
	waiting := []ca.Request{meter(t, 1), meter(t, 2), meter(t, 3)}
	requests := func(yield func(ca.Request) bool) {
		for _, request := range waiting {
			if !yield(request) {
				return
			}
			select {
			case <-answered:
			case <-ctx.Done():
				return
			}
		}
	}
	for _, err := range pki.IssueEach(ctx, requests, ca.StreamOptions{}) {
		storetest.Must(t, err)
		answered <- struct{}{}
	}
	wantStatuses(t, pki, "[valid valid valid]")
}

func TestParallelRenewalsKeepToTheDailyLimit(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	first := ca.Selector{Serial: catest.Issue(t, pki, meter(t, 1)).Serial}
	limit := ca.RenewOptions{MaxPerDay: 4}
	errs := make([]error, 30)
	var running sync.WaitGroup
	for i := range errs {
		running.Go(func() { _, errs[i] = pki.Renew(t.Context(), first, limit) })
	}
	running.Wait()
	for _, err := range errs {
		if err != nil {
			wantRefusal(t, err, ca.Forbidden, "4 certificates within a day")
		}
	}
	wantStatuses(t, pki, "[valid valid valid valid]")
	_, err := catest.Open(t, dir, later(25*time.Hour)).Renew(t.Context(), first, limit)
	storetest.Must(t, err)
}

func TestAUselessPendingCertificateIsNotConfirmed(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(t *testing.T, dir string, pki *ca.PKI, request ca.Request) *ca.PKI
		cause ca.Cause
		text  string
	}{
		"expired": {cause: ca.BadRequest, text: "before it was confirmed",
			spoil: func(t *testing.T, dir string, _ *ca.PKI, _ ca.Request) *ca.PKI {
				return catest.Open(t, dir, later(48*time.Hour))
			}},
		"CA revoked": {cause: ca.CannotIssue, text: `CA "sub" is revoked`,
			spoil: func(t *testing.T, _ string, pki *ca.PKI, _ ca.Request) *ca.PKI {
				mustRevoke(t, pki, must(pki.Chain(t.Context(), "sub"))[0].Serial(), cert.CACompromise)
				return pki
			}},
		"key compromised": {cause: ca.IsRevoked, text: "has the same key as",
			spoil: func(t *testing.T, _ string, pki *ca.PKI, request ca.Request) *ca.PKI {
				request.Template = catest.Template(t, "meter-datasign")
				mustRevoke(t, pki, catest.Issue(t, pki, request).Serial, cert.KeyCompromise)
				return pki
			}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := catest.Init(t, keys.P256)
			pki := catest.Open(t, dir, ca.Options{})
			predecessor := catest.Issue(t, pki, meter(t, 1))
			request := meter(t, 1)
			request.Template = customTemplate(t, "profile: datasign\nvalidity: 1d\n")
			request.Replace = true
			request.Pending = true
			pending := catest.Issue(t, pki, request)

			pki = c.spoil(t, dir, pki, request)
			_, err := pki.Confirm(t.Context(), pending.Certificate)
			wantRefusal(t, err, c.cause, c.text)
			if r := must(pki.Find(t.Context(), ca.Selector{Serial: predecessor.Serial}))[0]; r.Status != ca.Valid {
				t.Errorf("the predecessor is %s", r.Status)
			}
		})
	}
}

// initEncrypted creates a PKI whose Sub-CA "slow" has an encrypted key.
func initEncrypted(t *testing.T) string {
	dir := catest.Init(t, keys.P256)
	_, err := catest.Open(t, dir, ca.Options{}).AddCA(t.Context(), "", ca.NewCA{Name: "slow", Key: ca.KeyOptions{Passphrase: givePassphrase}})
	storetest.Must(t, err)
	return dir
}

func givePassphrase(string) ([]byte, error) { return []byte("correct horse battery"), nil }

func TestASlowKeyDelaysOnlyItsOwnCA(t *testing.T) {
	asked, answer := make(chan struct{}), make(chan struct{})
	pki := catest.Open(t, initEncrypted(t), ca.Options{Passphrase: func(key string) ([]byte, error) {
		close(asked)
		<-answer
		return givePassphrase(key)
	}})
	slow, other := meter(t, 1), meter(t, 2)
	slow.CA = "slow"
	other.CA = "sub"

	ctx, cancel := context.WithCancel(t.Context())
	gaveUp := make(chan error)
	go func() {
		_, err := pki.Issue(ctx, slow)
		gaveUp <- err
	}()
	<-asked
	catest.Issue(t, pki, other)
	cancel()
	if err := <-gaveUp; !errors.Is(err, context.Canceled) {
		t.Errorf("the waiting call ended with %v", err)
	}
	close(answer)
	catest.Issue(t, pki, slow) // A second prompt would panic on the closed channel.
}

func TestNoKeyIsOpenedInsideATransaction(t *testing.T) {
	dir := initEncrypted(t)
	old := meter(t, 1)
	old.CA = "sub"
	catest.Issue(t, catest.Open(t, dir, ca.Options{}), old)

	var pki *ca.PKI
	pki = catest.Open(t, dir, ca.Options{Wait: 2 * time.Second, Passphrase: func(key string) ([]byte, error) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		if err := pki.Store().Update(ctx, func(*store.Tx) error { return nil }); err != nil {
			t.Errorf("the store was locked during the prompt for %s: %v", filepath.Base(key), err)
		}
		return givePassphrase(key)
	}})
	// The guard refuses while the request is prepared, so that no key is opened
	// then, and agrees in the transaction.
	var asked atomic.Bool
	ctx := ca.WithGuard(t.Context(), func(ca.Withdrawal) *ca.Refusal {
		if asked.Swap(true) {
			return nil
		}
		return &ca.Refusal{Cause: ca.Forbidden, Err: errors.New("not yet")}
	})
	request := meter(t, 1)
	request.CA = "slow"
	request.Replace = true
	_, err := pki.Issue(ctx, request)
	storetest.Must(t, err)
	wantStatuses(t, pki, "[revoked valid]")
}
