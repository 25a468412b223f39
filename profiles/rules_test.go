package profiles_test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// extensionCells restates Green Book Table 28 and, after the space, what the
// SMKI samples show, in the order of profiles.All: mandatory, optional, x for
// forbidden, and w for a warning if absent. Capitals are critical.
var extensionCells = []struct {
	name  string
	id    cert.OID
	cells string
}{
	{"authority-key-id", cert.OIDAuthorityKeyID(), "ommmm owwwww"},
	{"subject-key-id", cert.OIDSubjectKeyID(), "mmooo mmoomm"},
	{"key-usage", cert.OIDKeyUsage(), "MMMMM MMMMMM"},
	{"policies", cert.OIDCertificatePolicies(), "omoom MMMMMM"},
	{"subject-alt-name", cert.OIDSubjectAltName(), "ooooo xxMMxx"},
	{"issuer-alt-name", cert.OIDIssuerAltName(), "ooxxx xxxxxx"},
	{"basic-constraints", cert.OIDBasicConstraints(), "MMxxx MMxxxx"},
	{"extended-key-usage", cert.OIDExtendedKeyUsage(), "xxxxm xxxxxx"},
	{"crl-points", cert.OIDCRLDistributionPoints(), "ooxxx xxxxxx"},
}

// ensure gives the sample the extension, with a value that suits its profile.
func (s *sample) ensure(id cert.OID) *cert.Extension {
	if e, ok := s.extensions.Find(id); ok {
		return s.set(id, e.Value)
	}
	own, _ := s.extensions.SubjectKeyID()
	content := profiles.Content{
		AuthorityKeyID: own, Policies: []cert.OID{someOID}, AltNames: []cert.GeneralName{moduleName(titleBytes)},
		IssuerAltNames: []cert.GeneralName{emailName}, PathLen: new(1), Purposes: []cert.OID{cert.OIDClientAuth()}, CRLPoints: []string{"http://example.com/"},
	}
	if s.profile.IsCA() {
		content.AltNames = content.IssuerAltNames
	}
	if s.profile == profiles.TLS {
		content.AltNames = []cert.GeneralName{dnsName}
	}
	e, _ := s.profile.Extensions(content).Find(id)
	return s.set(id, e.Value)
}

// TestEveryCell takes each extension out of each profile, puts it in, and turns
// its critical flag over. Exactly the expected rule must fire, or none.
func TestEveryCell(t *testing.T) {
	for _, row := range extensionCells {
		for i, p := range profiles.All() {
			if p == profiles.OCSPResponder {
				continue // It is in no table, and has rules of its own.
			}
			cell, name := strings.ReplaceAll(row.cells, " ", "")[i], row.name
			if p.IsSMKI() {
				name = "smki-" + name
			}
			expect := func(change string, m mutation, fires bool, rule string, level profiles.Level) {
				s := newSample(p, keys.P256)
				m(s)
				got := s.lint()
				if fires && (len(got) != 1 || got[0].Rule != rule || got[0].Level != level) || !fires && got != nil {
					t.Errorf("%v, %s %s (cell %c): got %v", p, row.name, change, cell, got)
				}
			}
			level := map[bool]profiles.Level{true: profiles.Warning, false: profiles.Error}
			expect("absent", removeExtension(row.id), strings.ContainsRune("mMw", rune(cell)), name+"-missing", level[cell == 'w'])
			expect("present", func(s *sample) { s.ensure(row.id).Critical = cell == 'M' }, cell == 'x', name+"-forbidden", profiles.Error)
			if cell != 'x' {
				// Beside a subject, the Green Book says both that subjectAltName is critical and that it is not.
				expect("flipped", func(s *sample) { s.ensure(row.id).Critical = cell != 'M' }, name != "subject-alt-name", name+"-criticality", level[name == "smki-policies"])
			}
		}
	}
}

