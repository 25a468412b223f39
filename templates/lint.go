package templates

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
)

// A rule compares one choice of a template with a certificate. Its check
// describes both, and the rule is broken if they differ.
type rule struct {
	name, keys, expected string
	check                func(*settings, *cert.Certificate) (found, expected string)
}

var (
	titleRule = rule{"template-title-prefix", "title_prefixes", "a system title with one of the template's prefixes",
		func(s *settings, c *cert.Certificate) (string, string) { return s.checkTitle(c) }}

	rules = []rule{
		{"template-validity", "validity, backdate, past_issuer", "the template's validity, to within a day", checkValidity},
		{"template-subject", "subject, role", "the template's name attributes and no others", checkSubject},
		titleRule,
		{"template-policies", "policies", "the template's policies, if it names any", checkPolicies},
		{"template-key-id", "key_id_method, subject_key_id", "a subjectKeyIdentifier by the template's method, or none if it says so", checkKeyID},
		{"template-hardware-type", "hardware_type", "a hardwareModuleName of the template's type, or none if it has none", checkHardware},
		{"template-tls", "tls", "the template's TLS purposes", func(s *settings, c *cert.Certificate) (string, string) {
			purposes, _ := c.Extensions().ExtendedKeyUsage()
			return describeSet("the purposes", purposes, cert.OID.Name), describeSet("the purposes", s.Purposes, cert.OID.Name)
		}},
		{"template-path-length", "path_length", "the template's path length", checkPathLen},
		{"template-addresses", "email, uri", "the template's e-mail addresses and URIs", func(s *settings, c *cert.Certificate) (string, string) {
			return describeSet("the addresses", addressesOf(c), cert.GeneralName.String), describeSet("the addresses", s.addresses(), cert.GeneralName.String)
		}},
		{"template-crl-url", "crl_url", "the template's CRL locations", checkCRLPoints},
		{"template-ocsp-url", "ocsp_url", "the template's OCSP responders, if it names any", checkOCSPURLs},
		{"template-subject-unique-id", "meter", "no subjectUniqueID if the template is for meters", func(s *settings, c *cert.Certificate) (string, string) {
			if s.Meter && c.Has(cert.SubjectUniqueID) {
				return "a subjectUniqueID", "none on a meter"
			}
			return "", ""
		}},
	}
)

// Rules describes the rules that [Template.Lint] adds to those of a profile.
func Rules() []profiles.Rule {
	list := make([]profiles.Rule, len(rules))
	for i, r := range rules {
		list[i] = profiles.Rule{
			Name: r.name, Level: profiles.Error, Clause: "template: " + r.keys, Expected: r.expected,
			Profiles: profiles.All(), Requests: r.name == titleRule.name,
		}
	}
	return list
}

// Lint returns how a certificate departs from the template's profile, its spec
// and its choices. The issuer may be nil.
func (t *Template) Lint(c, issuer *cert.Certificate) profiles.Findings {
	findings := profiles.Lint(c, profiles.LintOptions{Profile: t.Profile(), Issuer: issuer})
	findings = t.withSpec(findings, t.spec.Lint(c, t.Profile()))
	for _, r := range rules {
		found, expected := r.check(&t.settings, c)
		findings = t.appendFinding(findings, r, found, expected)
	}
	return findings
}

// LintRequest is [Template.Lint] for a CSR. Of the template's choices, only
// title_prefixes applies to a CSR.
func (t *Template) LintRequest(r *csr.Request, issuer *cert.Certificate) profiles.Findings {
	findings := profiles.LintRequest(r, profiles.LintOptions{Profile: t.Profile(), Issuer: issuer})
	findings = t.withSpec(findings, t.spec.LintRequest(r, t.Profile()))
	found, expected := t.settings.checkTitle(r)
	return t.appendFinding(findings, titleRule, found, expected)
}

func (t *Template) appendFinding(findings profiles.Findings, r rule, found, expected string) profiles.Findings {
	if found == expected {
		return findings
	}
	return append(findings, profiles.Finding{
		Rule: r.name, Level: profiles.Error, Clause: termsafe.Line("template " + t.name),
		Found: fmt.Sprintf("%.400s", termsafe.Line(found)), Expected: termsafe.Line(expected),
	})
}

// describeSet describes items whose order does not matter.
func describeSet[T any](what string, items []T, describe func(T) string) string {
	if len(items) == 0 {
		return "no " + strings.TrimPrefix(what, "the ")
	}
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = describe(item)
	}
	slices.Sort(texts)
	return what + " " + strings.Join(texts, ", ")
}

