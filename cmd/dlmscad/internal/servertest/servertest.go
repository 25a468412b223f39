// Package servertest runs a whole server on loopback, within a test's process.
package servertest

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/remote"
)

// A Server runs until its test ends.
type Server struct {
	Dir, URL string
	Roots    *x509.CertPool
	// PKI and Accounts are the server's folder, opened as a second process would.
	PKI      *ca.PKI
	Accounts *access.Table
	// Stop stops the server, and returns once it has.
	Stop func()

	t     testing.TB
	ahead atomic.Int64
	http  *http.Client

	mu  sync.Mutex
	log bytes.Buffer
}

// Check fails the test if there is an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Start serves the PKI in dir, such as one from [catest.Init].
func Start(t testing.TB, dir string, adjust ...func(*server.Options)) *Server {
	t.Helper()
	s := &Server{Dir: dir, t: t, Roots: x509.NewCertPool()}
	Check(t, config.Init(dir, config.InitOptions{Hosts: []string{"127.0.0.1", "localhost"}}))
	s.Roots.AppendCertsFromPEM(testenv.ReadFile(t, config.AnchorPath(dir)))
	settings, err := config.Load(dir)
	Check(t, err)
	opts := server.Options{Dir: dir, Config: settings, Now: s.Now, Timeouts: server.DefaultTimeouts, Log: slog.New(slog.NewJSONHandler(s, nil))}
	for _, f := range adjust {
		f(&opts)
	}
	running, err := server.New(t.Context(), opts)
	Check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	s.URL = "https://" + listener.Addr().String()

	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- running.Serve(ctx, listener) }()
	s.Stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
		if err := running.Close(); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(s.Stop)
	s.PKI = catest.Open(t, dir, ca.Options{Now: s.Now, Passphrase: opts.Passphrase})
	s.Accounts = access.NewTable(s.PKI.Store(), s.Now)
	s.http = s.HTTP()
	return s
}

// Now is the server's clock.
func (s *Server) Now() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())) }

// Advance puts the server's clock forward.
func (s *Server) Advance(d time.Duration) { s.ahead.Add(int64(d)) }

// Write receives the server's log output.
func (s *Server) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

// Log returns what the server has logged.
func (s *Server) Log() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

// Add adds an account, or replaces it, and returns its token.
func (s *Server) Add(account access.Account) string {
	s.t.Helper()
	token := access.NewToken(account.Name)
	Check(s.t, s.Accounts.Add(context.Background(), "test", account, token, true))
	return token
}

// Remote returns a client of the JSON API.
func (s *Server) Remote(token string) *remote.Client {
	s.t.Helper()
	client, err := remote.New(s.URL, remote.Options{Token: token, Roots: s.Roots})
	Check(s.t, err)
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// HTTP returns a client that trusts the server, and presents the client certificate, if any.
func (s *Server) HTTP(certificates ...tls.Certificate) *http.Client {
	settings := &tls.Config{RootCAs: s.Roots, Time: s.Now}
	if len(certificates) > 0 { // whichever CAs the server names
		settings.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificates[0], nil }
	}
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: settings}, Timeout: time.Minute}
	s.t.Cleanup(client.CloseIdleConnections)
	return client
}

// An Answer is a response, read whole.
type Answer struct {
	Status int
	Header http.Header
	Body   string
}

// Do sends a request, with pairs of a header's name and value.
func (s *Server) Do(method, path, body string, headers ...string) Answer {
	s.t.Helper()
	return s.DoWith(s.http, method, path, body, headers...)
}

// DoWith is Do with a client from [Server.HTTP].
func (s *Server) DoWith(client *http.Client, method, path, body string, headers ...string) Answer {
	s.t.Helper()
	request, err := http.NewRequest(method, s.URL+path, strings.NewReader(body))
	Check(s.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := client.Do(request)
	Check(s.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	Check(s.t, err)
	return Answer{response.StatusCode, response.Header, string(data)}
}

// Want fails the test unless the answer has the status, and each part in its body.
func (a Answer) Want(t testing.TB, status int, parts ...string) Answer {
	t.Helper()
	ok := a.Status == status
	for _, part := range parts {
		ok = ok && strings.Contains(a.Body, part)
	}
	if !ok {
		t.Fatalf("status %d, body %.2000s\nwant %d with %q", a.Status, a.Body, status, parts)
	}
	return a
}

// Eventually waits until a condition holds, and fails the test after a minute.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}