// mutationFor returns what breaks a rule, generating it for a cell of a table.
func mutationFor(rule string) mutation {
	if m, ok := mutations[rule]; ok {
		return m
	}
	for _, row := range extensionCells {
		switch strings.TrimPrefix(rule, "smki-") {
		case row.name + "-missing":
			return removeExtension(row.id)
		case row.name + "-forbidden":
			return func(s *sample) { s.ensure(row.id) }
		case row.name + "-criticality":
			return func(s *sample) {
				e := s.ensure(row.id)
				if e.Critical = !e.Critical; rule == "subject-alt-name-criticality" {
					s.subject, e.Critical = nil, false
				}
			}
		}
	}
	return nil
}

// TestEveryRule fires each rule on everything that it judges, after seeing that
// it is silent on the same object unharmed.
func TestEveryRule(t *testing.T) {
	for _, rule := range profiles.Rules() {
		if strings.HasPrefix(rule.Name, "spec-") || strings.HasPrefix(rule.Name, "set-") {
			continue // see TestSpecKeys and TestSet
		}
		mutate := mutationFor(rule.Name)
		if mutate == nil {
			t.Errorf("%s: no mutation breaks it", rule.Name)
			continue
		}
		var samples []*sample
		for _, p := range rule.Profiles {
			samples = append(samples, newSample(p, keys.P256))
		}
		if rule.Requests && strings.HasPrefix(rule.Name, "ca-") {
			samples = append(samples, newRequestSample(profiles.SubCA, keys.P256))
		} else if rule.Requests {
			samples = append(samples, newRequestSample(profiles.DataSign, keys.P256))
		}
		if rule.CRLs {
			samples = append(samples, newCRLSample(keys.P256))
		}
		if samples == nil {
			t.Errorf("%s judges nothing", rule.Name)
		}
		for _, s := range samples {
			where := fmt.Sprintf("%s on %v (kind %d)", rule.Name, s.profile, s.kind)
			if got := s.lint(); got != nil {
				t.Errorf("%s: before the mutation: %v", where, got)
			}
			mutate(s)
			got := s.lint()
			i := slices.Index(ruleNames(got), rule.Name)
			if i < 0 {
				t.Errorf("%s: it did not fire: %v", where, ruleNames(got))
			} else if f := got[i]; f.Level != rule.Level || f.Clause == "" || f.Found == "" || f.Expected == "" || strings.Contains(f.String(), "\x1b") || strings.Contains(f.String(), "%!") {
				t.Errorf("%s: a poor finding: %#v", where, f)
			}
		}
	}
}

func TestRuleNames(t *testing.T) {
	seen := map[string]bool{}
	for _, rule := range profiles.Rules() {
		if seen[rule.Name] || !regexp.MustCompile(`^[a-z0-9]+(-[a-z0-9]+)+$`).MatchString(rule.Name) {
			t.Errorf("the name %q is repeated or ill-formed", rule.Name)
		}
		seen[rule.Name] = true
	}
	for name := range mutations {
		if !seen[name] {
			t.Errorf("the rule %s is gone, but CI jobs name it", name)
		}
	}
}

func TestLintFindsTheSyntaxThatValidationRefuses(t *testing.T) {
	for p, mutate := range map[profiles.Profile]mutation{
		profiles.SubCA: setCritical(dotted("2.5.29.30"), null), // nameConstraints
		profiles.TLS:   setExtension(cert.OIDSubjectAltName(), alternativeNames(cert.GeneralName{Kind: cert.IPName, Value: []byte{192, 0, 2}})),
	} {
		s := newSample(p, keys.P256)
		mutate(s)
		if got := ruleNames(s.lint().AtLeast(profiles.Error)); !slices.Equal(got, []string{"extension-malformed"}) {
			t.Errorf("%v: %v", p, got)
		}
	}
}

