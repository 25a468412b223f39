package ca_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/templates"
)

const year = 365 * 24 * time.Hour

// meter returns the signing request of the nth meter, with a new key.
func meter(t *testing.T, n int) ca.Request {
	return catest.Request(t, catest.Key(t, keys.P256), n, "meter-datasign")
}

func wantRefusal(t *testing.T, err error, cause ca.Cause, parts ...string) {
	t.Helper()
	if refusal, ok := errors.AsType[*ca.Refusal](err); !ok || refusal.Cause != cause {
		t.Fatalf("got %#v (%v), want the refusal %s", err, err, cause)
	}
	testenv.WantError(t, err, parts...)
}

func refused(t *testing.T, pki *ca.PKI, request ca.Request, cause ca.Cause, parts ...string) {
	t.Helper()
	before := statuses(t, pki)
	_, err := pki.Issue(t.Context(), request)
	wantRefusal(t, err, cause, parts...)
	if after := statuses(t, pki); after != before {
		t.Errorf("a refusal changed %s to %s", before, after)
	}
}

// statuses lists those of the end entities, oldest first.
func statuses(t *testing.T, pki *ca.PKI) string {
	t.Helper()
	var all []ca.Status
	for r, err := range pki.List(t.Context(), ca.Query{}) {
		if err != nil {
			t.Fatal(err)
		}
		if r.Title != nil {
			all = append(all, r.Status)
		}
	}
	return fmt.Sprint(all)
}

func wantStatuses(t *testing.T, pki *ca.PKI, want string) {
	t.Helper()
	if got := statuses(t, pki); got != want {
		t.Errorf("the certificates are %s, want %s", got, want)
	}
}

func mustRevoke(t *testing.T, pki *ca.PKI, serial cert.Serial, reason cert.Reason) ca.Change {
	t.Helper()
	changes, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: serial}}, ca.RevokeOptions{Reason: reason})
	if err != nil {
		t.Fatal(err)
	}
	return changes[0]
}

func customTemplate(t *testing.T, yaml string) *templates.Template {
	t.Helper()
	template, err := templates.Parse("custom", []byte(yaml))
	if err != nil {
		t.Fatal(err)
	}
	return template
}

func later(d time.Duration) ca.Options {
	return ca.Options{Now: func() time.Time { return time.Now().Add(d) }}
}

func TestOnlyKeyAndTitleComeFromTheCSR(t *testing.T) {
	pki, key := catest.New(t, keys.P256), catest.Key(t, keys.P256)
	greedy, _ := csr.Draft{
		Subject: cert.NewName(cert.NewAttribute(cert.OIDOrganization(), "Mallory"), cert.NewAttribute(cert.OIDCommonName(), "4d4d4d00000000ab")),
		Extensions: cert.Extensions{
			{ID: cert.OIDBasicConstraints(), Critical: true, Value: der.Sequence([]byte{1, 1, 0xFF})},
			{ID: cert.OIDKeyUsage(), Critical: true, Value: der.Flags(uint16(cert.KeyCertSign))},
			{ID: cert.OIDSubjectAltName(), Value: der.Sequence(cert.GeneralName{Kind: cert.DNSName, Value: []byte("mallory.example")}.Marshal())},
		},
	}.Sign(key)
	c := catest.Issue(t, pki, ca.Request{CSR: greedy, Template: catest.Template(t, "meter-datasign")}).Certificate
	if c.Subject().String() != "CN=4D4D4D00000000AB" || c.IsCA() || c.KeyUsage() != cert.DigitalSignature || bytes.Contains(c.Raw(), []byte("allory")) {
		t.Errorf("the request got its way: %s", c.PEM())
	}
	chain, _ := pki.Chain(t.Context(), "")
	if serial := c.Serial(); !c.Issuer().Equal(chain[0].Subject()) || serial.Len() != 16 || !serial.Positive() {
		t.Errorf("issuer %v, serial %v", c.Issuer(), serial)
	}
}

