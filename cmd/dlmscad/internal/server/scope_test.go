package server_test

import (
	"crypto/ecdsa"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func TestAnAccountLearnsNothingOfAnotherCAsCertificates(t *testing.T) {
	s := newScenario(t, everything("line3"))
	_, err := s.s.PKI.AddCA(t.Context(), "root", ca.NewCA{Name: "other", Key: ca.KeyOptions{NoPassphrase: true}})
	check(t, err)
	s.grant(t, issuer.from(everything("line3")))
	questions := func() []answer {
		return []answer{
			s.api("POST", "/lookup", ca.Selector{Title: &s.meter.title}),
			s.revoke(ca.Selector{Title: &s.meter.title}, cert.KeyCompromise),
			s.est("meter-tls", "simplereenroll", s.meter.csr),
		}
	}
	before := questions()
	s.held = s.meter.certify(t, s.s, "factory", ca.Request{CA: "sub"}, "meter-tls")
	for i, a := range questions() {
		if a.Want(t, http.StatusNotFound).Body != before[i].Body {
			t.Errorf("the certificate changes the answer from %s to %s", before[i].Body, a.Body)
		}
	}

	// A request for the same title or key must be refused, but names nothing.
	theirs := s.meter
	clone := newDevice(t)
	clone.csr = requestFor(t, theirs.key, clone.title)
	for _, s.meter = range []device{deviceFor(t, theirs.title), clone} {
		for _, a := range []answer{s.api("POST", "/certificates", s.request(false)), s.api("POST", "/certificates", s.request(true)), s.batch(false, true)} {
			if !strings.Contains(a.Body, "outside") || strings.Contains(a.Body, s.held.Serial().String()) || strings.Contains(a.Body, theirs.title.String()) {
				t.Errorf("status %d: %s", a.Status, a.Body)
			}
		}
	}
}

func TestANewAccountDoesNotInheritCertificatesByItsName(t *testing.T) {
	account := missingPermission(access.Replace).from(everything("line3"))
	s := newScenario(t, account)
	certified(s)
	unfinished := newDevice(t)
	unfinished.certify(t, s.s, "line3@api", ca.Request{Pending: true}, "meter-tls")

	s.grant(t, account) // a new token for the same account
	renewByTLS(s).Want(t, http.StatusCreated)

	check(t, s.s.Accounts.Withdraw(t.Context(), "test", "line3"))
	s.grant(t, account)
	s.refused(renewByTLS, http.StatusForbidden, "not issued to an account")
	s.meter = deviceFor(t, unfinished.title)
	s.api("POST", "/certificates", s.request(false)).Want(t, http.StatusForbidden, "may not replace")

	s.meter = newDevice(t)
	certified(s)
	renewByTLS(s).Want(t, http.StatusCreated)
}

func TestADryRunAndTheSameKeyOptionThroughTheAPI(t *testing.T) {
	s := newScenario(t, everything("line3"))
	certified(s)
	renewByTLS(s).Want(t, http.StatusCreated)
	client := s.s.Remote(s.token)
	for _, step := range []struct {
		opts          ca.RevokeOptions
		changes, left int
		want          string
	}{
		{ca.RevokeOptions{Reason: cert.KeyCompromise, SameKey: true, DryRun: true}, 2, 0, "valid valid"},
		{ca.RevokeOptions{Reason: cert.KeyCompromise}, 1, 1, "revoked valid"},
		{ca.RevokeOptions{Reason: cert.KeyCompromise, SameKey: true}, 2, 0, "revoked revoked"},
	} {
		changes, err := client.Revoke(t.Context(), []ca.Selector{{Certificate: s.held}}, step.opts)
		check(t, err)
		if len(changes) != step.changes || len(changes[0].LeftValid) != step.left {
			t.Errorf("%+v gives %+v", step.opts, changes)
		}
		s.wantStatuses(step.want)
	}
}

// A token that is sent without TLS must not work: the same request with TLS does.
func TestARevocationInPlainHTTPChangesNothing(t *testing.T) {
	s := newScenario(t, everything("line3"))
	certified(s)
	body := text(object{"targets": []object{{"serial": s.held.Serial()}}, "reason": "keyCompromise"})
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.s.URL, "https://"))
	check(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /api/v1/revocations HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s",
		s.token, len(body), body)
	_, _ = io.ReadAll(conn) // until the server closes or resets the connection
	s.wantStatuses("valid")

	s.s.Do("POST", "/api/v1/revocations", body, "Authorization", "Bearer "+s.token).Want(t, http.StatusOK)
	s.wantStatuses("revoked")
	if strings.Contains(s.s.Log(), s.token) {
		t.Error("the token is in the log")
	}
}

func requestFor(t *testing.T, private *ecdsa.PrivateKey, title systitle.Title) *csr.Request {
	key, err := keys.FromSigner(private)
	check(t, err)
	request, err := csr.New(key, title)
	check(t, err)
	return request
}
