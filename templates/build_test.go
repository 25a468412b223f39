package templates_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

var (
	now    = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)
	title  = systitle.Title{0x4D, 0x4D, 0x4D, 0, 0, 0xBC, 0x61, 0x4E}
	suites = []keys.Suite{keys.P256, keys.P384, keys.GOST}
)

// must stops on a fault of the test's own setting up.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func parse(text string) *templates.Template {
	return must(templates.Parse("test", []byte(lines(text))))
}

// A testCA is a key and its certificate.
type testCA struct {
	*cert.Certificate
	key *keys.PrivateKey
}

// input returns what a certificate for key needs. The zero party signs roots.
func (issuer testCA) input(key *keys.PrivateKey) templates.Input {
	return templates.Input{
		Serial: cert.SerialFromBytes([]byte("a serial of 16 b")), Key: key.Public(), Issuer: issuer.Certificate,
		Now: now, Title: title, CommonName: "CA " + key.Public().Fingerprint().String()[:4] + " CA",
	}
}

// issue takes the engine's way: build, approve, sign.
func (issuer testCA) issue(t *templates.Template, key *keys.PrivateKey, changes ...func(*templates.Input)) testCA {
	in := issuer.input(key)
	for _, change := range changes {
		change(&in)
	}
	approved := must(profiles.Approve(must(t.Build(in)).TBS, t.Profile(), in.Issuer))
	if issuer.key == nil {
		issuer.key = key
	}
	return testCA{must(cert.Assemble(approved.Bytes(), approved.Algorithm(), must(issuer.key.Sign(approved.Bytes())))), key}
}

func newKey(suite keys.Suite) *keys.PrivateKey { return must(keys.Generate(suite)) }

func builtin(name string) *templates.Template { return must(templates.Builtin(name)) }

func newPKI(suite keys.Suite) (root, sub testCA) {
	root = testCA{}.issue(builtin("root"), newKey(suite))
	return root, root.issue(builtin("sub-ca"), newKey(suite))
}

// withUKRequest adds a request that asks for a role and a hardware type.
func withUKRequest(in *templates.Input) {
	module := cert.HardwareModule{Type: must(cert.ParseOID("1.3.6.1.4.1.32473.2")), Serial: title[:]}
	in.Request = must(csr.Draft{
		Subject:    cert.NewName(cert.NewAttribute(cert.OIDOrganizationalUnit(), "0a")),
		Extensions: profiles.SMKIDeviceDataSign.Extensions(profiles.Content{AltNames: []cert.GeneralName{module.Name()}}),
	}.Sign(newKey(keys.P256)))
}

func TestBuiltinsLintClean(t *testing.T) {
	for _, pair := range [][2]keys.Suite{{keys.P256, keys.P256}, {keys.P384, keys.P384}, {keys.P384, keys.P256}, {keys.GOST, keys.GOST}} {
		root, sub := newPKI(pair[0])
		for _, name := range templates.Names() {
			template := builtin(name)
			profile, top, issuer := template.Profile(), root, sub
			if profile.IsSMKI() {
				if pair[0] != keys.P256 {
					continue
				}
				top = testCA{}.issue(builtin("smki-root"), newKey(keys.P256))
				issuer = top.issue(builtin("smki-ca"), newKey(keys.P256))
			}
			if profile.IsRoot() {
				issuer = testCA{}
			} else if profile.IsCA() {
				issuer = top
			}
			c := issuer.issue(template, newKey(pair[1]), withUKRequest).Certificate
			if got := profiles.Detect(c); got != profile {
				t.Errorf("%s %v: detected as %v", name, pair, got)
			}
			for _, with := range []*cert.Certificate{nil, issuer.Certificate} {
				for _, f := range profiles.Lint(c, profiles.LintOptions{Issuer: with}) {
					if f.Rule != "gost-tls" {
						t.Errorf("%s %v: %v", name, pair, f)
					}
				}
			}
		}
	}
}

const (
	fullCA = "extends: sub-ca | validity: 30y | backdate: 2d | policies: [1.3.6.1.4.1.32473.1] | path_length: 200 | issuer_alt_name: true" +
		" | subject: {country: de, state: BE, locality: Berlin, organization: Zähler AG, organizational_unit: PKI}" +
		" | email: pki@example.com | uri: https://example.com/ | crl_url: [http://example.com/a.crl, http://example.com/b.crl]"
	fullMeter = "extends: meter-keyagree | subject: {empty: true} | hardware_type: 1.3.6.1.4.1.32473.2 | key_id_method: 2 | title_prefixes: [4D4D4]"
)