func TestARetryGetsTheSameCertificateWhileItIsValid(t *testing.T) {
	dir, key := catest.Init(t, keys.P256), catest.Key(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	first := catest.Issue(t, pki, catest.Request(t, key, 1, "client-datasign"))
	again := catest.Issue(t, pki, catest.Request(t, key, 1, "client-datasign"))
	if first.Existing || !again.Existing || !bytes.Equal(first.Certificate.Raw(), again.Certificate.Raw()) {
		t.Errorf("%v, then %v", first.Serial, again.Serial)
	}

	request := catest.Request(t, key, 1, "client-datasign")
	request.Template = customTemplate(t, "extends: client-datasign\nvalidity: 1y")
	other := catest.Issue(t, pki, request)
	request.Template = customTemplate(t, "# reworded\nvalidity: 1y\nextends: client-datasign")
	if other.Existing || catest.Issue(t, pki, request).Serial != other.Serial {
		t.Error("a template is not known by its settings")
	}

	pki = catest.Open(t, dir, later(4*year))
	if catest.Issue(t, pki, catest.Request(t, key, 1, "client-datasign")).Existing {
		t.Error("an expired certificate came back")
	}
	wantStatuses(t, pki, "[expired expired valid]")
}

func TestRenewalUsesTheStoredTemplate(t *testing.T) {
	dir, request := catest.Init(t, keys.P256), meter(t, 1)
	request.Template = customTemplate(t, "extends: client-datasign\nvalidity: 2y")
	old := catest.Issue(t, catest.Open(t, dir, ca.Options{}), request)

	pki := catest.Open(t, dir, later(year))
	renewed, err := pki.Renew(t.Context(), ca.Selector{Certificate: old.Certificate}, ca.RenewOptions{})
	if err != nil {
		t.Fatal(err)
	}
	if gain := renewed.NotAfter.Sub(old.NotAfter).Round(year); renewed.Serial == old.Serial || gain != year || renewed.Template != "custom" {
		t.Errorf("renewed as %+v", renewed.Record)
	}
	wantStatuses(t, pki, "[valid valid]")
	if catest.Issue(t, pki, request).Serial != renewed.Serial {
		t.Error("a retry does not get the newest")
	}

	_, err = pki.Renew(t.Context(), ca.Selector{Serial: old.Serial}, ca.RenewOptions{Template: catest.Template(t, "client-keyagree")})
	wantRefusal(t, err, ca.KeyTaken)
	mustRevoke(t, pki, old.Serial, cert.Superseded)
	_, err = pki.Renew(t.Context(), ca.Selector{Serial: old.Serial}, ca.RenewOptions{})
	wantRefusal(t, err, ca.IsRevoked, "superseded")
	if !catest.Issue(t, pki, request).Existing {
		t.Error("retiring the older certificate barred the key")
	}
}

func TestANewKeyNeedsReplace(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, second := meter(t, 1), meter(t, 1)
	old := catest.Issue(t, pki, first)
	catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-keyagree"))
	refused(t, pki, second, ca.TitleTaken, old.Serial.String())

	mustRevoke(t, pki, old.Serial, cert.CertificateHold)
	refused(t, pki, second, ca.TitleTaken, "on-hold")

	second.Replace, first.Replace = true, true
	if replaced := catest.Issue(t, pki, second).Replaced; !slices.Equal(replaced, []cert.Serial{old.Serial}) {
		t.Errorf("replaced %v", replaced)
	}
	wantStatuses(t, pki, "[revoked valid valid]")
	refused(t, pki, first, ca.IsRevoked, "superseded")
}

func TestPendingCertificates(t *testing.T) {
	pki := catest.New(t, keys.P256)
	pending := func(replace bool) ca.Request {
		request := meter(t, 1)
		request.Pending, request.Replace = true, replace
		return request
	}
	abandoned := catest.Issue(t, pki, pending(false))
	first := catest.Issue(t, pki, pending(false))
	wantStatuses(t, pki, "[revoked pending]")
	_, err := pki.Confirm(t.Context(), abandoned.Certificate)
	wantRefusal(t, err, ca.IsRevoked)

	for _, existing := range []bool{false, true} {
		if confirmed, err := pki.Confirm(t.Context(), first.Certificate); err != nil || confirmed.Existing != existing || confirmed.Status != ca.Valid {
			t.Fatalf("%+v, %v", confirmed, err)
		}
	}
	refused(t, pki, pending(false), ca.TitleTaken)

	request := pending(true)
	second := catest.Issue(t, pki, request)
	wantStatuses(t, pki, "[revoked valid pending]")
	request.Pending, request.Replace = false, false
	refused(t, pki, request, ca.TitleTaken) // nobody would confirm it
	if confirmed, err := pki.Confirm(t.Context(), second.Certificate); err != nil || !slices.Equal(confirmed.Replaced, []cert.Serial{first.Serial}) {
		t.Fatalf("%+v, %v", confirmed, err)
	}
	wantStatuses(t, pki, "[revoked revoked valid]")
}

func TestAPlainRetryConfirmsAPendingCertificate(t *testing.T) {
	pki, request := catest.New(t, keys.P256), meter(t, 1)
	request.Pending = true
	pending := catest.Issue(t, pki, request)
	request.Pending = false
	if again := catest.Issue(t, pki, request); again.Serial != pending.Serial || again.Status != ca.Valid {
		t.Errorf("%+v", again.Record)
	}
	wantStatuses(t, pki, "[valid]")
}

func TestAKeyHasOneTitleAndOneProfile(t *testing.T) {
	dir, key := catest.Init(t, keys.P256), catest.Key(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	issued := catest.Issue(t, pki, catest.Request(t, key, 1, "meter-datasign"))
	refused(t, pki, catest.Request(t, key, 2, "meter-datasign"), ca.KeyTaken, catest.Title(1).String())
	refused(t, pki, catest.Request(t, key, 1, "meter-tls"), ca.KeyTaken, "datasign")

	caKey, _ := keys.DecodePrivateKey(testenv.ReadFile(t, filepath.Join(dir, "keys", "sub.pem")), nil)
	refused(t, pki, catest.Request(t, caKey, 3, "meter-datasign"), ca.KeyTaken, "Test Sub-CA")

	mustRevoke(t, pki, issued.Serial, cert.CertificateHold)
	refused(t, pki, catest.Request(t, key, 1, "meter-datasign"), ca.IsRevoked, "on hold")
	mustRevoke(t, pki, issued.Serial, cert.RemoveFromCRL)
	if _, err := pki.Renew(t.Context(), ca.Selector{Serial: issued.Serial}, ca.RenewOptions{}); err != nil {
		t.Fatal(err)
	}
	if warnings := mustRevoke(t, pki, issued.Serial, cert.KeyCompromise).Warnings; len(warnings) != 1 {
		t.Errorf("the renewal is not pointed out: %q", warnings)
	}
	refused(t, pki, catest.Request(t, key, 1, "meter-datasign"), ca.IsRevoked, "keyCompromise")
}

func TestSuitesOfKeyAndIssuer(t *testing.T) {
	for _, issuer := range allSuites {
		pki := catest.New(t, issuer)
		for n, suite := range allSuites {
			request := catest.Request(t, catest.Key(t, suite), n, "meter-keyagree")
			if suite != issuer && (suite != keys.P256 || issuer != keys.P384) {
				refused(t, pki, request, ca.WrongSuite, fmt.Sprintf(`the key is %v but CA "sub" signs with %v`, suite, issuer))
			} else if got := catest.Issue(t, pki, request).Certificate.Algorithm(); got != issuer.Algorithm() {
				t.Errorf("%v under %v is signed with %v", suite, issuer, got)
			}
		}
	}
}

func TestValidityAndTheIssuersExpiry(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, later(38*year))
	refused(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "client-tls"), ca.Outlasts)
	issued := catest.Issue(t, pki, meter(t, 1))
	if !issued.NotAfter.Equal(cert.Indefinite()) || len(issued.Warnings) != 1 {
		t.Errorf("until %v, with the warnings %q", issued.NotAfter, issued.Warnings)
	}
	refused(t, catest.Open(t, dir, later(41*year)), meter(t, 2), ca.CannotIssue, `CA "sub" expired`)
}

