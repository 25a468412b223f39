package templates_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// lines lets a test write a template on one line, with | between its own.
func lines(text string) string { return strings.ReplaceAll(text, " | ", "\n") }

func TestRefusals(t *testing.T) {
	const meter = "extends: meter-datasign | "
	for text, want := range map[string]string{
		"":                                       "not a template",
		"- a list":                               "not a template",
		"profile: [":                             "not valid YAML: line 1",
		meter + "--- | profile: tls":             "a file holds one template",
		"validity: 3y":                           "names no profile",
		"profile: datasign":                      "needs a validity",
		"profile: signing":                       `line 1: profile: "signing" is not a profile`,
		"extends: ../other.yaml":                 "line 1: extends: no such template",
		meter + "validty: 3y":                    `line 2: unknown key "validty"`,
		meter + "subject: |   org: Acme":         `line 3: unknown key "subject.org"`,
		meter + "subject.country: DE":            `line 2: unknown key "subject.country"`,
		meter + "subject: Acme":                  "line 2: subject: it takes keys of its own",
		meter + "validity: 3y | validity: 4y":    "line 3: validity: line 2 has that key already",
		meter + "validity:":                      "line 2: validity: it has no value",
		meter + "validity: [3y]":                 "line 2: validity: it takes a single value",
		meter + "validity: &a 3y | backdate: *a": "line 3: backdate: write the value out",
		meter + "validity: 3":                    `line 2: validity: "3" is not a period`,
		meter + "validity: -3y":                  "is not a period",
		meter + "validity: 0d":                   "line 2: validity: a template needs a validity above zero",
		meter + "validity: 6m":                   "could be months or minutes",
		meter + "validity: 999999999y":           "limit of 200 years",
		meter + "backdate: indefinite":           "line 2: backdate: it must be a period",
		meter + "past_issuer: clip":              "neither refuse nor cut",
		meter + "key_id_method: 3":               "neither 1 nor 2",
		meter + "policies: [1.2, one]":           `line 2: policies: "one" is not an object identifier`,
		meter + "title_prefixes: [MMM]":          "is not a system title prefix",
		meter + "subject: {country: Germany}":    "not an ISO 3166 code",
		meter + `subject: {organization: "a\0"}`: "control character",
		meter + "subject: {organization: " + strings.Repeat("ä", 65) + "}": "65 characters",
		"extends: root | email: Pki <pki@example.com>":                     "not an e-mail address",
		"extends: root | ocsp_url: http://example.com/":                    "the profile root does not allow this key",
		"extends: smki-ca | ocsp_url: http://example.com/":                 "the profile smki-ca does not allow this key",
		"extends: sub-ca | ocsp_url: ldap://example.com/":                  "not an HTTP URL",
		"profile: ocsp-responder | validity: 1d":                           "not issued from a template",
		"extends: root | crl_url: example.com/root.crl":                    "not an absolute URI",
		"extends: root | path_length: -1":                                  "not a number from 0 to 255",
		meter + "# " + strings.Repeat("x", 64<<10):                         "limit of 64 KiB",

		// What would break the profile.
		meter + "subject: {locality: Berlin}":                         "line 2: subject.locality: it breaks the rule subject-locality-forbidden",
		meter + "subject: {state: Berlin}":                            "line 2: subject.state: it breaks the rule subject-state-forbidden",
		meter + "subject: {empty: true}":                              "line 2: subject.empty: it breaks the rule subject-alt-name-missing",
		meter + "subject: {empty: true, country: DE}":                 "line 2: subject: the subject is empty",
		meter + "subject: {common_name: Meter}":                       "line 2: subject.common_name: the profile datasign does not allow this key",
		meter + "tls: server":                                         "line 2: tls: it breaks the rule extended-key-usage-forbidden",
		meter + "path_length: 0":                                      "line 2: path_length: it breaks the rule basic-constraints-forbidden",
		meter + "crl_url: http://example.com/":                        "line 2: crl_url: it breaks the rule crl-points-forbidden",
		meter + "email: pki@example.com":                              "line 2: email: the profile datasign does not allow this key",
		meter + "role: 02":                                            "line 2: role: the profile datasign does not allow this key",
		meter + "meter: false":                                        "line 2: meter: only a meter's certificate may be indefinite",
		meter + "profile: sub-ca":                                     "line 2: profile: a CA cannot be a meter",
		"extends: client-datasign | validity: indefinite":             "line 2: validity: only a meter's",
		"extends: sub-ca | validity: indefinite":                      "line 2: validity: only a meter's",
		"extends: sub-ca | policies: []":                              "line 2: policies: the profile requires a policy",
		"extends: sub-ca | subject_key_id: false":                     "line 2: subject_key_id: it breaks the rule subject-key-id-missing",
		"extends: sub-ca | title_prefixes: 4D":                        "line 2: title_prefixes: the profile sub-ca does not allow this key",
		"extends: root | subject: {empty: true}":                      "line 2: subject.empty: it breaks the rule",
		"extends: meter-tls | tls: []":                                "line 2: tls: a TLS certificate is for a server, a client or both",
		"extends: meter-tls | hardware_type: 1.2.3":                   "line 2: hardware_type: the profile tls does not allow this key",
		"extends: meter-tls | subject: {empty: true}":                 "line 2: subject.empty: it breaks the rule subject-cn-missing",
		"extends: smki-ca | path_length: 1":                           "line 2: path_length: it breaks the rule smki-ca-path-length",
		"extends: smki-ca | role: request":                            "line 2: role: a CA's role cannot come from its CSR",
		"extends: smki-ca | profile: sub-ca":                          "line 2: profile: the profile does not allow the role",
		"extends: smki-org-datasign | role: 137":                      "not a role of two hex digits",
		"extends: smki-org-datasign | subject: {country: GB}":         "line 2: subject: it breaks the rule smki-org-attribute",
		"extends: smki-device-datasign | validity: 20y":               "line 2: validity: it breaks the rule smki-device-validity",
		"extends: smki-device-datasign | key_id_method: 1":            "line 2: key_id_method: it breaks the rule smki-subject-key-id-length",
		"extends: meter-datasign | hardware_type: 1.2 | profile: tls": "hardware_type: the profile tls does not allow this key",
	} {
		if _, err := templates.Parse("test", []byte(lines(text))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %q", text, err, want)
		}
	}
}