// TestKeyUsageIsExact is Table 29: any bit more or less is an error.
func TestKeyUsageIsExact(t *testing.T) {
	for p, want := range map[profiles.Profile]uint16{
		profiles.Root: 0x60, profiles.SubCA: 0x60, profiles.TLS: 0x11, profiles.KeyAgree: 0x10, profiles.DataSign: 0x01,
	} {
		if uint16(p.KeyUsage()) != want {
			t.Errorf("%v has the usage %v", p, p.KeyUsage())
		}
		for bit := range 9 {
			s := newSample(p, keys.P256)
			s.set(cert.OIDKeyUsage(), der.Flags(want^1<<bit))
			if got := ruleNames(s.lint()); !slices.Equal(got, []string{"key-usage-bits"}) {
				t.Errorf("%v with bit %d turned over: %v", p, bit, got)
			}
		}
	}
}

// TestSuitePairs is Table 33. The signature algorithm shows the issuer's suite,
// so the issuer's certificate is not needed.
func TestSuitePairs(t *testing.T) {
	for suite, key := range holderKeys {
		for issuerSuite, issuerKey := range issuerKeys {
			var want []string
			if suite != issuerSuite && (suite != keys.P256 || issuerSuite != keys.P384) {
				want = []string{"public-key-suite-mismatch"}
			}
			for _, p := range []profiles.Profile{profiles.SubCA, profiles.DataSign, profiles.KeyAgree} {
				s := sampleOf(p, key, issuerKey)
				if with, without := ruleNames(s.lint()), ruleNames(profiles.Lint(s.certificate(), profiles.LintOptions{})); !slices.Equal(with, want) || !slices.Equal(without, want) {
					t.Errorf("%v on %v under %v: %v, and without the issuer %v", p, suite, issuerSuite, with, without)
				}
			}
		}
	}
}

// TestNearMisses are changes that look like faults and are allowed.
func TestNearMisses(t *testing.T) {
	for name, m := range map[string]mutation{
		"a serial of 20 octets":  func(s *sample) { s.serial = append([]byte{0x7F}, make([]byte, 19)...) },
		"a serial that needs 00": func(s *sample) { s.serial = []byte{0, 0x80} },
		"an indefinite meter":    func(s *sample) { s.notAfter = indefiniteTime },
		"the issuer's last day":  func(s *sample) { s.notAfter = s.issuer.notAfter },
		"a client's unique ID":   func(s *sample) { s.uniqueIDs = []byte{0x82, 2, 0, 1} },
		"O, OU and C":            setSubject(cert.NewAttribute(cert.OIDCountry(), "DE"), cert.NewAttribute(cert.OIDOrganization(), "Zähler"), ou("Line 3"), cn(titleText)),
		"a PrintableString CN":   setSubject(cert.Attribute{Type: cert.OIDCommonName(), Tag: uint8(asn1.PrintableString), Value: []byte(titleText)}),
		"key identifier method 2": func(s *sample) {
			s.set(cert.OIDSubjectKeyID(), der.Element(asn1.OCTET_STRING, profiles.ShortKeyID.Of(s.spki)))
		},
		"a title in subjectAltName alone": func(s *sample) { s.subject, s.ensure(cert.OIDSubjectAltName()).Critical = nil, true },
		"an issuer without keyUsage":      ofIssuer(removeExtension(cert.OIDKeyUsage())),
		"an issuer without identifier":    ofIssuer(removeExtension(cert.OIDSubjectKeyID())),
		"an issuer with path length 0":    ofIssuer(setExtension(cert.OIDBasicConstraints(), pathLength(0))),
		"an issuer's odd identifier": func(s *sample) {
			s.issuer.set(cert.OIDSubjectKeyID(), der.Element(asn1.OCTET_STRING, []byte{1, 2, 3}))
			s.set(cert.OIDAuthorityKeyID(), authorityKeyID([]byte{1, 2, 3}))
		},
		"an issuer's odd name": func(s *sample) {
			s.issuerName = []cert.Attribute{{Type: cert.OIDLocality(), Tag: 30, Value: []byte{4, 0x1C}}, cn("a"), cn("b")}
			s.issuer.subject = s.issuerName
		},
	} {
		s := newSample(profiles.DataSign, keys.P256)
		m(s)
		if got := s.lint(); got != nil {
			t.Errorf("%s: %v", name, got)
		}
	}
}