func TestCAsFromCSRs(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	name := cert.NewName(cert.Attribute{Type: cert.OIDCommonName(), Tag: 19, Value: []byte("Factory CA")}, cert.NewAttribute(cert.OIDCountry(), "DE"))
	factory, _ := csr.Draft{Subject: name}.Sign(catest.Key(t, keys.P256))
	refused(t, pki, ca.Request{CSR: factory, Template: catest.Template(t, "sub-ca")}, ca.Ambiguous, "needs its issuer named")
	request := ca.Request{CSR: factory, Template: catest.Template(t, "sub-ca"), CA: "root"}

	refused(t, catest.Open(t, dir, ca.Options{Online: true}), request, ca.CannotIssue, "never issued online")
	if c := catest.Issue(t, pki, request).Certificate; !c.Subject().Equal(name) || !c.IsCA() {
		t.Errorf("got %v", c.Subject())
	}
	request.Template = catest.Template(t, "root")
	refused(t, pki, request, ca.BadRequest, "a root signs its own certificate")

	direct := meter(t, 1)
	direct.CA = "root"
	refused(t, catest.Open(t, dir, ca.Options{Online: true}), direct, ca.CannotIssue, "never opened online")
	direct.CA = "nobody"
	refused(t, pki, direct, ca.NotFound, `no CA "nobody"`)
}