// TestChoicesReachTheCertificate has crypto/x509 read them back.
func TestChoicesReachTheCertificate(t *testing.T) {
	root := testCA{}.issue(parse("extends: root | email: root@example.com"), newKey(keys.P384))
	sub := root.issue(parse(fullCA), newKey(keys.P256), func(in *templates.Input) { in.CommonName = "Line CA" })
	c := must(x509.ParseCertificate(sub.Raw()))
	got := fmt.Sprintln(c.Subject, c.NotBefore, c.NotAfter, c.Policies, c.MaxPathLen, c.EmailAddresses, c.URIs, c.CRLDistributionPoints,
		c.SignatureAlgorithm, must(sub.Extensions().IssuerAltNames()))
	if want := "CN=Line CA,OU=PKI,O=Zähler AG,L=Berlin,ST=BE,C=DE 2027-02-27 12:00:00 +0000 UTC 2057-03-01 12:00:00 +0000 UTC [1.3.6.1.4.1.32473.1] 200 " +
		"[pki@example.com] [https://example.com/] [http://example.com/a.crl http://example.com/b.crl] ECDSA-SHA384 [email:root@example.com]\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	client := must(x509.ParseCertificate(sub.issue(parse("extends: client-tls | tls: client | subject_key_id: false"), newKey(keys.P256)).Raw()))
	if got := fmt.Sprint(client.Subject, client.ExtKeyUsage, client.Policies, len(client.SubjectKeyId)); got != "CN=4D4D4D0000BC614E [clientAuth] [2.5.29.32.0] 0" {
		t.Errorf("the client has %s", got)
	}
	meter := sub.issue(parse(fullMeter), newKey(keys.P256))
	name, _ := meter.Extensions().Find(cert.OIDSubjectAltName())
	want := testenv.Hex(t, "3025 A023 0608 2B06010505070804 A017 3015 0609 2B0601040181FD5902 0408 4D4D4D0000BC614E")
	if !meter.Subject().Empty() || !name.Critical || !bytes.Equal(name.Value, want) || profiles.Detect(meter.Certificate) != profiles.KeyAgree {
		t.Errorf("the meter has the subject %v and the name %X", meter.Subject(), name.Value)
	}
}

func TestPolicies(t *testing.T) {
	root, _ := newPKI(keys.P256)
	pki := []cert.OID{must(cert.ParseOID("1.2.3"))}
	for _, c := range []struct {
		text string
		pki  []cert.OID
		want string
	}{
		{"extends: sub-ca", nil, "[2.5.29.32.0]"}, {"extends: sub-ca", pki, "[1.2.3]"}, {"extends: sub-ca | policies: 1.2.4", pki, "[1.2.4]"},
		{"extends: meter-datasign", nil, "[]"}, {"extends: meter-datasign", pki, "[1.2.3]"}, {"extends: meter-datasign | policies: []", pki, "[]"},
	} {
		issued := root.issue(parse(c.text), newKey(keys.P256), func(in *templates.Input) { in.Policies = c.pki })
		if got := fmt.Sprint(must(issued.Extensions().Policies())); got != c.want {
			t.Errorf("%s in a PKI with %v: %s", c.text, c.pki, got)
		}
	}
}

func TestValidity(t *testing.T) {
	_, sub := newPKI(keys.P256) // ends on 2067-03-01
	for _, c := range []struct {
		template      string
		years         int
		cut           bool
		end, warnings string
	}{
		{"client-datasign", 0, false, "2030-03-01", ""},
		{"client-datasign", 37, false, "2067-03-01", ""},
		{"client-datasign", 38, false, "would be valid until 2068-03-01, but the issuing CA expires on 2067-03-01", ""},
		{"client-datasign", 38, true, "2067-03-01", "is valid for less than 3 years"},
		{"sub-ca", 0, false, "2067-03-01", ""},
		{"sub-ca", 15, false, "2067-03-01", "is valid for less than 40 years"},
		{"meter-datasign", 20, false, "9999-12-31", ""},
		{"meter-datasign", 21, true, "9999-12-31", "in fewer than 20 years"},
		{"meter-datasign", 40, false, "the issuing CA expired on 2067-03-01", ""},
		{"meter-datasign", -1, false, "not valid until 2027-03-01", ""},
	} {
		in := sub.input(newKey(keys.P256))
		in.Now, in.Cut = now.AddDate(c.years, 0, 0).In(time.FixedZone("", -13*3600)), c.cut
		result, err := builtin(c.template).Build(in)
		var refusal *templates.ValidityError
		var end string
		if errors.As(err, &refusal) {
			end = refusal.Error()
		} else if end = must(cert.ParseTBS(result.TBS)).NotAfter().Format(time.DateOnly); end != c.end {
			end = "another day"
		}
		if warnings := strings.Join(result.Warnings, "; "); !strings.Contains(end, c.end) || !strings.Contains(warnings, c.warnings) || c.warnings == "" && warnings != "" {
			t.Errorf("%+v: %s, warnings %q", c, end, warnings)
		}
	}
}

