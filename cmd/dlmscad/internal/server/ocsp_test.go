package server_test

import (
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

func withOCSP(o *server.Options) {
	o.Config.OCSP = true
	o.Config.HTTPListen = "127.0.0.1:0"
}

// plainURL waits until the server has logged the address of http_listen.
func plainURL(t *testing.T, s *servertest.Server) string {
	address := regexp.MustCompile(`"http_address":"(127\.0\.0\.1:\d+)"`)
	servertest.Eventually(t, "the plain address", func() bool { return address.MatchString(s.Log()) })
	return "http://" + address.FindStringSubmatch(s.Log())[1]
}

// An ocspClient is openssl ocsp, with the files of one PKI and one meter.
type ocspClient struct {
	*testenv.Tool
	t     *testing.T
	meter *cert.Certificate
	url   string
}

func newOCSPClient(t *testing.T, s *servertest.Server, suite keys.Suite) *ocspClient {
	c := &ocspClient{Tool: testenv.OpenSSL(t), t: t, url: plainURL(t, s) + "/ocsp"}
	request := catest.Request(t, catest.Key(t, suite), 1, "meter-datasign")
	var err error
	request.Template, err = templates.Parse("custom", []byte("extends: meter-datasign\nocsp_url: "+c.url))
	check(t, err)
	c.meter = catest.Issue(t, s.PKI, request).Certificate
	c.Write("meter.pem", c.meter.PEM())
	for _, name := range []string{"root.pem", "sub.pem"} {
		c.Write(name, testenv.ReadFile(t, filepath.Join(s.Dir, "certs", name)))
	}
	c.Write("chain.pem", append(c.Read("sub.pem"), c.Read("root.pem")...))
	return c
}

// want runs openssl ocsp, which must verify the response and its nonce.
func (c *ocspClient) want(args string, parts ...string) {
	c.t.Helper()
	out := c.RunBoth(strings.Fields("ocsp -CAfile chain.pem -no_explicit -issuer sub.pem " + args)...)
	testenv.WantError(c.t, errors.New(out), append(parts, "Response verify OK")...)
	if strings.Contains(out, "WARNING") {
		c.t.Error(out)
	}
}

func TestOCSPWithOpenSSL(t *testing.T) {
	for suite, digests := range map[keys.Suite][]string{
		keys.P256: {"-sha256"}, keys.P384: {"-sha384", "-sha512"}, keys.GOST: {"-md_gost12_256", "-md_gost12_512"},
	} {
		t.Run(suite.String(), func(t *testing.T) {
			t.Parallel()
			s := servertest.Start(t, catest.Init(t, suite), withOCSP)
			c := newOCSPClient(t, s, suite)
			if got := strings.TrimSpace(string(c.Run("x509", "-in", "meter.pem", "-noout", "-ocsp_uri"))); got != c.url {
				t.Fatalf("the certificate names the responder %q", got)
			}
			ask := "-cert meter.pem -url " + c.url
			c.want(ask+" -serial 0x1234 -serial -5", "meter.pem: good", "0x1234: unknown", "-5: unknown")
			for _, digest := range digests {
				c.want(digest+" "+ask, "meter.pem: good")
			}
			since := time.Date(2020, 2, 3, 0, 0, 0, 0, time.UTC)
			_, err := s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: c.meter}}, ca.RevokeOptions{Reason: cert.KeyCompromise, InvalidSince: since})
			check(t, err)
			c.want(ask+" -resp_text", "meter.pem: revoked", "Reason: keyCompromise", "Invalidity Date", "Feb  3 00:00:00 2020", "OCSP Nonce", "OCSP No Check")
			s.Do("GET", "/metrics", "").Want(t, http.StatusOK, `dlmscad_ocsp_responses_total{result="unknown"} 2`,
				`dlmscad_ocsp_responses_total{result="revoked"} 1`, `dlmscad_ocsp_expiry_timestamp_seconds{ca="sub"} 1`)
		})
	}
}

// The unsigned responses of RFC 6960 4.2.1.
const (
	ocspMalformed    = "\x30\x03\x0a\x01\x01"
	ocspTryLater     = "\x30\x03\x0a\x01\x03"
	ocspUnauthorized = "\x30\x03\x0a\x01\x06"
)

