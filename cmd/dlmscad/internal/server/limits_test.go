package server_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

func TestBadInputGetsAClearRefusal(t *testing.T) {
	s := newScenario(t, everything("line3"))
	good := text(s.request(false))
	for _, c := range []struct {
		method, path, body string
		status             int
		reason             string
	}{
		{"POST", "/certificates", "", 400, "not the JSON"},
		{"POST", "/certificates", good + good, 400, "more data after"},
		{"POST", "/certificates", `{"csr":1}`, 400, `\"csr\" cannot be a JSON number`},
		{"POST", "/certificates", `{"templat":"meter-tls"}`, 400, `unknown field \"templat\"`},
		{"POST", "/certificates", `{"template":"meter-tls","csr":"hello"}`, 400, "csr: "},
		{"POST", "/certificates", `{"template":"meter-tls","title":"4D"}`, 400, "16"},
		{"POST", "/certificates", `{"template":"meter-tls","template_digest":"00"}`, 400, "differs from the client"},
		{"POST", "/certificates", strings.Repeat(" ", wire.MaxBody) + good, 413, "larger than 256 KiB"},
		{"POST", "/batch", `{"requests":[` + good + `],"dryrun":true}`, 400, `unknown field \"dryrun\"`},
		{"POST", "/batch", `{"requests":[` + good + `,{"replac":true}]}`, 400, "item 2"},
		{"POST", "/batch", `{"requests":[]}`, 400, `no \"requests\"`},
		{"POST", "/batch", `{"requests":[` + strings.Repeat("{},", wire.MaxBatch) + good + `]}`, 413, "at most 1000 requests"},
		{"POST", "/revocations", `{"targets":[{"serial":"01"}]}`, 400, `needs a \"reason\"`},
		{"POST", "/revocations", `{"targets":[{}],"reason":"superseded"}`, 400, "name either a serial"},
		{"POST", "/revocations", `{"targets":[{"serial":"01"}],"reason":"superseded"}`, 404, "no certificate with the serial 01"},
		{"POST", "/revocations", `{"targets":[` + strings.Repeat("{},", wire.MaxTargets) + `{}]}`, 413, "at most 10000 targets"},
		{"POST", "/confirmations", `{}`, 400, `needs a \"certificate\"`},
		{"GET", "/certificates?limit=1001", "", 400, "from 1 to 1000"},
		{"GET", "/certificates?staus=valid", "", 400, "unknown parameter"},
		{"GET", "/certificates?ca=%27%00%FF", "", 404, "there is no CA"},
		{"GET", "/certificates/xyz", "", 400, "serial"},
		{"DELETE", "/certificates", "", 405, "no-route"},
		{"GET", "/certificate", "", 404, "no-route"},
	} {
		s.s.Do(c.method, wire.Base+c.path, c.body, "Authorization", "Bearer "+s.token).Want(t, c.status, c.reason)
	}
	if n := changes(t, s.s); n != 2 {
		t.Errorf("the log has %d entries about certificates, and not just the CAs'", n)
	}
}

func TestFailedLoginsAreLimited(t *testing.T) {
	neighbour := newScenario(t, everything("line3"))
	s := neighbour.s
	stale := newCredentials(t, s, "line3", false)
	for range access.MaxFailures / 2 {
		stale.api("GET", "/chain", nil).Want(t, http.StatusUnauthorized)
		stale.stepSign(t, "meter-tls", neighbour.meter).Want(t, http.StatusUnauthorized)
	}
	for _, a := range []answer{stale.api("GET", "/chain", nil), stale.stepSign(t, "meter-tls", neighbour.meter), s.Do("POST", "/1.0/sign", "{}")} {
		if a.Want(t, http.StatusTooManyRequests, "too many failed logins"); a.Header.Get("Retry-After") != "60" || strings.Count(a.Body, "\n") != 1 {
			t.Error(a)
		}
	}

	// A station behind the same router can log in by every protocol, even for the first time.
	neighbour.api("GET", "/chain", nil).Want(t, http.StatusOK)
	neighbour.est("meter-tls", "simpleenroll", newDevice(t).csr).Want(t, http.StatusOK)
	neighbour.stepSign(t, "meter-tls", newDevice(t)).Want(t, http.StatusCreated)
	holding("meter-tls", "line3@api")(neighbour)
	renewByTLS(neighbour).Want(t, http.StatusCreated)

	s.Advance(access.FailureWindow + time.Second)
	stale.api("GET", "/chain", nil).Want(t, http.StatusUnauthorized)
	if strings.Contains(s.Log(), "dlmsca_") {
		t.Error("a token is in the log")
	}
	if !strings.Contains(s.Log(), `"claimed":"line3"`) {
		t.Error("the log does not say whose token is stale")
	}
}