func TestACAsCSRCannotTakeAnothersName(t *testing.T) {
	pki := catest.New(t, keys.P256)
	for name, want := range map[string]string{
		"Test Root CA":       `that of CA "root"`,
		"test  sub-\u200BCA": `that of CA "sub"`,
	} {
		namesake, _ := csr.Draft{Subject: cert.NewName(cert.NewAttribute(cert.OIDCommonName(), name))}.Sign(catest.Key(t, keys.P256))
		refused(t, pki, ca.Request{CSR: namesake, Template: catest.Template(t, "sub-ca"), CA: "root"}, ca.BadRequest, want)
	}
	refused(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "sub-ca"), ca.WrongTitle, "would make its holder a CA")
}

func TestABlankTitleGetsAWarning(t *testing.T) {
	pki := catest.New(t, keys.P256)
	for _, title := range [][8]byte{{}, {255, 255, 255, 255, 255, 255, 255, 255}} {
		blank, _ := csr.New(catest.Key(t, keys.P256), title)
		issued := catest.Issue(t, pki, ca.Request{CSR: blank, Template: catest.Template(t, "meter-tls")})
		if want := fmt.Sprintf("[the system title %X looks like that of a device that has not been given one]", title); fmt.Sprint(issued.Warnings) != want {
			t.Errorf("the warnings are %q", issued.Warnings)
		}
	}
}

func TestTheRootsKeyIsNotNeeded(t *testing.T) {
	dir := catest.Init(t, keys.GOST)
	if err := os.Remove(filepath.Join(dir, "keys", "root.pem")); err != nil {
		t.Fatal(err)
	}
	pki := catest.Open(t, dir, ca.Options{})
	catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.GOST), 1, "meter-tls"))
	wantStatuses(t, pki, "[valid]")
}

// Two handles on one folder stand for two processes.
func TestRacingCallsAgree(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pkis := []*ca.PKI{catest.Open(t, dir, ca.Options{}), catest.Open(t, dir, ca.Options{})}
	same := meter(t, 1)
	serials, wins := make([]cert.Serial, 16), make([]bool, 16)
	var racers sync.WaitGroup
	for i := range serials {
		rival := meter(t, 2)
		racers.Go(func() {
			issued, err := pkis[i%2].Issue(t.Context(), same)
			if err != nil {
				t.Error(err)
				return
			}
			serials[i] = issued.Serial
			_, err = pkis[i%2].Issue(t.Context(), rival)
			wins[i] = err == nil
		})
	}
	racers.Wait()
	if winners := slices.DeleteFunc(wins, func(won bool) bool { return !won }); len(slices.Compact(serials)) != 1 || len(winners) != 1 {
		t.Errorf("serials %v, and %d keys for one title", serials, len(winners))
	}
	wantStatuses(t, pkis[0], "[valid valid]")
}
