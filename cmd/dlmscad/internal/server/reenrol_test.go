package server_test

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/csr"
)

func (s *scenario) reenrolByCertificate(label string, request *csr.Request) answer {
	client := s.s.HTTP(s.meter.inTLS(s.held))
	return s.s.DoWith(client, "POST", "/.well-known/est/"+label+"simplereenroll", base64.StdEncoding.EncodeToString(request.Raw()))
}

func certificateIn(t *testing.T, a answer) *cert.Certificate {
	t.Helper()
	certificates, err := cert.Decode([]byte(a.Want(t, http.StatusOK).Body))
	check(t, err)
	return certificates[0]
}

func (s *scenario) wantStatuses(want string) {
	s.Helper()
	records, err := s.s.PKI.Find(s.Context(), ca.Selector{Title: &s.meter.title})
	check(s, err)
	var got []string
	for _, r := range records {
		got = append(got, string(r.Status))
	}
	if strings.Join(got, " ") != want {
		s.Fatalf("the title's certificates are %v, want %s", got, want)
	}
}

func TestARepeatedReenrolmentWithANewKeyGetsTheSameCertificate(t *testing.T) {
	s := newScenario(t, everything("line3"))
	rekeyed(s)
	first := certificateIn(t, s.est("meter-tls", "simplereenroll", s.meter.csr))
	again := certificateIn(t, s.est("meter-tls", "simplereenroll", s.meter.csr))
	if again.Serial() != first.Serial() {
		t.Errorf("the repeat got %v, not %v", again.Serial(), first.Serial())
	}
	s.wantStatuses("revoked valid")

	s.s.Advance(25 * time.Hour)
	s.est("meter-tls", "simplereenroll", s.meter.csr).Want(t, http.StatusOK)
	s.wantStatuses("revoked valid valid")
}

func TestReenrolmentByCertificate(t *testing.T) {
	account := everything("line3")
	account.Templates = []string{"meter-tls", "meter-datasign"}
	s := newScenario(t, account)
	certified(s)
	next := deviceFor(t, s.meter.title)
	neighbour := newDevice(t)
	neighbour.certify(t, s.s, "line3@api", ca.Request{}, "meter-tls")

	s.reenrolByCertificate("", deviceFor(t, neighbour.title).csr).Want(t, http.StatusForbidden, "only for its own system title")
	s.reenrolByCertificate("meter-datasign/", next.csr).Want(t, http.StatusForbidden, "only for its own template")
	client := s.s.HTTP(s.meter.inTLS(s.held))
	s.s.DoWith(client, "POST", "/.well-known/est/meter-tls/simpleenroll", string(next.csr.PEM())).Want(t, http.StatusUnauthorized)
	s.wantStatuses("valid")

	// The answer may be lost, so the superseded certificate can fetch it again,
	// and can do nothing else.
	issued := certificateIn(t, s.reenrolByCertificate("", next.csr))
	if again := certificateIn(t, s.reenrolByCertificate("", next.csr)); again.Serial() != issued.Serial() {
		t.Errorf("the repeat got %v, not %v", again.Serial(), issued.Serial())
	}
	s.reenrolByCertificate("", s.meter.csr).Want(t, http.StatusUnauthorized, "is revoked")
	s.reenrolByCertificate("", deviceFor(t, s.meter.title).csr).Want(t, http.StatusUnauthorized, "is revoked")
	s.wantStatuses("revoked valid")

	s.meter = next
	s.held = issued
	s.reenrolByCertificate("", next.csr).Want(t, http.StatusOK)
	s.wantStatuses("revoked valid valid")
}

func TestACompromiseOfASupersededCertificateEndsItsKeysRenewals(t *testing.T) {
	s := newScenario(t, everything("line3"))
	certified(s)
	first := ca.Selector{Serial: s.held.Serial()}
	s.held = certificateIn(t, s.reenrolByCertificate("", s.meter.csr))
	s.revoke(first, cert.Superseded).Want(t, http.StatusOK)
	renewByTLS(s).Want(t, http.StatusCreated)

	s.revoke(first, cert.KeyCompromise).Want(t, http.StatusOK, `"changed":true`, `"previous_reason":"superseded"`)
	renewByTLS(s).Want(t, http.StatusUnauthorized, "revoked as compromised")
	s.est("meter-tls", "simplereenroll", s.meter.csr).Want(t, http.StatusConflict, "keyCompromise")
	s.wantStatuses("revoked valid valid")
}

func TestESTBreaksLinesAsTheClientOrTheSettingSays(t *testing.T) {
	for name, c := range map[string]struct {
		setting *bool
		agent   string
		want    bool
	}{
		"curl":       {nil, "curl/8", true},
		"strongSwan": {nil, "", false},
		"always":     {new(true), "", true},
		"never":      {new(false), "curl/8", false},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, func(o *server.Options) { o.Config.ESTLineBreaks = c.setting })
			a := s.Do("GET", "/.well-known/est/cacerts", "", "User-Agent", c.agent)
			certificateIn(t, a)
			if strings.Contains(a.Body, "\n") != c.want {
				t.Errorf("line breaks should be %v: %s", c.want, a.Body)
			}
		})
	}
}
