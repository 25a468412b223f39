package server_test

import (
	"encoding/json"
	"net/http"
	"regexp"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

func fetchCRL(t *testing.T, s *servertest.Server, name string) *crl.List {
	t.Helper()
	list, err := crl.Parse([]byte(s.Do("GET", "/crl/"+name+".crl", "").Want(t, http.StatusOK).Body))
	check(t, err)
	return list
}

func TestCRLsFollowRevocationsAndTheClock(t *testing.T) {
	s := start(t)
	first := s.Do("GET", "/crl/sub.crl", "").Want(t, http.StatusOK)
	if h := first.Header; h.Get("Content-Type") != "application/pkix-crl" || h.Get("Cache-Control") != "public, max-age=60" {
		t.Error(h)
	}
	s.Do("GET", "/crl/sub.crl", "", "If-None-Match", first.Header.Get("ETag")).Want(t, http.StatusNotModified)

	// The revocation is made on the folder: the server is not told.
	c := newDevice(t).certify(t, s, "operator", ca.Request{}, "meter-tls")
	_, err := s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: c}}, ca.RevokeOptions{Reason: cert.KeyCompromise})
	check(t, err)
	servertest.Eventually(t, "the revocation", func() bool {
		_, listed := fetchCRL(t, s, "sub").Find(c.Serial())
		return listed
	})
	s.Do("GET", "/crl/sub.crl", "", "If-None-Match", first.Header.Get("ETag")).Want(t, http.StatusOK)

	before := fetchCRL(t, s, "sub")
	s.Advance(11 * 24 * time.Hour)
	servertest.Eventually(t, "the renewal", func() bool { return fetchCRL(t, s, "sub").NextUpdate().After(before.NextUpdate()) })
	if number, _ := fetchCRL(t, s, "sub").Number(); number.Int64() != 3 {
		t.Errorf("CRL number %v: lists were signed without need", number)
	}
}

func TestTheCertificateForHTTPSIsRenewed(t *testing.T) {
	s := start(t)
	s.Advance(400 * 24 * time.Hour)
	s.DoWith(s.HTTP(), "GET", "/readyz", "").Want(t, http.StatusOK, "ready")
}

func TestTheRootsCRLIsServedAndWatchedButNeverSigned(t *testing.T) {
	s := start(t)
	s.Do("GET", "/crl/root.crl", "").Want(t, http.StatusNotFound, "no CRL yet")
	s.Do("GET", "/healthz", "").Want(t, http.StatusOK, `"status":"warning"`, `CA \"root\" has no CRL`)
	_, err := s.PKI.SignCRL(t.Context(), ca.CRLOptions{CA: "root", Validity: 8 * 24 * time.Hour})
	check(t, err)
	fetchCRL(t, s, "root")
	s.Do("GET", "/healthz", "").Want(t, http.StatusOK, `"status":"ok"`)

	s.Advance(7 * 24 * time.Hour)
	s.Do("GET", "/healthz", "").Want(t, http.StatusOK, `"crl_age_seconds":604`, `the next CRL of CA \"root\" is due`)
	s.Do("GET", "/metrics", "").Want(t, http.StatusOK, `dlmscad_crl_age_seconds{ca="root"} 604`, "dlmscad_warnings 1", "dlmscad_store_up 1")
}

func TestCACertificatesArePublic(t *testing.T) {
	s := start(t)
	chain, err := s.PKI.Chain(t.Context(), "")
	check(t, err)
	s.Do("GET", "/ca/sub.pem", "").Want(t, http.StatusOK, string(chain[0].PEM()))
	s.Do("GET", "/ca/root.crt", "").Want(t, http.StatusOK, string(chain[1].Raw()))
	for _, path := range []string{"/ca/sub.key", "/ca/..%2Fkeys%2Fsub.pem", "/crl/sub.pem", "/crl/other.crl"} {
		s.Do("GET", path, "").Want(t, http.StatusNotFound, "no such file")
	}
}

func TestMetricsCountAndMayBePrivate(t *testing.T) {
	s := start(t, func(o *server.Options) { o.Config.PrivateMetrics = true })
	station := newCredentials(t, s, "line3", false).grant(t, everything("line3"))
	meter := newDevice(t)
	station.est("meter-tls", "simpleenroll", meter.csr).Want(t, http.StatusOK)
	station.est("meter-tls", "simpleenroll", meter.csr).Want(t, http.StatusOK)
	s.Do("GET", "/made/up", "")

	s.Do("GET", "/metrics", "").Want(t, http.StatusUnauthorized)
	s.Do("GET", "/metrics", "", "Authorization", "Bearer "+station.token).Want(t, http.StatusForbidden)
	reader := s.Add(access.Account{Name: "monitor", Permissions: []access.Permission{access.Read}})
	a := s.Do("GET", "/metrics", "", "Authorization", "Bearer "+reader).Want(t, http.StatusOK,
		`dlmscad_certificates_total{event="issued",way="est"} 1`, `dlmscad_certificates_total{event="existing",way="est"} 1`,
		`dlmscad_requests_total{route="POST /.well-known/est/{template}/simpleenroll",status="200"} 2`)
	if found := regexp.MustCompile(`made/up|line3|4D4D4D`).FindString(a.Body); found != "" {
		t.Errorf("a label holds %q", found)
	}

	// Counts are for those who may read all that is counted.
	for token, want := range map[string]int{station.token: 0, reader: 1} {
		var status wire.Status
		check(t, json.Unmarshal([]byte(s.Do("GET", "/api/v1/status", "", "Authorization", "Bearer "+token).Want(t, http.StatusOK).Body), &status))
		if sub := status.CAs[1]; sub.Certificates["valid"] != want || sub.CRL.Number != "1" {
			t.Errorf("%+v", sub)
		}
	}
}
