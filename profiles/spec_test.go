package profiles_test

import (
	"fmt"
	"os"
	"path/filepath"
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
)

func parseSpec(t *testing.T, text string) *profiles.Spec {
	t.Helper()
	spec, err := profiles.ParseSpec([]byte(text))
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return spec
}

func TestSpecKeys(t *testing.T) {
	s := newSample(profiles.DataSign, keys.P256) // valid from 2027 to 2040
	s.subject = []cert.Attribute{cert.NewAttribute(cert.OIDCountry(), "DE"), cert.NewAttribute(cert.OIDOrganization(), "Acme Za\u0308hler A/S"), ou("a1"), ou("b1"), cn(titleText)}
	s.ensure(cert.OIDCertificatePolicies())
	c := s.certificate()
	fired := map[string]bool{}
	for _, test := range []struct{ key, met, broken, rule, found string }{
		{"suites", "[gost, 1]", "[p384, gost]", "spec-suite", "a P-256 key"},
		{"max_size", fmt.Sprint(len(c.Raw())), fmt.Sprint(len(c.Raw()) - 1), "spec-max-size", fmt.Sprint(len(c.Raw()), " bytes")},
		{"max_validity", "13y", "155mo", "spec-max-validity", "a validity from 2027-01-01T00:00:00Z to 2040-01-01T00:00:00Z"},
		{"max_validity", "113951h", "113950h", "spec-max-validity", "a validity from"}, // it lasts 113952 hours
		{"max_validity", "indefinite", "1y", "spec-max-validity", "a validity from"},
		{"title_prefixes", "[0012, 4d4d]", "[4D4E]", "spec-title-prefix", "the system title " + titleText},
		{"subject", `{organization: "Acme Zähler*S"}`, `{organization: "acme *"}`, "spec-subject", "O=Acme"},
		{"subject", "{organization: Acme\u00A0Z*}", "{organization: Acme\u200CZ*}", "spec-subject", "O=Acme"},
		{"subject", "{country: DE}", "{country: D}", "spec-subject", "C=DE"},
		{"subject", `{organizational_unit: "*1"}`, `{organizational_unit: "a*"}`, "spec-subject", "OU=b1"},
		{"subject", `{common_name: "4D*BC*4E"}`, `{common_name: "4D*4E*4E"}`, "spec-subject", "CN=" + titleText},
		{"subject", `{state: ""}`, `{state: "*"}`, "spec-subject", "no ST"},
		{"subject", `{locality: ""}`, `{country: ""}`, "spec-subject", "C=DE"},
		{"policies", someOID.String(), "[1.2.3, " + someOID.String() + "]", "spec-policies", "only the policy " + someOID.String()},
		{"require_extensions", "[certificatepolicies, 2.5.29.15]", "[keyUsage, subjectAltName]", "spec-extension-missing", "no subjectAltName"},
		{"forbid_extensions", "[subjectAltName]", "[1.2.3, 2.5.29.32]", "spec-extension-forbidden", "the extension certificatePolicies"},
	} {
		const format = "name: Acme 2.1\nprofiles: {datasign: {%s: %s}}"
		if got := parseSpec(t, fmt.Sprintf(format, test.key, test.met)).Lint(c, profiles.DataSign); got != nil {
			t.Errorf("%s: %s: %v", test.key, test.met, got)
		}
		spec := parseSpec(t, fmt.Sprintf(format, test.key, test.broken))
		got := spec.Lint(c, profiles.DataSign)
		if len(got) != 1 || got[0].Rule != test.rule || got[0].Level != profiles.Error || got[0].Clause != "Acme 2.1" || !strings.HasPrefix(got[0].Found, test.found) {
			t.Errorf("%s: %s: %v", test.key, test.broken, got)
		}
		if other := spec.Lint(c, profiles.KeyAgree); other != nil {
			t.Errorf("%s applies to another profile: %v", test.key, other)
		}
		if kept := parseSpec(t, spec.Excerpt(profiles.DataSign)).Lint(c, profiles.DataSign); len(kept) != 1 || kept[0].Expected != got[0].Expected {
			t.Errorf("%s: the excerpt gives %v", test.key, kept)
		}
		fired[test.rule] = true
	}
	for _, rule := range profiles.Rules() {
		if strings.HasPrefix(rule.Name, "spec-") && !fired[rule.Name] {
			t.Errorf("no case fires %s", rule.Name)
		}
	}
}

func TestSpecRefusesAnIndefiniteValidity(t *testing.T) {
	s := newSample(profiles.DataSign, keys.P256)
	s.notAfter = der.AppendTime(nil, cert.Indefinite())
	got := parseSpec(t, "profiles: {datasign: {max_validity: 200y}}").Lint(s.certificate(), profiles.DataSign)
	if len(got) != 1 || got[0].Found != "an indefinite validity" {
		t.Error(got)
	}
}

