package server_test

import (
	"fmt"
	"html"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/keys"
	_ "github.com/dlmsca/dlmsca/store/postgres"
)

// A monitor looks at everything that reports a server's health.
type monitor struct {
	t       *testing.T
	s       *servertest.Server
	token   string
	browser *http.Client
}

// newMonitor logs in to the console, which needs a store that takes writes.
func newMonitor(t *testing.T, s *servertest.Server) *monitor {
	m := &monitor{t: t, s: s, browser: s.HTTP()}
	m.token = s.Add(access.Account{Name: "monitor", Permissions: []access.Permission{access.Read}})
	jar, err := cookiejar.New(nil)
	check(t, err)
	m.browser.Jar = jar
	form := url.Values{"name": {"monitor"}, "token": {m.token}}.Encode()
	s.DoWith(m.browser, "POST", "/console/login", form, "Content-Type", "application/x-www-form-urlencoded").Want(t, http.StatusOK)
	return m
}

// await waits until a path's body holds all the parts.
func (m *monitor) await(path string, parts ...string) {
	m.t.Helper()
	servertest.Eventually(m.t, fmt.Sprintf("%q in %s", parts, path), func() bool {
		body := m.s.DoWith(m.browser, "GET", path, "").Body
		body = strings.ReplaceAll(html.UnescapeString(body), `\"`, `"`)
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(body, part) })
	})
}

func (m *monitor) wantReady() {
	m.t.Helper()
	servertest.Eventually(m.t, "/readyz", func() bool { return m.s.Do("GET", "/readyz", "").Status == http.StatusOK })
	m.await("/healthz", `"ready":true`)
	m.await("/metrics", "dlmscad_ready 1", `dlmscad_ca_can_issue{ca="sub"} 1`)
}

// wantNotReady checks that the endpoints, the console and the engine of another
// process, as in ca status, all report one problem.
func (m *monitor) wantNotReady(kind ca.ProblemKind, message string) {
	m.t.Helper()
	m.await("/healthz", `"ready":false`, `"status":"warning"`, message)
	m.s.Do("GET", "/readyz", "").Want(m.t, http.StatusServiceUnavailable, "not ready")
	m.await("/metrics", "dlmscad_ready 0")
	m.await("/console/", message[1:]) // the console capitalises it

	pki := catest.Open(m.t, m.s.Dir, ca.Options{Now: m.s.Now, Wait: time.Second})
	defer pki.Close()
	servertest.Eventually(m.t, "the problem "+string(kind), func() bool {
		if pki.Probe(m.t.Context()) != nil {
			return false
		}
		health, err := pki.Health(m.t.Context(), ca.HealthOptions{})
		return err == nil && slices.ContainsFunc(health.Problems, func(p ca.Problem) bool { return p.Kind == kind })
	})
}

func TestHealthShowsAnExpiredCA(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	longAgo := time.Now().AddDate(-41, 0, 0) // a Sub-CA lasts 40 years
	_, err := ca.Init(t.Context(), dir, ca.InitOptions{
		Name: "Test", Key: ca.KeyOptions{NoPassphrase: true}, Now: func() time.Time { return longAgo },
	})
	check(t, err)
	m := newMonitor(t, servertest.Start(t, dir))
	m.wantNotReady(ca.CAExpiry, `CA "sub" expired on`)
	m.await("/metrics", `dlmscad_ca_can_issue{ca="sub"} 0`)
}

func TestHealthShowsARevokedCA(t *testing.T) {
	s := start(t)
	m := newMonitor(t, s)
	m.wantReady()
	chain, err := s.PKI.Chain(t.Context(), "sub")
	check(t, err)
	_, err = s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: chain[0]}}, ca.RevokeOptions{Reason: cert.CACompromise})
	check(t, err)
	m.wantNotReady(ca.CARevoked, `CA "sub" or one above it is revoked`)
}

func TestHealthShowsADatabaseThatTakesNoWrites(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	dir := catest.Init(t, keys.P256)
	_, err := ca.Migrate(t.Context(), dir, database.NewURL(), ca.Options{})
	check(t, err)
	s := servertest.Start(t, dir, func(o *server.Options) { o.Timeouts.Store = time.Second })
	m := newMonitor(t, s)
	m.wantReady()

	restore := database.LoseStandby()
	m.wantNotReady(ca.StoreUnwritable, "the store takes no writes")
	servertest.Eventually(t, "the fault in the log", func() bool { return strings.Contains(s.Log(), "the store takes no writes") })
	restore()
	m.wantReady()

	database.Set("default_transaction_read_only", "on")
	m.wantNotReady(ca.StoreUnwritable, "the store takes no writes")
	database.Set("default_transaction_read_only", "off")
	m.wantReady()
}
