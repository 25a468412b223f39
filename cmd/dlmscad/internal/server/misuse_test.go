package server_test

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/step"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func subCA(s *scenario) {
	chain, err := s.s.PKI.Chain(s.Context(), "")
	check(s, err)
	s.held = chain[0]
}

func holding(template, actor string) func(*scenario) {
	return func(s *scenario) { s.held = s.meter.certify(s.T, s.s, actor, ca.Request{}, template) }
}

func renewByTLS(s *scenario) answer { return s.byTLS("renew", nil) }

// signWith sends the meter's request with a token for the subject, and more in the body.
func signWith(subject string, claims, more object) func(*scenario) answer {
	return func(s *scenario) answer {
		if subject == "" {
			subject = s.meter.title.String()
		}
		if claims["sans"] != nil {
			claims["sans"] = []string{s.meter.title.String()}
		}
		body := object{"csr": string(s.meter.csr.PEM()), "ott": s.ott(s.T, "sign", "meter-tls", subject, claims)}
		for name, value := range more {
			body[name] = value
		}
		return s.s.Do("POST", "/1.0/sign", text(body))
	}
}

// neverAllowed lists what no permission allows, including what step-ca itself would accept.
var neverAllowed = []struct {
	name   string
	before func(*scenario)
	do     func(*scenario) answer
	status int
	reason string
}{
	{"a CA's certificate by the API", blank, func(s *scenario) answer {
		return s.api("POST", "/certificates", object{"csr": string(s.meter.csr.PEM()), "template": "sub-ca"})
	}, 403, "never issued online"},
	{"a CA's certificate by EST", blank, func(s *scenario) answer { return s.est("sub-ca", "simpleenroll", s.meter.csr) }, 403, "never issued online"},
	{"a CA's certificate by step", blank, func(s *scenario) answer { return s.stepSign(s.T, "sub-ca", s.meter) }, 403, "never issued online"},
	{"the root's key", blank, func(s *scenario) answer {
		return s.api("POST", "/certificates", object{"csr": string(s.meter.csr.PEM()), "template": "client-tls", "ca": "root"})
	}, 422, "never opened online"},
	{"a file as the template", blank, func(s *scenario) answer {
		return s.api("POST", "/certificates", object{"csr": string(s.meter.csr.PEM()), "template": s.s.Dir + "/server/config.yaml"})
	}, 404, "the server has no template"},
	{"revoking a CA by the API", subCA, func(s *scenario) answer { return s.revoke(ca.Selector{Certificate: s.held}, cert.CACompromise) }, 403, "never changed online"},
	{"revoking a CA by step", subCA, func(s *scenario) answer { return s.stepRevoke(s.T, s.held, cert.CACompromise) }, 403, "never changed online"},

	{"unlike step-ca: a request for another name than the token's", blank, signWith("4D4D4D00FFFFFFFF", nil, nil), 403, "does not contain the valid common name"},
	{"unlike step-ca: that name among the token's others", blank, signWith("4D4D4D00FFFFFFFF", object{"sans": true}, nil), 422, "not for 4D4D4D00FFFFFFFF"},
	{"unlike step-ca: a token from OIDC", blank, signWith("", object{"iss": "https://accounts.example.com", "aud": "client-id"}, nil), 401, "credentials"},
	{"unlike step-ca: a template by --set", blank, signWith("", nil, object{"templateData": object{"template": "client-tls"}}), 400, "the provisioner chooses"},
	{"unlike step-ca: renewal with a key for key agreement", holding("meter-keyagree", "all@api"), renewByTLS, 403, "cannot be used for client authentication"},
	{"a token that never expires", blank, signWith("", object{"exp": nil}, nil), 401, "must expire within a day"},
	{"a token that has expired", blank, signWith("", object{"exp": time.Now().Add(-time.Hour).Unix()}, nil), 401, "lacked necessary authorization"},
	{"a token for another server", blank, signWith("", object{"aud": "https://other.example.com/1.0/sign"}, nil), 401, "lacked necessary authorization"},

	{"renewal of what was issued on the folder", holding("meter-tls", "all"), renewByTLS, 403, "not issued to an account"},
	{"renewal of a certificate on hold", onHold, renewByTLS, 401, "is on-hold"},
	{"renewal of a pending certificate", pendingForOtherAccount, renewByTLS, 401, "is pending"},
	{"renewal of another PKI's certificate", func(s *scenario) {
		s.held = catest.Issue(s, catest.New(s, keys.P256), ca.Request{CSR: s.meter.csr, Template: catest.Template(s, "meter-tls")}).Certificate
	}, renewByTLS, 401, "not from this PKI"},
	{"renewal without a certificate", blank, func(s *scenario) answer { return s.s.Do("POST", "/1.0/renew", "") }, 401, "neither a one-time token"},
	{"revoking another's certificate by mutual TLS", certified, func(s *scenario) answer {
		chain, err := s.s.PKI.Chain(s.Context(), "")
		check(s, err)
		return s.byTLS("revoke", revocation(chain[0], cert.KeyCompromise))
	}, 403, "do not match"},
	{"re-enrolment without the key", certified, func(s *scenario) answer {
		der := append([]byte(nil), s.meter.csr.Raw()...)
		der[len(der)-1] ^= 1
		forged, err := csr.Parse(der)
		check(s, err)
		return s.est("meter-tls", "simplereenroll", forged)
	}, 400, "signature"},
	{"re-enrolment before enrolment", blank, func(s *scenario) answer { return s.est("meter-tls", "simplereenroll", s.meter.csr) }, 404, "enrol first"},
	{"a form on another site", blank, func(s *scenario) answer {
		return s.s.Do("POST", "/api/v1/certificates", text(s.request(false)), "Authorization", "Bearer "+s.token, "Sec-Fetch-Site", "cross-site")
	}, 403, "cross-origin"},
}