func TestOCSPOverHTTP(t *testing.T) {
	s := start(t, withOCSP)
	c := newOCSPClient(t, s, keys.P256)
	// This serial puts many slashes in a row into the base64.
	const ask = "-no_nonce -cert meter.pem -serial 0x7FFFFFFFFFFFFFFFFFFBEFBEFBEFBE"
	c.Run(strings.Fields("ocsp -issuer sub.pem -reqout request.der " + ask)...)
	request := c.Read("request.der")
	encoded := base64.StdEncoding.EncodeToString(request)
	before := changes(t, s)
	for _, path := range []string{url.QueryEscape(encoded), encoded, "/" + encoded, base64.RawURLEncoding.EncodeToString(request)} {
		got := s.Do("GET", "/ocsp/"+path, "").Want(t, http.StatusOK)
		if got.Header.Get("Content-Type") != "application/ocsp-response" || got.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("headers %v", got.Header)
		}
		c.Write("response.der", []byte(got.Body))
		c.want("-respin response.der "+ask, "meter.pem: good", "BE: unknown")
	}
	s.Do("POST", "/ocsp/", string(request)).Want(t, http.StatusOK, "OCSP responder")

	s.Do("GET", "/ocsp/not*base64", "").Want(t, http.StatusOK, ocspMalformed)
	s.Do("POST", "/ocsp", string(request[:20])).Want(t, http.StatusOK, ocspMalformed)
	s.Do("POST", "/ocsp", string(request)+strings.Repeat("x", ca.MaxOCSPRequest)).Want(t, http.StatusOK, ocspMalformed)
	c.Run("ocsp", "-issuer", "root.pem", "-cert", "sub.pem", "-reqout", "root.der")
	s.Do("POST", "/ocsp", string(c.Read("root.der"))).Want(t, http.StatusOK, ocspUnauthorized)
	if changes(t, s) != before {
		t.Error("the requests have changed the store")
	}

	location := filepath.Join(s.Dir, store.FileName)
	aside, err := store.SetAside(t.Context(), location, store.Options{})
	check(t, err)
	s.Do("POST", "/ocsp", string(request)).Want(t, http.StatusOK, ocspTryLater)
	check(t, os.Rename(aside, location))
	s.Do("POST", "/ocsp", string(request)).Want(t, http.StatusOK, "OCSP responder")

	s.Advance(25 * time.Hour)
	servertest.Eventually(t, "the renewal", func() bool { return strings.Count(s.Log(), "issued an OCSP responder's certificate") == 2 })
}

func TestPlainHTTPServesOnlyWhatIsPublic(t *testing.T) {
	s := start(t, withOCSP, func(o *server.Options) { o.Config.OCSP = false })
	base := plainURL(t, s)
	for path, want := range map[string]int{
		"/crl/sub.crl": 200, "/ca/sub.crt": 200, "/ocsp/MAA=": 404,
		"/api/v1/status": 404, "/console/": 404, "/metrics": 404, "/healthz": 404, "/.well-known/est/cacerts": 404,
	} {
		response, err := s.HTTP().Get(base + path)
		check(t, err)
		_, err = io.Copy(io.Discard, response.Body)
		check(t, errors.Join(err, response.Body.Close()))
		if response.StatusCode != want {
			t.Errorf("%s: status %d, want %d", path, response.StatusCode, want)
		}
	}
}

func TestAllMonitorsAgreeOnExpiringCertificates(t *testing.T) {
	s := start(t, withOCSP)
	request := catest.Request(t, catest.Key(t, keys.P256), 1, "client-tls")
	var err error
	request.Template, err = templates.Parse("shift", []byte("extends: client-tls\nvalidity: 8h"))
	check(t, err)
	catest.Issue(t, s.PKI, request)
	s.Advance(7 * time.Hour)
	m := newMonitor(t, s)
	m.await("/metrics", "dlmscad_expiring_certificates 1")
	m.await("/healthz", "are not renewed: 1")
	m.await("/console/", "are not renewed: 1", "dlmsca renew --due")
}
