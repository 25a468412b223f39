package server_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A scenario is one meter and one account, which asks for something about it.
type scenario struct {
	*testing.T
	*credentials
	meter device
	held  *cert.Certificate // the certificate that the operation starts with, if anything
}

// These set up what the meter has before an operation.
func blank(*scenario) {}
func certified(s *scenario) {
	s.held = s.meter.certify(s.T, s.s, s.name+"@api", ca.Request{}, "meter-tls")
}

func rekeyed(s *scenario) {
	certified(s)
	s.meter = deviceFor(s.T, s.meter.title)
}

func onHold(s *scenario) {
	certified(s)
	_, err := s.s.PKI.Revoke(s.Context(), []ca.Selector{{Certificate: s.held}}, ca.RevokeOptions{Reason: cert.CertificateHold})
	check(s, err)
}

func pendingForOtherAccount(s *scenario) {
	s.held = s.meter.certify(s.T, s.s, "another@api", ca.Request{Pending: true}, "meter-tls")
}

func otherKeyPending(s *scenario) {
	pendingForOtherAccount(s)
	s.meter = deviceFor(s.T, s.meter.title)
}

func replacementPending(s *scenario) {
	rekeyed(s)
	s.held = s.meter.certify(s.T, s.s, "another@api", ca.Request{Pending: true, Replace: true}, "meter-tls")
}

func (s *scenario) request(replace bool) object {
	return object{"csr": string(s.meter.csr.PEM()), "template": "meter-tls", "replace": replace}
}

// batch gives a refused row the status that it would have had alone.
func (s *scenario) batch(replace, dry bool) answer {
	a := s.api("POST", "/batch", object{"requests": []object{s.request(replace)}, "dry_run": dry})
	var body wire.Outcomes
	if a.Status == http.StatusOK && json.Unmarshal([]byte(a.Body), &body) == nil && body.Outcomes[0].Error != nil {
		a.Status = map[string]int{"forbidden": http.StatusForbidden}[body.Outcomes[0].Error.Cause]
	}
	return a
}

func (s *scenario) revoke(target ca.Selector, reason cert.Reason) answer {
	return s.api("POST", "/revocations", object{"targets": []ca.Selector{target}, "reason": reason})
}

func (s *scenario) confirm() answer {
	return s.api("POST", "/confirmations", object{"certificate": s.held})
}

func (s *scenario) byTLS(route string, body any) answer {
	return s.s.DoWith(s.s.HTTP(s.meter.inTLS(s.held)), "POST", "/1.0/"+route, text(body))
}

// A missingPermission is a permission, or a part of the scope, that an account lacks.
type missingPermission string

const template, title, issuer missingPermission = "template", "title", "CA"

func scoped(permissions ...access.Permission) []missingPermission {
	lacks := []missingPermission{template, title, issuer}
	for _, permission := range permissions {
		lacks = append(lacks, missingPermission(permission))
	}
	return lacks
}

func (l missingPermission) from(a access.Account) access.Account {
	switch l {
	case template:
		a.Templates = []string{"client-tls"}
	case title:
		other, _ := systitle.ParsePrefix("4D4D4E")
		a.TitlePrefixes = []systitle.Prefix{other}
	case issuer:
		a.CAs = []string{"other"}
	default:
		a.Permissions = slices.DeleteFunc(a.Permissions, func(r access.Permission) bool {
			return missingPermission(r) == l || l == missingPermission(access.Issue) && r == access.Replace
		})
	}
	return a
}

type operation struct {
	name   string
	before func(*scenario)
	needs  []missingPermission
	do     func(*scenario) answer
}

var (
	issuing, replacing  = scoped(access.Issue), scoped(access.Issue, access.Replace)
	revoking, releasing = scoped(access.Revoke), scoped(access.Release)
	reading             = []missingPermission{missingPermission(access.Read), title, issuer}
)

