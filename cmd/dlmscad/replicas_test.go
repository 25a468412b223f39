package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/remote"
	"github.com/dlmsca/dlmsca/store"
)

var (
	check   = servertest.Check
	station = access.Account{Name: "line3", Permissions: []access.Permission{access.Issue, access.Revoke}, Templates: []string{"meter-datasign"}}
)

func onPostgreSQL(t *testing.T) (*pgtest.Server, string) {
	t.Parallel()
	database, dir := pgtest.Start(t), catest.Init(t, keys.P256)
	_, err := ca.Migrate(t.Context(), dir, database.NewURL(), ca.Options{})
	check(t, err)
	return database, dir
}

func TestServiceResumesWhenTheDatabaseIsBack(t *testing.T) {
	database, dir := onPostgreSQL(t)
	s := servertest.Start(t, dir, func(o *server.Options) { o.Timeouts.Store = time.Second })
	token := s.Add(station)
	client, request := s.Remote(token), catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign")

	database.Stop()
	if issued, err := client.Issue(t.Context(), request); issued != nil || !errors.Is(err, remote.ErrUnavailable) {
		t.Fatalf("%v, %v", issued, err)
	}
	for _, path := range []string{"/api/v1/certificates", "/.well-known/est/simpleenroll"} {
		s.Do("POST", path, "{}", "Authorization", "Bearer "+token).Want(t, http.StatusServiceUnavailable, "cannot reach its store")
	}
	s.Do("GET", "/readyz", "").Want(t, http.StatusServiceUnavailable, "the store does not answer")
	s.Do("GET", "/healthz", "").Want(t, http.StatusOK, `"store_up":false`)
	s.Do("GET", "/crl/sub.crl", "").Want(t, http.StatusOK)

	database.Start()
	servertest.Eventually(t, "a certificate", func() bool {
		_, err := client.Issue(t.Context(), request)
		return err == nil
	})
}

// A race is two replicas, each with a folder of its own, and what they have answered.
type race struct {
	*testing.T
	replicas [2]atomic.Pointer[process]
	roots    *x509.CertPool
	token    string
	answers  atomic.Int32

	mu      sync.Mutex
	serials map[int]cert.Serial // by request
	crls    map[int64]string    // by number
}

// retry repeats a call through one replica until it is answered.
func (r *race) retry(replica int, call func(*remote.Client) error) {
	for r.Context().Err() == nil {
		client, err := remote.New(r.replicas[replica].Load().url, remote.Options{Token: r.token, Roots: r.roots})
		if err == nil {
			err = errors.Join(call(client), client.Close())
		}
		if !errors.Is(err, remote.ErrUnavailable) {
			if err != nil && r.Context().Err() == nil {
				r.Errorf("replica %d: %v", replica, err)
			}
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (r *race) issue(replica, n int, request ca.Request) {
	r.retry(replica, func(client *remote.Client) error {
		issued, err := client.Issue(r.Context(), request)
		if err != nil {
			return err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if other, ok := r.serials[n]; ok && other != issued.Serial {
			r.Errorf("request %d got %v and %v", n, other, issued.Serial)
		}
		r.serials[n] = issued.Serial
		return nil
	})
	r.answers.Add(1)
}

// fetchCRL notes the list that a replica serves, and returns its entries.
func (r *race) fetchCRL(replica int) int {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: r.roots}, DisableKeepAlives: true}}
	response, err := client.Get(r.replicas[replica].Load().url + "/crl/sub.crl")
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	der, _ := io.ReadAll(response.Body)
	list, err := crl.Parse(der)
	if err != nil {
		return 0
	}
	number, _ := list.Number()
	r.mu.Lock()
	defer r.mu.Unlock()
	if other, ok := r.crls[number.Int64()]; ok && other != string(der) {
		r.Errorf("two CRLs have the number %v", number)
	}
	r.crls[number.Int64()] = string(der)
	return list.Len()
}

func TestReplicasRaceThroughAKillAndARestartOfTheDatabase(t *testing.T) {
	const requests, clients, revokeEvery = 240, 4, 6
	database, dir := onPostgreSQL(t)
	check(t, config.Init(dir, config.InitOptions{Hosts: []string{"127.0.0.1"}}))
	second := filepath.Join(t.TempDir(), "pki")
	check(t, os.CopyFS(second, os.DirFS(dir)))
	pki := catest.Open(t, dir, ca.Options{})
	r := &race{T: t, roots: x509.NewCertPool(), token: access.NewToken(station.Name), serials: map[int]cert.Serial{}, crls: map[int64]string{}}
	r.roots.AppendCertsFromPEM(testenv.ReadFile(t, config.AnchorPath(dir)))
	check(t, access.NewTable(pki.Store(), time.Now).Add(t.Context(), "test", station, r.token, false))
	r.replicas[0].Store(startProcess(t, "--dir", dir))
	r.replicas[1].Store(startProcess(t, "--dir", second))

	work := make([]ca.Request, requests)
	for n := range work {
		work[n] = catest.Request(t, catest.Key(t, keys.P256), n, "meter-datasign")
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for client := range clients {
		running.Go(func() {
			for n := client; n < requests; n += clients {
				var both sync.WaitGroup
				for replica := range r.replicas {
					both.Go(func() { r.issue(replica, n, work[n]) })
				}
				if both.Wait(); n%revokeEvery == 0 { // which sets both replicas signing
					r.retry(n/revokeEvery%2, func(client *remote.Client) error {
						_, err := client.Revoke(t.Context(), []ca.Selector{{Title: new(catest.Title(n))}}, ca.RevokeOptions{Reason: cert.Superseded})
						return err
					})
					r.fetchCRL(0)
					r.fetchCRL(1)
				}
			}
		})
	}
	reach := func(share int32) {
		servertest.Eventually(t, "answers", func() bool { return r.answers.Load() >= 2*requests*share/100 })
	}
	reach(20)
	r.replicas[1].Load().kill()
	r.replicas[1].Store(startProcess(t, "--dir", second))
	reach(45)
	database.Restart()
	running.Wait()
	servertest.Eventually(t, "every revocation in both CRLs", func() bool {
		return r.fetchCRL(0) == requests/revokeEvery && r.fetchCRL(1) == requests/revokeEvery
	})
	r.checkStore(pki, requests)
}

func (r *race) checkStore(pki *ca.PKI, requests int) {
	ctx := context.Background()
	if summary := storetest.Sound(r, pki.Store()); int(summary.Certificates) != requests+2 || len(r.serials) != requests {
		r.Errorf("%d requests, %d answered, and %d certificates with the two CAs'", requests, len(r.serials), summary.Certificates)
	}
	for n, serial := range r.serials {
		if records, err := pki.Find(ctx, ca.Selector{Title: new(catest.Title(n))}); err != nil || len(records) != 1 || records[0].Serial != serial {
			r.Errorf("request %d got %v, and the store has %v (%v)", n, serial, records, err)
		}
	}
	signed := int64(0)
	check(r, pki.Store().EachEntry(ctx, store.LogQuery{}, func(e *store.Entry) error {
		if e.Action == store.ActionCRL {
			signed++
		}
		return nil
	}))
	newest, err := pki.NewestCRL(ctx, "sub")
	check(r, err)
	if number, _ := newest.List.Number(); number.Cmp(big.NewInt(signed)) < 0 || len(r.crls) < 2 {
		r.Errorf("%d CRLs were signed and %d seen, and the last has the number %v", signed, len(r.crls), number)
	}
	r.Logf("%d CRLs were signed and %d seen", signed, len(r.crls))
}