func (s *settings) checkTitle(n profiles.Named) (found, expected string) {
	holder, err := profiles.HolderOf(n)
	if err != nil || s.permits(holder.Title) {
		return "", "" // a rule of the profile reports a missing system title
	}
	return "the system title " + holder.Title.String(), "one that begins with " + join(s.Prefixes, " or ")
}

// checkValidity tolerates a CA that backdates less, or counts days differently.
func checkValidity(s *settings, c *cert.Certificate) (found, expected string) {
	start := c.NotBefore()
	end := c.NotAfter()
	if end.Equal(cert.Indefinite()) {
		if s.Validity.Indefinite {
			return "", ""
		}
		return "an indefinite validity", s.Validity.String()
	}
	shortest := s.Validity.After(start).AddDate(0, 0, -1)
	longest := s.Validity.After(s.Backdate.After(start)).AddDate(0, 0, 1)
	if !s.Validity.Indefinite && !end.After(longest) && (s.Cut || !end.Before(shortest)) {
		return "", ""
	}
	return fmt.Sprintf("a validity from %s to %s", formatDate(start), formatDate(end)), s.Validity.String()
}

// checkSubject ignores the attributes that identify the holder, since the
// profile's rules check those.
func checkSubject(s *settings, c *cert.Certificate) (found, expected string) {
	switch {
	case s.EmptySubject && !c.Subject().Empty():
		return "the subject " + c.Subject().String(), "an empty one"
	case !s.EmptySubject && c.Subject().Empty():
		return "an empty subject", "one that names the holder"
	}
	want := s.attributes()
	if s.Role != "" && s.Role != fromRequest {
		want = append(want, cert.NewAttribute(cert.OIDOrganizationalUnit(), s.Role))
	}
	got := slices.DeleteFunc(slices.Clone(c.Subject().Attributes()), func(a cert.Attribute) bool {
		return a.Type == cert.OIDCommonName() && s.CommonName == "" || a.Type == cert.OIDUniqueIdentifier() ||
			a.Type == cert.OIDOrganizationalUnit() && s.Role == fromRequest
	})
	describe := func(a cert.Attribute) string {
		a.Joined = false
		return cert.NewName(a).String()
	}
	return describeSet("the attributes", got, describe), describeSet("the attributes", want, describe)
}

func checkPolicies(s *settings, c *cert.Certificate) (found, expected string) {
	if s.Policies == nil {
		return "", ""
	}
	policies, _ := c.Extensions().Policies()
	return describeSet("the policies", policies, cert.OID.Name), describeSet("the policies", s.Policies, cert.OID.Name)
}

func checkKeyID(s *settings, c *cert.Certificate) (found, expected string) {
	got, _ := c.Extensions().SubjectKeyID()
	var want []byte
	if !s.NoSubjectKeyID {
		want = s.keyIDMethod().Of(c.RawPublicKey())
	}
	if bytes.Equal(got, want) {
		return "", ""
	}
	describe := func(id []byte) string {
		if id == nil {
			return "no subjectKeyIdentifier"
		}
		return fmt.Sprintf("the subjectKeyIdentifier %X", id)
	}
	return describe(got), describe(want)
}

func checkHardware(s *settings, c *cert.Certificate) (found, expected string) {
	describe := func(present bool, hwType cert.OID) string {
		switch {
		case !present:
			return "no hardwareModuleName"
		case s.RequestedType:
			return "a hardwareModuleName"
		}
		return "the hardware type " + hwType.String()
	}
	module, present := moduleOf(c.Extensions())
	return describe(present, module.Type), describe(s.hasModule(), s.HardwareType)
}

func checkPathLen(s *settings, c *cert.Certificate) (found, expected string) {
	if limit, _ := c.Extensions().BasicConstraints(); limit.HasPathLen {
		found = "path length " + strconv.Itoa(limit.PathLen)
	}
	if s.PathLen != nil {
		expected = "path length " + strconv.Itoa(*s.PathLen)
	}
	return cmp.Or(found, "no path length"), cmp.Or(expected, "no path length")
}

func checkCRLPoints(s *settings, c *cert.Certificate) (found, expected string) {
	points, _ := c.Extensions().CRLDistributionPoints()
	var got []string
	for _, point := range points {
		for _, name := range point.FullName {
			got = append(got, string(name.Value))
		}
	}
	return describeSet("the CRL locations", got, strconv.Quote), describeSet("the CRL locations", s.CRLPoints, strconv.Quote)
}

func checkOCSPURLs(s *settings, c *cert.Certificate) (found, expected string) {
	if len(s.OCSPURLs) == 0 {
		return "", ""
	}
	got, _ := c.Extensions().OCSPURLs()
	return describeSet("the OCSP responders", got, strconv.Quote), describeSet("the OCSP responders", s.OCSPURLs, strconv.Quote)
}