var tokenOperations = []operation{
	{"API issue", blank, issuing, func(s *scenario) answer { return s.api("POST", "/certificates", s.request(false)) }},
	{"API retry", certified, issuing, func(s *scenario) answer { return s.api("POST", "/certificates", s.request(false)) }},
	{"API replace", rekeyed, replacing, func(s *scenario) answer { return s.api("POST", "/certificates", s.request(true)) }},
	{"API supersede another's pending", otherKeyPending, replacing, func(s *scenario) answer { return s.api("POST", "/certificates", s.request(false)) }},
	{"API batch", blank, issuing, func(s *scenario) answer { return s.batch(false, false) }},
	{"API dry run", blank, issuing, func(s *scenario) answer { return s.batch(false, true) }},
	{"API batch replace", rekeyed, replacing, func(s *scenario) answer { return s.batch(true, false) }},
	{"API batch supersede another's pending", otherKeyPending, replacing, func(s *scenario) answer { return s.batch(false, false) }},
	{"API confirm", pendingForOtherAccount, issuing, (*scenario).confirm},
	{"API confirm a replacement", replacementPending, replacing, (*scenario).confirm},
	{"API revoke a serial", certified, revoking, func(s *scenario) answer { return s.revoke(ca.Selector{Serial: s.held.Serial()}, cert.KeyCompromise) }},
	{"API revoke a title", certified, revoking, func(s *scenario) answer { return s.revoke(ca.Selector{Title: &s.meter.title}, cert.Superseded) }},
	{"API hold", certified, revoking, func(s *scenario) answer { return s.revoke(ca.Selector{Certificate: s.held}, cert.CertificateHold) }},
	{"API release", onHold, releasing, func(s *scenario) answer { return s.revoke(ca.Selector{Certificate: s.held}, cert.RemoveFromCRL) }},
	{"API show", certified, reading, func(s *scenario) answer { return s.api("GET", "/certificates/"+s.held.Serial().String(), nil) }},
	{"API look up", certified, reading, func(s *scenario) answer { return s.api("POST", "/lookup", ca.Selector{Title: &s.meter.title}) }},
	{"API search", blank, reading[:1], func(s *scenario) answer { return s.api("GET", "/certificates", nil) }},
	{"API status", blank, reading[:1], func(s *scenario) answer { return s.api("GET", "/status", nil) }},
	{"API template", blank, []missingPermission{missingPermission(access.Issue), template}, func(s *scenario) answer { return s.api("GET", "/templates/meter-tls", nil) }},
	{"API chain", blank, nil, func(s *scenario) answer { return s.api("GET", "/chain", nil) }},
	{"EST enrol", blank, issuing, func(s *scenario) answer { return s.est("meter-tls", "simpleenroll", s.meter.csr) }},
	{"EST supersede another's pending", otherKeyPending, replacing, func(s *scenario) answer { return s.est("meter-tls", "simpleenroll", s.meter.csr) }},
	{"EST renew", certified, issuing, func(s *scenario) answer { return s.est("meter-tls", "simplereenroll", s.meter.csr) }},
	{"EST new key", rekeyed, replacing, func(s *scenario) answer { return s.est("meter-tls", "simplereenroll", s.meter.csr) }},
}

// In step-ca, any provisioner may revoke any serial.
var stepOperations = []operation{
	{"sign", blank, issuing, func(s *scenario) answer { return s.stepSign(s.T, "meter-tls", s.meter) }},
	{"supersede another's pending", otherKeyPending, replacing, func(s *scenario) answer { return s.stepSign(s.T, "meter-tls", s.meter) }},
	{"revoke", certified, revoking, func(s *scenario) answer { return s.stepRevoke(s.T, s.held, cert.KeyCompromise) }},
	{"release", onHold, releasing, func(s *scenario) answer { return s.stepRevoke(s.T, s.held, cert.RemoveFromCRL) }},
}

var holderOperations = []operation{
	{"mutual TLS renew", certified, issuing, func(s *scenario) answer { return s.byTLS("renew", nil) }},
	{"EST renew by certificate", certified, issuing, func(s *scenario) answer { return s.reenrolByCertificate("", s.meter.csr) }},
	{"EST new key by certificate", certified, replacing, func(s *scenario) answer {
		return s.reenrolByCertificate("meter-tls/", deviceFor(s.T, s.meter.title).csr)
	}},
	{"mutual TLS revoke", certified, revoking, func(s *scenario) answer { return s.byTLS("revoke", revocation(s.held, cert.KeyCompromise)) }},
}