func newScenario(t *testing.T, account access.Account) *scenario {
	return &scenario{T: t, credentials: newCredentials(t, start(t), account.Name, false).grant(t, account), meter: newDevice(t)}
}

func usedTokens(s *scenario) (n int) {
	check(s, s.s.PKI.Store().View(s.Context(), func(tx *store.Tx) error {
		return tx.Values("used-tokens", func(string, []byte) error { n++; return nil })
	}))
	return n
}

func TestATokenWorksOnceAndIsThenForgotten(t *testing.T) {
	s := newScenario(t, everything("line3"))
	newCredentials(t, s.s, "line3", false).stepSign(t, "meter-tls", s.meter).Want(t, http.StatusUnauthorized)
	if usedTokens(s) != 0 {
		t.Fatal("a stranger's token was written to the store")
	}
	body := text(object{"csr": string(s.meter.csr.PEM()), "ott": s.ott(t, "sign", "meter-tls", s.meter.title.String(), nil)})
	s.s.Do("POST", "/1.0/sign", body).Want(t, http.StatusCreated)
	s.s.Do("POST", "/sign", body).Want(t, http.StatusUnauthorized, "has been used")
	for _, want := range []int{1, 0} {
		_, err := step.PruneUsedTokens(t.Context(), &service.Service{PKI: s.s.PKI, Now: s.s.Now})
		if check(t, err); usedTokens(s) != want {
			t.Errorf("%d tokens are remembered, want %d", usedTokens(s), want)
		}
		s.s.Advance(2 * time.Hour)
	}
}

func TestX5CLimitsAMeterToItsOwnTitleWhileItIsValid(t *testing.T) {
	s := newScenario(t, everything("line3"))
	birth := s.meter.certify(t, s.s, "factory", ca.Request{}, "meter-datasign")
	neighbour := newDevice(t)
	theirs := neighbour.certify(t, s.s, "factory", ca.Request{}, "meter-tls")
	chain, err := s.s.PKI.Chain(t.Context(), "")
	check(t, err)
	s.x5c = chain[0].Raw()
	s.grant(t, everything("line3"))
	s.key, s.x5c = s.meter.key, birth.Raw()

	s.stepSign(t, "meter-tls", newDevice(t)).Want(t, http.StatusForbidden, "request the system title")
	s.stepRevoke(t, theirs, cert.KeyCompromise).Want(t, http.StatusForbidden, "revoke a certificate of another system title")
	next := deviceFor(t, s.meter.title)
	s.stepSign(t, "meter-tls", next).Want(t, http.StatusCreated)
	_, err = s.s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: birth}}, ca.RevokeOptions{Reason: cert.KeyCompromise})
	check(t, err)
	s.stepSign(t, "meter-tls", next).Want(t, http.StatusUnauthorized, "is revoked")
}