// Before signing, the size must be that of the longest signature, and no more.
func TestSpecSizeBeforeSigning(t *testing.T) {
	for suite := range holderKeys {
		s := newSample(profiles.DataSign, suite)
		longest := 0
		for range 80 { // one ECDSA signature in four has the full length
			longest = max(longest, len(s.encode()))
		}
		unsigned := must(cert.ParseTBS(s.tbs()))
		for limit, want := range map[int]int{longest: 0, longest - 1: 1} {
			if got := parseSpec(t, fmt.Sprintf("profiles: {datasign: {max_size: %d}}", limit)).Lint(unsigned, profiles.DataSign); len(got) != want {
				t.Errorf("%v of %d bytes with a limit of %d: %v", suite, longest, limit, got)
			}
		}
	}
}

func TestSpecOnACSR(t *testing.T) {
	r := must(csr.Parse(newRequestSample(profiles.DataSign, keys.P256).encode()))
	const strict = "profiles:\n  root: {}\n  datasign: {suites: gost, title_prefixes: 41, max_size: 1}\n"
	for _, profile := range []profiles.Profile{profiles.DataSign, ""} {
		if got := ruleNames(parseSpec(t, strict).LintRequest(r, profile)); !slices.Equal(got, []string{"spec-suite", "spec-title-prefix"}) {
			t.Errorf("profile %q: %v", profile, got)
		}
	}
	if got := parseSpec(t, strict+"  tls: {suites: p256}").LintRequest(r, ""); got != nil {
		t.Errorf("it fits tls, but: %v", got)
	}
	if got := parseSpec(t, strict+"  ocsp-responder: {max_validity: 1y}").LintRequest(r, ""); len(got) != 2 {
		t.Errorf("a meter's CSR was taken for a responder's: %v", got)
	}
}

func TestSpecLevels(t *testing.T) {
	findings := profiles.Findings{{Rule: "gost-tls", Level: profiles.Notice}, {Rule: "key-usage-bits", Level: profiles.Error}}
	for level, want := range map[string]string{"error": "error error", "Warning": "warning error", "notice": "notice error", "off": "error"} {
		var got []string
		for _, f := range parseSpec(t, "rules: {gost-tls: "+level+"}").Apply(findings, "", time.Now()) {
			got = append(got, f.Level.String())
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: %v", level, got)
		}
	}
}

func TestWaivers(t *testing.T) {
	spec := parseSpec(t, `waivers:
  - {rule: key-usage-bits, path: "vendor-b/*", reason: fixed in 4.2, expires: 2027-06-30}
  - {rule: key-usage-bits, path: '.\vendor-b\lot-7\', reason: extended}
  - {rule: gost-tls, reason: agreed}`)
	lastSecond := time.Date(2027, 6, 30, 23, 59, 59, 0, time.UTC)
	nextDay := lastSecond.Add(time.Second)
	const current = "waived until 2027-06-30: fixed in 4.2"
	for _, test := range []struct {
		rule, file string
		now        time.Time
		want       string
	}{
		{"key-usage-bits", "vendor-b/1.pem", lastSecond, current},
		{"key-usage-bits", "/builds/certs/vendor-b/lot-1/1.pem", lastSecond.In(time.FixedZone("east", 7200)), current},
		{"key-usage-bits", "vendor-b/1.pem", nextDay, "waiver expired after 2027-06-30: fixed in 4.2"},
		{"key-usage-bits", "vendor-b/lot-7/1.pem", nextDay, "waived: extended"},
		{"key-usage-bits", "old-vendor-b/1.pem", lastSecond, ""},
		{"key-usage-bits", "vendor-b/../vendor-a/1.pem", lastSecond, ""},
		{"key-usage-encoding", "vendor-b/1.pem", lastSecond, ""},
		{"gost-tls", "-", nextDay, "waived: agreed"},
	} {
		findings := spec.Apply(profiles.Findings{{Rule: test.rule, Level: profiles.Error}}, test.file, test.now)
		got := ""
		if waiver := findings[0].Waiver; waiver != nil {
			got = waiver.String()
		}
		if passes := findings.Err() == nil; got != test.want || passes != strings.HasPrefix(test.want, "waived") {
			t.Errorf("%s in %s at %v: %q, passes %t", test.rule, test.file, test.now, got, passes)
		}
	}
}

func TestWaiverIgnoresTheWorkingFolder(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "vendor-b")
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Chdir(folder)
	spec := parseSpec(t, `waivers: [{rule: gost-tls, path: "vendor-b/*", reason: agreed}]`)
	for file, want := range map[string]bool{"certs/vendor-a/1.pem": false, "certs/vendor-b/1.pem": true} {
		findings := spec.Apply(profiles.Findings{{Rule: "gost-tls", Level: profiles.Error}}, filepath.Join(folder, file), time.Now())
		if got := findings[0].Waived(); got != want {
			t.Errorf("%s: waived is %t", file, got)
		}
	}
}

