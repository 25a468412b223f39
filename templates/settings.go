package templates

import (
	"errors"
	"fmt"
	"net/mail"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/period"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// settings holds a template's parsed values. The digest is computed over its
// JSON, and digests are stored. So keep the names and their order, and give a
// new field a zero value that means the behaviour from before the field existed.
type settings struct {
	Profile  profiles.Profile `json:"profile"`
	Meter    bool             `json:"meter,omitzero"`
	Validity period.Period    `json:"validity"`
	Cut      bool             `json:"cut,omitzero"`
	Backdate period.Period    `json:"backdate,omitzero"`

	Country      string `json:"c,omitzero"`
	State        string `json:"st,omitzero"`
	Locality     string `json:"l,omitzero"`
	Organization string `json:"o,omitzero"`
	Unit         string `json:"ou,omitzero"`
	CommonName   string `json:"cn,omitzero"`
	EmptySubject bool   `json:"empty_subject,omitzero"`
	Role         string `json:"role,omitzero"` // or fromRequest

	Policies       []cert.OID        `json:"policies,omitzero"` // nil for the PKI's, empty for none
	ShortKeyID     bool              `json:"short_key_id,omitzero"`
	NoSubjectKeyID bool              `json:"no_subject_key_id,omitzero"`
	HardwareType   cert.OID          `json:"hardware_type,omitzero"`
	RequestedType  bool              `json:"requested_type,omitzero"`
	Prefixes       []systitle.Prefix `json:"prefixes,omitempty"`
	Purposes       []cert.OID        `json:"purposes,omitempty"`

	PathLen       *int     `json:"path_length,omitzero"`
	Emails        []string `json:"emails,omitempty"`
	URIs          []string `json:"uris,omitempty"`
	CRLPoints     []string `json:"crl_points,omitempty"`
	IssuerAltName bool     `json:"issuer_alt_name,omitzero"`

	Spec string `json:"spec,omitzero"` // see [profiles.Spec.Excerpt]

	OCSPURLs []string `json:"ocsp_urls,omitempty"`

	meterStated bool
}

// fromRequest is the value of a key whose setting is taken from the CSR.
const fromRequest = "request"

// A key is one setting as the YAML spells it.
type key struct {
	name    string
	read    reader
	applies func(profiles.Profile) bool // nil for all
	rules   []string                    // prefixes of the lint rules that it can break
}

type reader func(*settings, value) error

func isEntity(p profiles.Profile) bool { return !p.IsCA() }

func isOrganisation(p profiles.Profile) bool {
	return p == profiles.SMKIOrgDataSign || p == profiles.SMKIOrgKeyAgree
}

func hasRole(p profiles.Profile) bool { return isOrganisation(p) || p.IsSMKI() && p.IsCA() }

// allowsOCSPURL is false for a root, which nobody can revoke, and for the UK's
// certificates, which have no authorityInfoAccess.
func allowsOCSPURL(p profiles.Profile) bool { return !p.IsRoot() && !p.IsSMKI() }

var allKeys = []key{
	{"profile", readOne(func(s *settings) *profiles.Profile { return &s.Profile }, parseProfile), nil, nil},
	{"meter", func(s *settings, v value) error {
		s.meterStated = true
		return readOne(func(s *settings) *bool { return &s.Meter }, parseBool)(s, v)
	}, isEntity, nil},
	{"validity", readOne(func(s *settings) *period.Period { return &s.Validity }, period.Parse), nil, []string{"validity", "smki-device-validity"}},
	{"past_issuer", readOne(func(s *settings) *bool { return &s.Cut }, parseChoice("refuse", "cut")), nil, nil},
	{"backdate", readOne(func(s *settings) *period.Period { return &s.Backdate }, parseBackdate), nil, nil},
	{"subject.country", readOne(func(s *settings) *string { return &s.Country }, parseCountry), nil, nil},
	{"subject.state", readOne(func(s *settings) *string { return &s.State }, text(128)), nil, []string{"subject-state"}},
	{"subject.locality", readOne(func(s *settings) *string { return &s.Locality }, text(128)), nil, []string{"subject-locality"}},
	{"subject.organization", readOne(func(s *settings) *string { return &s.Organization }, text(64)), nil, nil},
	{"subject.organizational_unit", readOne(func(s *settings) *string { return &s.Unit }, text(64)), nil, nil},
	{"subject.common_name", readOne(func(s *settings) *string { return &s.CommonName }, text(64)), isOrganisation, nil},
	{"subject.empty", readOne(func(s *settings) *bool { return &s.EmptySubject }, parseBool), nil,
		[]string{"subject-cn-missing", "subject-alt-name-missing", "ca-name-empty", "issuer-name-empty", "smki-device-subject"}},
	{"role", readOne(func(s *settings) *string { return &s.Role }, parseRole), hasRole, []string{"smki-org-role", "smki-ca-role"}},
	{"policies", readList(func(s *settings) *[]cert.OID { return &s.Policies }, parsePolicy), nil, []string{"policies"}},
	{"key_id_method", readOne(func(s *settings) *bool { return &s.ShortKeyID }, parseChoice("1", "2")), nil, []string{"smki-subject-key-id-length"}},
	{"subject_key_id", readOne(func(s *settings) *bool { return &s.NoSubjectKeyID }, parseChoice("true", "false")), nil,
		[]string{"subject-key-id-missing", "smki-subject-key-id-missing"}},
	{"hardware_type", readHardwareType, func(p profiles.Profile) bool { return isEntity(p) && p != profiles.TLS }, []string{"smki-subject-alt-name"}},
	{"title_prefixes", readList(func(s *settings) *[]systitle.Prefix { return &s.Prefixes }, systitle.ParsePrefix), isEntity, nil},
	{"tls", readList(func(s *settings) *[]cert.OID { return &s.Purposes }, parsePurpose), nil, []string{"extended-key-usage", "smki-extended-key-usage"}},
	{"path_length", readOne(func(s *settings) **int { return &s.PathLen }, parsePathLen), nil, []string{"basic-constraints", "smki-basic-constraints", "smki-ca-path-length"}},
	{"email", readList(func(s *settings) *[]string { return &s.Emails }, parseEmail), profiles.Profile.IsCA, []string{"smki-subject-alt-name"}},
	{"uri", readList(func(s *settings) *[]string { return &s.URIs }, parseURI), profiles.Profile.IsCA, []string{"smki-subject-alt-name"}},
	{"crl_url", readList(func(s *settings) *[]string { return &s.CRLPoints }, parseURI), nil, []string{"crl-points", "smki-crl-points"}},
	{"ocsp_url", readList(func(s *settings) *[]string { return &s.OCSPURLs }, parseOCSPURL), allowsOCSPURL, nil},
	{"issuer_alt_name", readOne(func(s *settings) *bool { return &s.IssuerAltName }, parseBool),
		func(p profiles.Profile) bool { return p.IsCA() && !p.IsSMKI() }, nil},
}

// readOne reads a single value into a field.
func readOne[T any](field func(*settings) *T, parse func(string) (T, error)) reader {
	return func(s *settings, v value) error {
		text, err := v.scalar()
		if err == nil {
			*field(s), err = parse(text)
		}
		return err
	}
}

// readList reads a list, or a single value, into a field. The list is a set: its
// order and repeats mean nothing.
func readList[T any](field func(*settings) *[]T, parse func(string) (T, error)) reader {
	return func(s *settings, v value) error {
		texts, err := v.list()
		if err != nil {
			return err
		}
		items := make([]T, len(texts))
		for i, text := range texts {
			if items[i], err = parse(text); err != nil {
				return err
			}
		}
		compare := func(a, b T) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) }
		slices.SortFunc(items, compare)
		*field(s) = slices.CompactFunc(items, func(a, b T) bool { return compare(a, b) == 0 })
		return nil
	}
}