// looksUnknown lists, for each operation, the missing permissions that make its certificate look as
// if it did not exist.
var looksUnknown = map[string][]missingPermission{
	"API confirm": {title, issuer}, "API confirm a replacement": {title, issuer},
	"API revoke a serial": {title, issuer}, "API hold": {title, issuer}, "API release": {title, issuer}, "API show": {title, issuer},
	"revoke": {title, issuer}, "release": {title, issuer}, "mutual TLS revoke": {title, issuer},
	"API revoke a title": {issuer}, "API look up": {issuer},
}

// refused fails unless do gets the status and the reason, and changes nothing.
func (s *scenario) refused(do func(*scenario) answer, status int, reason string) {
	s.Helper()
	s.s.Advance(access.FailureWindow/access.MaxFailures + time.Second) // below the limit on failed logins
	before := changes(s.T, s.s)
	do(s).Want(s, status, reason)
	if after := changes(s.T, s.s); after != before {
		s.Fatalf("a refusal has left %d entries in the log", after-before)
	}
}

func changes(t *testing.T, s *servertest.Server) (n int) {
	check(t, s.PKI.Store().EachEntry(t.Context(), store.LogQuery{}, func(e *store.Entry) error {
		if e.Certificate != 0 {
			n++
		}
		return nil
	}))
	return n
}

// Each operation is tried without each permission that it needs, with bad credentials, and
// last with every permission. So nothing else can have been the cause of a refusal.
func TestEveryProtocolAgainstEveryMissingPermission(t *testing.T) {
	t.Parallel()
	for _, protocol := range []struct {
		name       string
		operations []operation
		x5c, byTLS bool
	}{
		{name: "token", operations: tokenOperations}, {name: "step JWK", operations: stepOperations}, {name: "step X5C", operations: stepOperations, x5c: true},
		{name: "holder", operations: holderOperations, byTLS: true},
	} {
		t.Run(protocol.name, func(t *testing.T) {
			server := start(t)
			check(t, server.PKI.Store().Update(t.Context(), func(tx *store.Tx) error {
				return tx.PutCA("test", &store.CA{Name: "other", State: store.Requested})
			}))
			for _, operation := range protocol.operations {
				s := &scenario{T: t, credentials: newCredentials(t, server, "line3", protocol.x5c), meter: newDevice(t)}
				s.grant(t, everything("line3"))
				operation.before(s)
				t.Log(operation.name)
				for _, l := range operation.needs {
					s.grant(t, l.from(everything("line3")))
					if slices.Contains(looksUnknown[operation.name], l) {
						s.refused(operation.do, http.StatusNotFound, " has no ")
					} else {
						s.refused(operation.do, http.StatusForbidden, " may not ")
					}
				}

				status, reason := http.StatusUnauthorized, ""
				if protocol.byTLS { // the certificate is valid, but its account is gone
					status, reason = http.StatusForbidden, "not issued to an account"
				} else {
					newCredentials(t, server, "line3", protocol.x5c).grant(t, everything("line3"))
					s.refused(operation.do, status, "")
				}
				expired := everything("line3")
				expired.Expires = time.Now().Add(-time.Second)
				s.grant(t, expired)
				s.refused(operation.do, status, reason)
				check(t, server.Accounts.Withdraw(t.Context(), "test", "line3"))
				s.refused(operation.do, status, reason)

				s.grant(t, everything("line3"))
				if protocol.byTLS { // a new account does not inherit the old one's certificate
					s.refused(operation.do, status, reason)
					s.meter = newDevice(t)
					operation.before(s)
				}
				if a := operation.do(s); a.Status/100 != 2 {
					t.Fatalf("with every permission: %d %s", a.Status, a.Body)
				}
			}
		})
	}
	t.Run("never allowed", func(t *testing.T) {
		server, account := start(t), everything("all")
		account.Templates, account.TitlePrefixes = []string{access.AnyTemplate}, nil
		for _, c := range neverAllowed {
			t.Log(c.name)
			s := &scenario{T: t, credentials: newCredentials(t, server, "all", false).grant(t, account), meter: newDevice(t)}
			c.before(s)
			s.refused(c.do, c.status, c.reason)
		}
	})
}