func TestBadSpecs(t *testing.T) {
	const datasign = "profiles:\n  datasign:\n    "
	const waiver = "waivers:\n  - rule: gost-tls\n    "
	for text, want := range map[string]string{
		"":                                       "not a spec",
		"name: a\n---\nname: b":                  "a file holds one spec",
		"name: a\nprofile: {}":                   `line 2: unknown key "profile"`,
		"name: a\nname: b":                       "line 2: name: line 1 has that key already",
		`name: "a\eb"`:                           "line 1: name: \"a\\x1bb\" has a line break or a control character",
		"profiles:":                              "line 1: profiles: it has no value",
		"profiles: [datasign]":                   "line 1: profiles: it takes keys of its own",
		"profiles:\n  signing: {}":               `line 2: "signing" is not a profile`,
		"profiles:\n  tls: {}\n  TLS: {}":        "line 3: TLS: the spec has that profile already",
		"profiles: &a {tls: *a}":                 `line 1: unknown key "tls"`,
		"profiles: {root: {title_prefixes: 4D}}": "a CA has no system title",
		datasign + "suite: p256":                 `line 3: unknown key "suite"`,
		datasign + "suites: []":                  "line 3: suites: the list is empty",
		datasign + "suites:\n    - 1\n    - rsa": `line 5: suites: invalid suite "rsa"`,
		datasign + "max_size: 0":                 `line 3: max_size: "0" is not a number of bytes`,
		datasign + "max_size: [1]":               "line 3: max_size: it takes a single value",
		datasign + "max_validity: 20":            `line 3: max_validity: "20" is not a period`,
		datasign + "max_validity: 0y":            "line 3: max_validity: it must be above zero",
		datasign + "title_prefixes: [MMM]":       `line 3: title_prefixes: "MMM" is not a system title prefix`,
		datasign + "subject: {o: Acme}":          `line 3: unknown key "o"`,
		datasign + "policies: [acme]":            "line 3: policies: ",
		datasign + "forbid_extensions: san":      `line 3: forbid_extensions: "san" is not an extension`,
		datasign + "{forbid_extensions: keyUsage, require_extensions: 2.5.29.15}": "line 2: datasign: keyUsage is both required and forbidden",
		"profiles: {ocsp-responder: {title_prefixes: 4D}}":                        "an OCSP responder has no system title",
		"rules:\n  key-usage: off":                                                `line 2: there is no rule "key-usage"`,
		"rules:\n  gost-tls: fatal":                                               `line 2: gost-tls: "fatal" is not a level`,
		"waivers: {rule: gost-tls}":                                               "line 1: waivers: it takes a list",
		"waivers:\n  - reason: none":                                              "line 2: waivers: a waiver needs a rule",
		"waivers:\n  - rule: revoked":                                             `line 2: rule: there is no rule "revoked"`,
		waiver + "path: a":                                                        "line 2: waivers: a waiver needs a reason",
		waiver + `reason: " "`:                                                    "line 2: waivers: a waiver needs a reason",
		waiver + `path: ""`:                                                       "line 3: path: it names no file or folder",
		waiver + "path: a/**/b":                                                   "line 3: path: ** is not supported",
		waiver + "expires: 01/02/2027":                                            `line 3: expires: "01/02/2027" is not a date`,
		strings.Repeat("#", 256<<10+1):                                            "larger than the limit of 256 KiB",
	} {
		if _, err := profiles.ParseSpec([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100q: got %v, want %s", text, err, want)
		}
	}
}

// Stored digests of templates depend on this text.
func TestExcerptNeverChanges(t *testing.T) {
	spec := parseSpec(t, `name: Acme
rules: {set-title-keys: error, gost-tls: error, extension-unlisted: off, spec-suite: warning}
waivers: [{rule: spec-suite, reason: trial}]
profiles:
  tls: {max_size: 1}
  datasign: {forbid_extensions: subjectAltName, require_extensions: [keyUsage], policies: [1.2.4, 1.2.3], subject: {organization: A*},
    title_prefixes: [4d, 0012, 4D], max_validity: 240mo, max_size: 450, suites: [1, gost]}`)
	const want = `{"profiles":{"datasign":{"suites":["GOST","P-256"],"max_size":450,"max_validity":"20 years","title_prefixes":["0012","4D"],` +
		`"subject":{"organization":"A*"},"policies":["1.2.3","1.2.4"],"require_extensions":["2.5.29.15"],"forbid_extensions":["2.5.29.17"]}},` +
		`"rules":{"extension-unlisted":"off","spec-suite":"warning"}}`
	if got := spec.Excerpt(profiles.DataSign); got != want {
		t.Error(got)
	}
}

func FuzzSpec(f *testing.F) {
	f.Add(testenv.ReadFile(f, "../docs/spec-example.yaml"))
	f.Add([]byte(`profiles: {datasign: {subject: {organization: "A*b"}, max_validity: 3y, policies: 1.2.3}}`))
	c := newSample(profiles.DataSign, keys.P256).certificate()
	f.Fuzz(func(t *testing.T, text []byte) {
		spec, err := profiles.ParseSpec(text)
		if err != nil {
			return
		}
		spec.Apply(spec.Lint(c, profiles.DataSign), "a/b.pem", time.Now())
		excerpt := spec.Excerpt(profiles.DataSign)
		if again := parseSpec(t, excerpt).Excerpt(profiles.DataSign); again != excerpt {
			t.Errorf("%s became %s", excerpt, again)
		}
	})
}
