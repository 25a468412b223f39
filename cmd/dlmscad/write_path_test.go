package main

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/api"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/est"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// A replica is the server's handlers without its background work, so that every
// round trip to the database belongs to a request.
type replica struct {
	*service.Service
	t          *testing.T
	mux        *http.ServeMux
	roundTrips *atomic.Int64
	location   string // of the store, without the relay
	meters     *int   // how many have been given a number
}

// twoReplicas share a new PKI. Each has one connection, on which a statement is
// prepared only once.
func twoReplicas(t *testing.T, database *pgtest.Server) (first, second *replica) {
	dir := catest.Init(t, keys.P256)
	location := database.NewURL()
	_, err := ca.Migrate(t.Context(), dir, location, ca.Options{})
	check(t, err)
	meters := 0
	open := func() *replica {
		relayed, roundTrips := database.CountRoundTrips(t, location+"&pool_max_conns=1")
		check(t, os.WriteFile(filepath.Join(dir, store.URLFileName), []byte(relayed+"\n"), 0o600))
		pki := catest.Open(t, dir, ca.Options{})
		r := &replica{t: t, mux: http.NewServeMux(), roundTrips: roundTrips, location: location, meters: &meters, Service: &service.Service{
			PKI: pki, Accounts: access.NewTable(pki.Store(), time.Now), Now: time.Now,
			Templates: map[string]*templates.Template{"meter-datasign": catest.Template(t, "meter-datasign")},
			Count:     func(access.Protocol, service.Event, int) {},
		}}
		api.Mount(r.mux, r.Service)
		est.Mount(r.mux, r.Service, nil, nil)
		return r
	}
	first = open()
	second = open()
	return first, second
}

// add adds or replaces an account. If token is empty, it makes a new one.
func (r *replica) add(account access.Account, token string) string {
	if token == "" {
		token = access.NewToken(account.Name)
	}
	check(r.t, r.Accounts.Add(r.t.Context(), "test", account, token, true))
	return token
}

func (r *replica) newMeter() ca.Request {
	*r.meters++
	return catest.Request(r.t, catest.Key(r.t, keys.P256), *r.meters, "meter-datasign")
}

func (r *replica) newRequest() wire.Request {
	return wire.Request{CSR: string(r.newMeter().CSR.PEM()), Template: "meter-datasign"}
}