// foreignCA has a name, identifier and limits that no template would write.
func foreignCA(extensions ...cert.Extension) testCA {
	key := newKey(keys.P256)
	name := cert.NewName(cert.Attribute{Type: cert.OIDOrganization(), Tag: 30, Value: []byte{4, 0x1C}}, cert.NewAttribute(cert.OIDEmailAddress(), "a@example.com"))
	tbs := must(cert.Draft{
		Serial: cert.SerialFromBytes([]byte{0}), Algorithm: keys.P256.Algorithm(), Issuer: name, Subject: name,
		NotBefore: now.AddDate(-5, 0, 0), NotAfter: now.AddDate(25, 0, 0), PublicKey: key.Public().Marshal(),
		Extensions: append(extensions, cert.Extension{ID: cert.OIDBasicConstraints(), Value: der.Sequence([]byte{1, 1, 0xFF, 2, 1, 3})}),
	}.Marshal())
	return testCA{must(cert.Assemble(tbs, keys.P256.Algorithm(), must(key.Sign(tbs)))), key}
}

func TestForeignCAs(t *testing.T) {
	constraint := cert.Extension{ID: must(cert.ParseOID("2.5.29.54")), Critical: true, Value: []byte{2, 1, 1}}
	newRoot, _ := newPKI(keys.P256)
	for _, old := range []testCA{foreignCA(constraint), foreignCA(constraint, cert.Extension{ID: cert.OIDSubjectKeyID(), Value: []byte{4, 3, 1, 2, 3}})} {
		meter := old.issue(builtin("meter-datasign"), newKey(keys.P256))
		again := func(in *templates.Input) { in.Previous = old.Certificate }
		for _, c := range []testCA{testCA{}.issue(builtin("root"), old.key, again), newRoot.issue(builtin("sub-ca"), old.key, again)} {
			// What the old certificate issued fits under its renewal and under its link.
			if got := profiles.Lint(meter.Certificate, profiles.LintOptions{Issuer: c.Certificate}); got != nil {
				t.Errorf("under a new certificate of its CA: %v", got)
			}
			if _, kept := c.Extensions().Find(constraint.ID); !kept || must(c.Extensions().BasicConstraints()).PathLen != 3 {
				t.Error("a CA lost its limits")
			}
		}
	}
}

func TestFromTheRequest(t *testing.T) {
	_, sub := newPKI(keys.P256)
	key := newKey(keys.P256)
	for name, want := range map[string]string{"smki-org-datasign": "role", "smki-device-datasign": "hardware type"} {
		template := builtin(name)
		_, err := template.Build(sub.input(key))
		testenv.WantError(t, err, "takes the "+want+" from the CSR")

		first := sub.issue(template, key, withUKRequest)
		in := sub.input(key)
		in.Previous = first.Certificate
		if !bytes.Equal(must(template.Build(in)).TBS, first.RawTBS()) {
			t.Errorf("%s: renewing lost what the request gave", name)
		}
		if got := must(template.Holder(in)); got != must(profiles.HolderOf(first)) || (got.Role == "0A") != (want == "role") {
			t.Errorf("%s: the holder is %v", name, got)
		}
	}
	for _, text := range []string{"extends: meter-datasign", "extends: smki-org-datasign | role: 02", "extends: smki-device-datasign | hardware_type: 1.2.3"} {
		if !bytes.Equal(sub.issue(parse(text), key, withUKRequest).RawTBS(), sub.issue(parse(text), key).RawTBS()) {
			t.Errorf("%s: the request reached the certificate", text)
		}
	}
}

// TestDetectedAsIssued: lint must not take what we issue for something else and
// then find fault with it, however the template leans towards the other family.
func TestDetectedAsIssued(t *testing.T) {
	root, _ := newPKI(keys.P256)
	const ukLike = " | key_id_method: 2 | policies: 1.2.826.0.1.8641679.1.2.1.4"
	for _, text := range []string{
		`extends: smki-ca | role: ""`, "extends: smki-device-keyagree | subject_key_id: false",
		"extends: sub-ca | path_length: 0 | subject: {organizational_unit: 07}" + ukLike,
		"extends: client-datasign | subject: {empty: true} | hardware_type: 1.2.3" + ukLike,
	} {
		template := parse(text)
		if got := profiles.Detect(root.issue(template, newKey(keys.P256), withUKRequest).Certificate); got != template.Profile() {
			t.Errorf("%s: taken for %v", text, got)
		}
	}
}