func TestDigest(t *testing.T) {
	// Stores hold digests, and a retry is recognised by them.
	const stored = "86643eb7636a7cea2100a63880e5a08ac9ea092e16dc9bfb26729ef9edee5fb2"
	if got := builtin("meter-datasign").Digest(); got != stored {
		t.Errorf("the digest of meter-datasign has changed to %s", got)
	}
	seen := map[string]string{}
	for _, alike := range [][]string{
		{"extends: meter-datasign", "# Comment | backdate: 60 minutes | description: Other | validity: indefinite | profile: datasign | ---"},
		{"extends: client-tls", "profile: tls | validity: 36mo | backdate: 1h", "extends: client-tls | tls: [client, server, client] | title_prefixes: []"},
		{"extends: client-tls | tls: client"},
		{"extends: meter-datasign | title_prefixes: [4d:4d, 0012]", "extends: meter-datasign | title_prefixes: ['0012', 4D4D]"},
		{"extends: meter-datasign | title_prefixes: [12]"},
		{"extends: meter-datasign | policies: []"},
		{"extends: meter-datasign | policies: anyPolicy", "extends: meter-datasign | policies: [2.5.29.32.0]"},
		{"extends: meter-datasign | subject: {country: no}", "extends: meter-datasign | subject: |   country: 'NO'"},
		{"extends: root | subject: {locality: Z\u00FCrich}", "extends: root | subject: {locality: Zu\u0308rich}"},
		{"extends: sub-ca"}, {"extends: sub-ca | path_length: 0"},
	} {
		digest := parse(alike[0]).Digest()
		if other, ok := seen[digest]; ok {
			t.Errorf("%q and %q have one digest", other, alike[0])
		}
		seen[digest] = alike[0]
		for _, text := range alike[1:] {
			if parse(text).Digest() != digest {
				t.Errorf("%q and %q have different digests", text, alike[0])
			}
		}
	}
}

func TestLoad(t *testing.T) {
	const text = "extends: meter-keyagree\nsubject: {organization: Zähler AG}\n"
	path := filepath.Join(t.TempDir(), "line3.yaml")
	write := func(data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(strings.ReplaceAll(text, "\n", "\r\n")))))
	got := must(templates.Load(path))
	if got.Name() != "line3" || got.IsBuiltin() || got.Text() != text || got.Profile() != profiles.KeyAgree || !got.ForMeters() {
		t.Errorf("loaded as %+v", got)
	}
	if !must(templates.Load("root")).IsBuiltin() {
		t.Error("root is not built in")
	}
	if _, err := templates.Builtin(path); !errors.Is(err, templates.ErrUnknown) {
		t.Errorf("Builtin took a path: %v", err)
	}
	write([]byte("subject:\n\tcountry: DE"))
	_, err := templates.Load(path)
	if !strings.Contains(hint.Of(err), "line 2 is indented with a tab") {
		t.Errorf("a tab gave %v, %s", err, hint.Of(err))
	}
	write([]byte("oops: 1"))
	_, err = templates.Load(path)
	testenv.WantError(t, err, path, "line 1")
	if _, err = templates.Load("datasign"); !errors.Is(err, templates.ErrUnknown) || !strings.Contains(hint.Of(err), "meter-datasign") {
		t.Errorf("a profile's name gave %v, %s", err, hint.Of(err))
	}
}

// FuzzParse: whatever loads, issues; and what it issues passes its own lint.
func FuzzParse(f *testing.F) {
	for _, name := range templates.Names() {
		f.Add(builtin(name).Text())
	}
	f.Add(lines(fullCA))
	f.Add(lines(fullMeter))
	root, _ := newPKI(keys.P256)
	key := newKey(keys.P256)
	f.Fuzz(func(t *testing.T, text string) {
		template, err := templates.Parse("fuzz", []byte(text))
		if err != nil || template.CheckTitle(title) != nil {
			return
		}
		issuer := root
		if template.Profile().IsRoot() {
			issuer = testCA{}
		}
		c := issuer.issue(template, key, withUKRequest, func(in *templates.Input) { in.Cut = true })
		if err := profiles.Lint(c.Certificate, profiles.LintOptions{}).Err(); err != nil {
			t.Errorf("as %v: %v", profiles.Detect(c.Certificate), err)
		}
		for _, finding := range template.Lint(c.Certificate, issuer.Certificate).AtLeast(profiles.Error) {
			if finding.Rule != "template-validity" || !c.NotAfter().Equal(root.NotAfter()) {
				t.Error(finding)
			}
		}
	})
}