func TestACertificateUnderARevokedCAIsNoCredential(t *testing.T) {
	s := newScenario(t, everything("line3"))
	holding("meter-tls", "line3@api")(s)
	chain, err := s.s.PKI.Chain(t.Context(), "")
	check(t, err)
	_, err = s.s.PKI.Revoke(t.Context(), []ca.Selector{{Certificate: chain[0]}}, ca.RevokeOptions{Reason: cert.CACompromise})
	check(t, err)
	s.refused(renewByTLS, http.StatusUnauthorized, "under the revoked or held CA")
	s.refused(func(s *scenario) answer { return s.byTLS("revoke", revocation(s.held, cert.KeyCompromise)) }, http.StatusUnauthorized, "under the revoked or held CA")
}

func TestAStolenKeyIsNoCredentialThroughItsRenewal(t *testing.T) {
	s := newScenario(t, everything("line3"))
	holding("meter-tls", "line3@api")(s)
	first := ca.Selector{Certificate: s.held}
	renewed, err := s.s.PKI.Renew(ca.WithActor(t.Context(), "line3@mtls"), first, ca.RenewOptions{})
	check(t, err)
	_, err = s.s.PKI.Revoke(t.Context(), []ca.Selector{first}, ca.RevokeOptions{Reason: cert.KeyCompromise})
	check(t, err)
	s.held = renewed.Certificate
	s.refused(renewByTLS, http.StatusUnauthorized, "revoked as compromised")

	chain, err := s.s.PKI.Chain(t.Context(), "")
	check(t, err)
	s.x5c = chain[0].Raw()
	s.grant(t, access.Account{Name: "line3", Permissions: []access.Permission{access.Issue}, Templates: []string{"meter-datasign"}})
	s.key, s.x5c = s.meter.key, s.held.Raw()
	s.refused(func(s *scenario) answer { return s.stepSign(t, "meter-datasign", deviceFor(t, s.meter.title)) }, http.StatusUnauthorized, "revoked as compromised")
}

func TestStepIgnoresTheNamesThatATokenAllows(t *testing.T) {
	s := newScenario(t, everything("line3"))
	request := &x509.CertificateRequest{DNSNames: []string{"bank.example.com"}}
	request.Subject.CommonName = s.meter.title.String()
	der, err := x509.CreateCertificateRequest(rand.Reader, request, s.meter.key)
	check(t, err)
	s.s.Do("POST", "/1.0/sign", text(object{
		"csr": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})),
		"ott": s.ott(t, "sign", "meter-tls", s.meter.title.String(), object{"sans": request.DNSNames}),
	})).Want(t, http.StatusCreated)
	records, err := s.s.PKI.Find(t.Context(), ca.Selector{Title: &s.meter.title})
	check(t, err)
	if names, _ := records[0].Certificate.Extensions().SubjectAltNames(); len(names) != 0 {
		t.Errorf("the certificate names %v", names)
	}
}

func TestReplacingStopsAtAnotherTemplate(t *testing.T) {
	s := newScenario(t, everything("line3"))
	holding("client-tls", "operator")(s)
	s.meter = deviceFor(t, s.meter.title)
	for _, pending := range []bool{false, true} {
		s.refused(func(s *scenario) answer {
			request := s.request(true)
			request["pending"] = pending
			return s.api("POST", "/certificates", request)
		}, http.StatusForbidden, "outside its templates")
	}
}

func TestAStationMayStartOverWithItsOwnPendingMeter(t *testing.T) {
	s := newScenario(t, missingPermission(access.Replace).from(everything("line3")))
	first := s.meter.certify(t, s.s, "line3@api", ca.Request{Pending: true}, "meter-tls")
	s.meter = deviceFor(t, s.meter.title)
	s.api("POST", "/certificates", s.request(false)).Want(t, http.StatusCreated, `"replaced":["`+first.Serial().String())
}

func TestRenewalsOfOneKeyAreLimited(t *testing.T) {
	s := newScenario(t, everything("line3"))
	certified(s)
	var created atomic.Int32
	var running sync.WaitGroup
	for range 3 * service.MaxPerKeyAndDay {
		running.Go(func() {
			if renewByTLS(s).Status == http.StatusCreated {
				created.Add(1)
			}
		})
	}
	running.Wait()
	if got := created.Load(); got != service.MaxPerKeyAndDay-1 {
		t.Errorf("%d parallel renewals succeeded", got)
	}
	renewByTLS(s).Want(t, http.StatusForbidden, "10 certificates within a day")
	s.s.Advance(25 * time.Hour)
	renewByTLS(s).Want(t, http.StatusCreated)
}