// parseChoice reads one of two words, and reports whether it is the second.
func parseChoice(first, second string) func(string) (bool, error) {
	return func(s string) (bool, error) {
		if !strings.EqualFold(s, first) && !strings.EqualFold(s, second) {
			return false, fmt.Errorf("%.40q is neither %s nor %s", s, first, second)
		}
		return strings.EqualFold(s, second), nil
	}
}

var parseBool = parseChoice("false", "true")

func text(limit int) func(string) (string, error) {
	return func(s string) (string, error) {
		if !utf8.ValidString(s) {
			return "", hint.With(fmt.Errorf("%q is not valid UTF-8", s), "the text is probably in a Windows code page: save the script as UTF-8, or set the terminal to UTF-8")
		}
		s = norm.NFC.String(s) // editors differ, and names are compared byte for byte
		if n := len([]rune(s)); n > limit {
			return "", fmt.Errorf("it has %d characters, and RFC 5280 allows %d", n, limit)
		}
		if strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			return "", fmt.Errorf("%q has a control character", s)
		}
		return s, nil
	}
}

// parseProfile refuses the responder's profile. With such a template, an account
// could get a certificate that signs the status of all the CA's certificates.
func parseProfile(s string) (profiles.Profile, error) {
	p, err := profiles.Parse(s)
	if p == profiles.OCSPResponder {
		return "", errors.New("an OCSP responder's certificate is not issued from a template: the responder gets its own")
	}
	return p, err
}