func dial(s *servertest.Server) (*tls.Conn, error) {
	return tls.Dial("tcp", strings.TrimPrefix(s.URL, "https://"), &tls.Config{RootCAs: s.Roots})
}

func TestConnectionsAreLimited(t *testing.T) {
	for name, adjust := range map[string]func(*server.Options){
		"in all":       func(o *server.Options) { o.Config.MaxConnections = 1 },
		"from one end": func(o *server.Options) { o.Config.MaxConnectionsPerAddress = 1 },
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, adjust)
			first, err := dial(s)
			check(t, err)
			if _, err := dial(s); err == nil {
				t.Fatal("a second connection was accepted")
			}
			check(t, first.Close())
			servertest.Eventually(t, "the place to be free", func() bool {
				conn, err := dial(s)
				return err == nil && conn.Close() == nil
			})
		})
	}
}

// begin sends a request up to the first byte of its body, and waits until the
// server asks for that.
func begin(t *testing.T, s *servertest.Server, path string, length int) (*tls.Conn, *bufio.Reader) {
	conn, err := dial(s)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	fmt.Fprintf(conn, "POST /api/v1%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n"+
		"Content-Length: %d\r\nExpect: 100-continue\r\n\r\n", path, s.Add(everything("line3")), length)
	reader := bufio.NewReader(conn)
	wantStatus(t, reader, http.StatusContinue)
	return conn, reader
}

func wantStatus(t *testing.T, reader *bufio.Reader, status int) {
	t.Helper()
	response, err := http.ReadResponse(reader, nil)
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != status {
		t.Fatalf("status %d, want %d", response.StatusCode, status)
	}
}

func TestSlowClientsAreDisconnected(t *testing.T) {
	s := start(t, func(o *server.Options) { o.Timeouts.Header, o.Timeouts.Request = 3*time.Second, 3*time.Second })
	_, slowBody := begin(t, s, "/certificates", 100)
	slowHeader, err := dial(s)
	check(t, err)
	defer slowHeader.Close()
	fmt.Fprint(slowHeader, "GET /healthz HTTP/1.1\r\n")
	check(t, slowHeader.SetDeadline(time.Now().Add(time.Minute)))
	if rest, err := io.ReadAll(slowHeader); err != nil || len(rest) > 0 {
		t.Errorf("%q, %v", rest, err)
	}
	wantStatus(t, slowBody, http.StatusRequestTimeout)
}

func TestBatchesDoNotDelayARevocation(t *testing.T) {
	s := newScenario(t, everything("helpdesk"))
	certified(s)
	for range 16 { // every place
		begin(t, s.s, "/batch", 100)
	}
	s.api("POST", "/revocations", object{"targets": []object{{"serial": s.held.Serial()}}, "reason": "keyCompromise"}).Want(t, http.StatusOK, `"changed":true`)
}

func TestAWrongMethodOrTypeIsNamed(t *testing.T) {
	s := newScenario(t, everything("line3"))
	if a := s.api("DELETE", "/certificates", nil).Want(t, http.StatusMethodNotAllowed, "no-route"); a.Header.Get("Allow") != "POST, GET" {
		t.Error(a.Header)
	}
	s.api("POST", "/revocations", []int{}).Want(t, http.StatusBadRequest, "array where an object belongs")
	s.api("POST", "/revocations", object{"reason": 1}).Want(t, http.StatusBadRequest, `the body: \"reason\" cannot be a JSON number`)
}

func TestAStopLetsARunningRequestFinish(t *testing.T) {
	s := start(t)
	body := text(object{"csr": string(newDevice(t).csr.PEM()), "template": "meter-tls"})
	conn, reader := begin(t, s, "/certificates", len(body))
	go s.Stop()
	servertest.Eventually(t, "the port to close", func() bool {
		conn, err := dial(s)
		return err != nil || conn.Close() != nil
	})
	fmt.Fprint(conn, body)
	wantStatus(t, reader, http.StatusCreated)
}