func TestCAKeepsItsOwnName(t *testing.T) {
	root, _ := newPKI(keys.P256)
	in := root.input(newKey(keys.P256))
	in.Subject = foreignCA().Subject()
	for text, warnings := range map[string]int{"extends: sub-ca": 0, "extends: sub-ca | subject: {organization: М}": 0, "extends: sub-ca | subject: {country: DE}": 1} {
		result := must(parse(text).Build(in))
		if !must(cert.ParseTBS(result.TBS)).Subject().Equal(in.Subject) || len(result.Warnings) != warnings {
			t.Errorf("%s: the name changed, or the warnings are %q", text, result.Warnings)
		}
	}
}

func TestBuildRefuses(t *testing.T) {
	root, _ := newPKI(keys.P256)
	for _, c := range []struct {
		text   string
		change func(*templates.Input)
		want   string
	}{
		{"extends: root", func(*templates.Input) {}, "signs itself"},
		{"extends: sub-ca", func(in *templates.Input) { in.Issuer = nil }, "needs an issuer"},
		{"extends: sub-ca", func(in *templates.Input) { in.CommonName = "" }, "needs a name"},
		{"extends: sub-ca", func(in *templates.Input) { in.CommonName = strings.Repeat("x", 65) }, "65 characters"},
		{"extends: sub-ca", func(in *templates.Input) { in.Key = nil }, "needs a key"},
		{"extends: meter-tls | title_prefixes: [4D4D4E, 00]", func(*templates.Input) {}, "begin with 00 or 4D4D4E, not for 4D4D4D0000BC614E"},
	} {
		in := root.input(newKey(keys.P256))
		c.change(&in)
		_, err := parse(c.text).Build(in)
		testenv.WantError(t, err, c.want)
	}
}

// TestEveryTemplateRule lints a certificate of one template against that same
// template, and against one that differs in a single choice.
func TestEveryTemplateRule(t *testing.T) {
	root, _ := newPKI(keys.P256)
	const meter, ca = "extends: meter-datasign", "extends: sub-ca"
	var fired []string
	check := func(c *cert.Certificate, text string, want ...string) {
		var got []string
		for _, f := range parse(text).Lint(c, root.Certificate).AtLeast(profiles.Error) {
			got = append(got, f.Rule)
		}
		if fired = append(fired, got...); !slices.Equal(got, want) {
			t.Errorf("%s: %v, want %v", text, got, want)
		}
	}
	for _, c := range [][3]string{
		{meter, "validity: 20y", "validity"}, {"extends: client-datasign", "validity: 2y", "validity"},
		{"extends: client-datasign", "validity: 4y", "validity"}, {ca, "validity: 39y", "validity"},
		{meter, "subject: {country: DE}", "subject"}, {"extends: smki-org-datasign", "role: 03", "subject"},
		{meter + " | hardware_type: 1.2.3", "subject: {empty: true}", "subject"},
		{meter, "title_prefixes: 41", "title-prefix"}, {meter, "policies: 1.2.3", "policies"},
		{meter, "key_id_method: 2", "key-id"}, {meter, "subject_key_id: false", "key-id"},
		{meter, "hardware_type: 1.2.3", "hardware-type"}, {"extends: smki-device-datasign", "hardware_type: 1.2.3", "hardware-type"},
		{"extends: meter-tls", "tls: server", "tls"}, {ca, "path_length: 0", "path-length"},
		{ca, "email: pki@example.com", "addresses"}, {ca, "crl_url: http://example.com/", "crl-url"},
		{meter, "ocsp_url: http://example.com/ocsp", "ocsp-url"},
		{meter + " | ocsp_url: http://example.com/a", "title_prefixes: 41", "title-prefix"},
	} {
		issued := root.issue(parse(c[0]), newKey(keys.P256), withUKRequest).Certificate
		check(issued, c[0])
		check(issued, c[0]+" | "+c[1], "template-"+c[2])
	}

	const finite = meter + " | validity: 20y"
	c := root.issue(parse(finite), newKey(keys.P256))
	body, _ := der.Whole(c.RawTBS(), 0x30)
	withID := must(cert.ParseTBS(der.Sequence(bytes.Replace(body, c.RawPublicKey(), slices.Concat(c.RawPublicKey(), []byte{0x82, 2, 0, 1}), 1))))
	check(withID, finite+" | meter: false")
	check(withID, finite, "template-subject-unique-id")

	for _, rule := range templates.Rules() {
		if !slices.Contains(fired, rule.Name) {
			t.Errorf("no test fires %s", rule.Name)
		}
	}
}

func BenchmarkBuildAndApprove(b *testing.B) {
	template := builtin("meter-datasign")
	for _, suite := range suites {
		_, sub := newPKI(suite)
		in := sub.input(newKey(suite))
		b.Run(suite.String(), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(profiles.Approve(must(template.Build(in)).TBS, profiles.DataSign, in.Issuer))
			}
		})
	}
}