func parseBackdate(s string) (period.Period, error) {
	p, err := period.Parse(s)
	if p.Indefinite {
		return period.Period{}, errors.New("it must be a period such as 1h")
	}
	return p, err
}

func parseCountry(s string) (string, error) {
	code := strings.ToUpper(s)
	if s != "" && (len(s) != 2 || strings.ContainsFunc(code, func(r rune) bool { return r < 'A' || r > 'Z' })) {
		return "", fmt.Errorf("%.40q is not an ISO 3166 code of two letters, such as DE", s)
	}
	return code, nil
}

func parseRole(s string) (string, error) {
	if s == fromRequest || s == "" {
		return s, nil
	}
	if _, err := strconv.ParseUint(s, 16, 8); err != nil || len(s) != 2 {
		return "", fmt.Errorf("%.40q is not a role of two hex digits, such as 02", s)
	}
	return strings.ToUpper(s), nil
}

func parsePolicy(s string) (cert.OID, error) {
	if strings.EqualFold(s, cert.OIDAnyPolicy().Name()) {
		return cert.OIDAnyPolicy(), nil
	}
	return cert.ParseOID(s)
}

func readHardwareType(s *settings, v value) error {
	text, err := v.scalar()
	s.HardwareType = cert.OID{}
	s.RequestedType = text == fromRequest
	if err == nil && text != "" && !s.RequestedType {
		s.HardwareType, err = cert.ParseOID(text)
	}
	return err
}

func parsePurpose(s string) (cert.OID, error) {
	if client, err := parseChoice("server", "client")(s); err != nil || !client {
		return cert.OIDServerAuth(), err
	}
	return cert.OIDClientAuth(), nil
}

func parsePathLen(s string) (*int, error) {
	if s == "" {
		return nil, nil
	}
	n, err := strconv.ParseUint(s, 10, 8)
	if err != nil {
		return nil, fmt.Errorf("%.40q is not a number from 0 to 255", s)
	}
	return new(int(n)), nil
}

// isIA5 reports whether s fits an rfc822Name or a URI: ASCII without spaces.
func isIA5(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

func parseEmail(s string) (string, error) {
	if address, err := mail.ParseAddress(s); err != nil || address.Address != s || !isIA5(s) {
		return "", fmt.Errorf("%.80q is not an e-mail address in ASCII, such as pki@example.com", s)
	}
	return s, nil
}

func parseURI(s string) (string, error) {
	if u, err := url.Parse(s); err != nil || u.Scheme == "" || u.Host == "" && u.Opaque == "" && u.Scheme != "ldap" || !isIA5(s) {
		return "", fmt.Errorf("%.80q is not an absolute URI in ASCII, such as http://pki.example.com/root.crl", s)
	}
	return s, nil
}

func parseOCSPURL(s string) (string, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || !isIA5(s) {
		return "", fmt.Errorf("%.80q is not an HTTP URL in ASCII, such as http://pki.example.com/ocsp", s)
	}
	return s, nil
}

func (s *settings) permits(title systitle.Title) bool {
	return len(s.Prefixes) == 0 || slices.ContainsFunc(s.Prefixes, func(p systitle.Prefix) bool { return p.Matches(title) })
}

func (s *settings) hasModule() bool { return s.RequestedType || s.HardwareType != cert.OID{} }

func (s *settings) keyIDMethod() profiles.KeyIDMethod {
	if s.ShortKeyID {
		return profiles.ShortKeyID
	}
	return profiles.LongKeyID
}
