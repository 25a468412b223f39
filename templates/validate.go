package templates

import (
	"crypto/elliptic"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/period"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// validate refuses settings that contradict each other or the profile. The error
// names a line where possible.
func (t *Template) validate(list entries) error {
	s := &t.settings
	if s.Profile == "" {
		return hint.With(errors.New("the template names no profile"), "begin it with a line such as extends: meter-datasign")
	}
	for _, k := range allKeys {
		if e, ok := list.find(k.name); ok && k.applies != nil && !k.applies(s.Profile) {
			return e.wrapError(fmt.Errorf("the profile %v does not allow this key", s.Profile))
		}
	}
	if !s.meterStated {
		s.Meter = s.Validity.Indefinite && !s.Profile.IsCA()
	}
	if s.Profile == profiles.TLS && s.Purposes == nil {
		s.Purposes = []cert.OID{cert.OIDServerAuth(), cert.OIDClientAuth()}
	}
	for _, c := range []struct {
		broken       bool
		key, message string
	}{
		{s.Validity == period.Period{}, "validity", "a template needs a validity above zero, such as 3y"},
		{s.Meter && s.Profile.IsCA(), "profile", "a CA cannot be a meter: extend root or sub-ca instead"},
		{s.Validity.Indefinite && !s.Meter, "validity", "only a meter's certificate may be indefinite (Green Book 9.2.6.4.3.4)"},
		{s.EmptySubject && len(s.attributes()) > 0, "subject", "the subject is empty, so it cannot have attributes"},
		{s.Policies != nil && len(s.Policies) == 0 && requiresPolicies(s.Profile), "policies", "the profile requires a policy: name one, or leave the key out to use the PKI's policies"},
		{s.Profile == profiles.TLS && len(s.Purposes) == 0, "tls", "a TLS certificate is for a server, a client or both"},
		{s.Profile.IsCA() && s.Role == fromRequest, "role", "a CA's role cannot come from its CSR"},
		{len(s.OCSPURLs) > 0 && !allowsOCSPURL(s.Profile), "profile", "the profile does not allow the ocsp_url of the template that it extends"},
		{s.Role != "" && !hasRole(s.Profile), "profile", "the profile does not allow the role of the template that it extends"},
	} {
		if c.broken {
			return list.errorAtFirst(errors.New(c.message), c.key, "meter", "profile")
		}
	}
	return t.checkSample(list)
}

func requiresPolicies(p profiles.Profile) bool {
	_, required := p.Extensions(profiles.Content{}).Find(cert.OIDCertificatePolicies())
	return required
}

// checkSample builds a sample certificate and lints it, so that only the rule
// table defines what a profile allows.
func (t *Template) checkSample(list entries) error {
	findings, err := t.lintSample()
	if err != nil || findings.Err() == nil {
		return err
	}
	first := findings.AtLeast(profiles.Error)[:1]
	var likelyKeys []string
	for _, k := range allKeys {
		if slices.ContainsFunc(k.rules, func(prefix string) bool { return strings.HasPrefix(first[0].Rule, prefix) }) {
			likelyKeys = append(likelyKeys, k.name)
		}
	}
	err = list.errorAtFirst(first.Err(), append(likelyKeys, "subject", "profile")...)
	if first[0].Rule == "subject-alt-name-missing" {
		return hint.With(err, "add a hardware_type: with an empty subject, the system title goes in the hardwareModuleName")
	}
	return err
}

func (t *Template) lintSample() (profiles.Findings, error) {
	s := t.settings
	if s.RequestedType {
		s.RequestedType = false
		s.HardwareType = cert.OIDHardwareModuleName()
	}
	if s.Role == fromRequest {
		s.Role = "02"
	}
	base := elliptic.P256().Params() // its generator is a valid public key
	key, err := keys.NewPublicKey(keys.P256, slices.Concat(base.Gx.Bytes(), base.Gy.Bytes()))
	if err != nil {
		return nil, err
	}
	in := Input{Serial: cert.SerialFromBytes([]byte{1}), Key: key, CommonName: "Sample CA", Now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	if !s.Profile.IsRoot() {
		issuer := settings{Profile: profiles.Root, Validity: period.Period{Indefinite: true}, ShortKeyID: s.ShortKeyID}
		if in.Issuer, err = issuer.buildAndParse(in); err != nil {
			return nil, err
		}
	}
	c, err := s.buildAndParse(in)
	if err != nil {
		return nil, err
	}
	return profiles.Lint(c, profiles.LintOptions{Profile: s.Profile, Issuer: in.Issuer}), nil
}

func (s *settings) buildAndParse(in Input) (*cert.Certificate, error) {
	result, err := s.build(&in)
	if err != nil {
		return nil, err
	}
	return cert.ParseTBS(result.TBS)
}