func (r *replica) post(token, path, body string) servertest.Answer {
	request := httptest.NewRequestWithContext(r.t.Context(), http.MethodPost, path, strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer "+token)
	answer := httptest.NewRecorder()
	r.mux.ServeHTTP(answer, request)
	return servertest.Answer{Status: answer.Code, Body: answer.Body.String()}
}

func (r *replica) issue(token string, request wire.Request) servertest.Answer {
	body, err := json.Marshal(request)
	check(r.t, err)
	return r.post(token, wire.Base+"/certificates", string(body))
}

func (r *replica) enrol(token string) servertest.Answer {
	return r.post(token, "/.well-known/est/simpleenroll", base64.StdEncoding.EncodeToString(r.newMeter().CSR.Raw()))
}

// warmUp makes the replica cache the account and the CAs, and prepare its statements.
func (r *replica) warmUp(token string) {
	for range 3 {
		r.issue(token, r.newRequest()).Want(r.t, http.StatusCreated)
	}
}

func (r *replica) wantRoundTrips(want int64, what string, call func()) {
	r.t.Helper()
	before := r.roundTrips.Load()
	call()
	if got := r.roundTrips.Load() - before; got != want {
		r.t.Errorf("%s took %d round trips, want %d", what, got, want)
	}
}

func (r *replica) certificates() (count uint64) {
	check(r.t, r.PKI.Store().View(r.t.Context(), func(tx *store.Tx) error {
		count = tx.Head().Certificates
		return nil
	}))
	return count
}

func TestWritePath(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	for name, test := range map[string]func(t *testing.T, a, b *replica){
		"round trips": roundTrips, "groups": groups, "wasted signatures": wastedSignatures, "withdrawn token": withdrawnToken,
		"changed permissions": changedPermissions, "revoked CA": revokedCA, "rollover": rolloverElsewhere,
	} {
		t.Run(name, func(t *testing.T) {
			a, b := twoReplicas(t, database)
			test(t, a, b)
		})
	}
}

func roundTrips(t *testing.T, a, b *replica) {
	limited := station
	limited.CAs = []string{"sub"}
	token := b.add(limited, "")
	a.warmUp(token)
	issue := func(request wire.Request) func() {
		return func() { a.issue(token, request).Want(t, http.StatusCreated) }
	}
	a.wantRoundTrips(2, "a certificate", issue(a.newRequest()))
	a.wantRoundTrips(2, "EST", func() { a.enrol(token).Want(t, http.StatusOK) })

	b.warmUp(token)
	a.wantRoundTrips(2, "a certificate after another replica's", issue(a.newRequest()))

	pending := func(lot string) wire.Request {
		request := a.newRequest()
		request.Pending = true
		request.Lot = lot
		return request
	}
	issue(pending("first"))()
	a.wantRoundTrips(2, "a pending certificate in a new lot", issue(pending("second")))

	a.wantRoundTrips(2, "an empty reading transaction", func() { a.certificates() })
}

// groups has calls pile up behind another replica's transaction. The rows of one
// commit have the same xmin.
func groups(t *testing.T, a, b *replica) {
	token := b.add(station, "")
	for range 4 {
		a.warmUp(token)
	}
	earlier := a.certificates()
	before := a.roundTrips.Load()
	var running sync.WaitGroup
	answers := make([]servertest.Answer, 8)
	check(t, b.PKI.Store().Update(t.Context(), func(*store.Tx) error {
		for i := range answers {
			request := a.newRequest()
			running.Go(func() { answers[i] = a.issue(token, request) })
		}
		time.Sleep(100 * time.Millisecond)
		return nil
	}))
	running.Wait()
	for _, answer := range answers {
		answer.Want(t, http.StatusCreated)
	}
	took := a.roundTrips.Load() - before
	twoForEachCommit := fmt.Sprintf("SELECT 1 / (2 * count(DISTINCT xmin::text) = %d)::int FROM certificates WHERE id > %d", took, earlier)
	if err := pgtest.Exec(t.Context(), a.location, twoForEachCommit); err != nil {
		t.Errorf("%d round trips are not two for each commit: %v", took, err)
	}
}

// wastedSignatures knows by the round trips whether a retry was signed: reading first takes two more.
func wastedSignatures(t *testing.T, a, _ *replica) {
	token := a.add(station, "")
	request := a.newRequest()
	a.issue(token, request).Want(t, http.StatusCreated)
	retry := func() { a.issue(token, request).Want(t, http.StatusOK, `"existing":true`) }
	retry()
	a.wantRoundTrips(2, "the second retry", retry)
	a.wantRoundTrips(4, "the third retry", retry)
}

func withdrawnToken(t *testing.T, a, b *replica) {
	for name, call := range map[string]func(token string, earlier wire.Request) servertest.Answer{
		"new CSR":   func(token string, _ wire.Request) servertest.Answer { return a.issue(token, a.newRequest()) },
		"retry":     a.issue,
		"malformed": func(token string, _ wire.Request) servertest.Answer { return a.issue(token, wire.Request{}) },
		"EST":       func(token string, _ wire.Request) servertest.Answer { return a.enrol(token) },
	} {
		for _, withdraw := range []func(){
			func() { check(t, b.Accounts.Withdraw(t.Context(), "test", station.Name)) },
			func() { b.add(station, "") },
		} {
			token := b.add(station, "")
			earlier := a.newRequest()
			a.issue(token, earlier).Want(t, http.StatusCreated)
			before := a.certificates()
			withdraw()
			call(token, earlier).Want(t, http.StatusUnauthorized, "withdrawn")
			if a.certificates() != before {
				t.Errorf("%s: a certificate was recorded", name)
			}
		}
	}
}

func changedPermissions(t *testing.T, a, b *replica) {
	token := b.add(station, "")
	a.warmUp(token)
	prefix, err := systitle.ParsePrefix("414243")
	check(t, err)
	narrow := station
	narrow.TitlePrefixes = []systitle.Prefix{prefix}
	b.add(narrow, token)
	a.issue(token, a.newRequest()).Want(t, http.StatusForbidden, "its prefixes are")
	b.add(station, token)
	a.issue(token, a.newRequest()).Want(t, http.StatusCreated)
}

func revokedCA(t *testing.T, a, b *replica) {
	token := b.add(station, "")
	a.warmUp(token)
	chain, err := b.PKI.Chain(t.Context(), "sub")
	check(t, err)
	change := func(reason cert.Reason) {
		_, err := b.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: chain[0]}}, ca.RevokeOptions{Reason: reason})
		check(t, err)
	}
	change(cert.CertificateHold)
	a.issue(token, a.newRequest()).Want(t, http.StatusUnprocessableEntity, "on hold")
	change(cert.RemoveFromCRL)
	a.warmUp(token)
	change(cert.CACompromise)
	a.issue(token, a.newRequest()).Want(t, http.StatusUnprocessableEntity, "is revoked")
}

func rolloverElsewhere(t *testing.T, a, b *replica) {
	limited := station
	limited.CAs = []string{"sub"}
	token := b.add(limited, "")
	a.warmUp(token)
	rollover := ca.RolloverOptions{Successor: ca.NewCA{Name: "next", Key: ca.KeyOptions{NoPassphrase: true}}}
	_, err := b.PKI.Rollover(t.Context(), "sub", rollover)
	check(t, err)
	a.issue(token, a.newRequest()).Want(t, http.StatusCreated, `"ca":"next"`)
}
