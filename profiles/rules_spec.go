package profiles

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/period"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// conditions are what a spec requires of one profile. Their JSON is part of the
// stored digest of a template. So keep the names and their order, and leave a new
// field out when it is not set.
type conditions struct {
	Suites      []allowedSuite    `json:"suites,omitempty"`
	MaxSize     int               `json:"max_size,omitzero"`
	MaxValidity period.Text       `json:"max_validity,omitzero"`
	Prefixes    []systitle.Prefix `json:"title_prefixes,omitempty"`
	Subject     map[string]string `json:"subject,omitempty"` // patterns, by the key of subjectKeys
	Policies    []cert.OID        `json:"policies,omitempty"`
	Required    []cert.OID        `json:"require_extensions,omitempty"`
	Forbidden   []cert.OID        `json:"forbid_extensions,omitempty"`
}

// An allowedSuite is written to JSON by its name.
type allowedSuite struct{ keys.Suite }

func (s allowedSuite) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// subjectKeys are the attributes that a spec can constrain, named as in a template.
var subjectKeys = []struct {
	name string
	id   cert.OID
}{
	{"country", cert.OIDCountry()}, {"state", cert.OIDState()}, {"locality", cert.OIDLocality()},
	{"organization", cert.OIDOrganization()}, {"organizational_unit", cert.OIDOrganizationalUnit()}, {"common_name", cert.OIDCommonName()},
}

// specRules have one rule for each condition. A clause names the condition's key,
// and a finding has the spec's name in its place.
var specRules = []rule{
	{"spec-suite", Error, certificates | requests, "spec: suites", "a key of one of the spec's suites", checkSpecSuite},
	{"spec-max-size", Error, certificates, "spec: max_size", "at most the spec's number of bytes of DER", checkSpecSize},
	{"spec-max-validity", Error, certificates, "spec: max_validity", "at most the spec's validity, and an hour for backdating", checkSpecValidity},
	{"spec-title-prefix", Error, certificates&^(cas|responder) | entityRequests, "spec: title_prefixes", "a system title with one of the spec's prefixes", checkSpecTitle},
	{"spec-subject", Error, certificates, "spec: subject", "name attributes that match the spec's patterns", checkSpecSubject},
	{"spec-policies", Error, certificates, "spec: policies", "each of the spec's policies", func(v *target) *violation {
		policies, _ := v.extensions.Policies()
		missing := namesWhere(v.conditions.Policies, func(id cert.OID) bool { return !slices.Contains(policies, id) })
		if missing == "" {
			return nil
		}
		if len(policies) == 0 {
			return found("no policy").expect("the policy %s", missing)
		}
		return found("only the policy %s", namesWhere(policies, func(cert.OID) bool { return true })).expect("the policy %s", missing)
	}},
	{"spec-extension-missing", Error, certificates, "spec: require_extensions", "each extension that the spec requires", func(v *target) *violation {
		if missing := namesWhere(v.conditions.Required, func(id cert.OID) bool { return !v.has(id) }); missing != "" {
			return found("no %s", missing).expect("the extension %s", missing)
		}
		return nil
	}},
	{"spec-extension-forbidden", Error, certificates, "spec: forbid_extensions", "no extension that the spec forbids", func(v *target) *violation {
		if present := namesWhere(v.conditions.Forbidden, v.has); present != "" {
			return found("the extension %s", present).expect("no %s", present)
		}
		return nil
	}},
}

func namesWhere(ids []cert.OID, match func(cert.OID) bool) string {
	var names []string
	for _, id := range ids {
		if match(id) {
			names = append(names, id.Name())
		}
	}
	return strings.Join(names, ", ")
}

func anyOf[T fmt.Stringer](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = item.String()
	}
	return strings.Join(texts, " or ")
}

func checkSpecSuite(v *target) *violation {
	suites := v.conditions.Suites
	switch {
	case suites == nil || slices.Contains(suites, allowedSuite{v.suite()}):
		return nil
	case v.keyErr != nil:
		return found("an unusable key").expect("a %s key", anyOf(suites))
	}
	return found("a %v key", v.key).expect("a %s key", anyOf(suites))
}

func checkSpecSize(v *target) *violation {
	limit := v.conditions.MaxSize
	size := len(v.cert.Raw())
	format := "%d bytes"
	if v.cert.Raw() == nil {
		size = longestSigned(v.cert)
		format = "up to %d bytes once it is signed"
	}
	if limit == 0 || size <= limit {
		return nil
	}
	return found(format, size).expect("at most %d bytes", limit)
}

// longestSigned returns the size of an unsigned certificate with the longest
// signature of its suite.
func longestSigned(c *cert.Certificate) int {
	suite := c.Algorithm().Suite()
	length := 2 * suite.Size()
	if suite != keys.GOST {
		length += 8 // a SEQUENCE of two INTEGERs, each with a leading zero
	}
	signed := der.Signed{TBS: c.RawTBS(), Algorithm: c.Algorithm().Marshal(), Signature: make([]byte, length)}
	return len(signed.Marshal())
}

// backdating is how far a CA commonly sets notBefore in the past. Without it, a
// certificate that is issued for 20 years would break a limit of 20 years.
const backdating = time.Hour

func checkSpecValidity(v *target) *violation {
	limit := v.conditions.MaxValidity.Period
	start := v.cert.NotBefore()
	end := v.cert.NotAfter()
	switch {
	case limit == period.Period{}:
		return nil
	// The two sums differ if the hour crosses the end of a month.
	case !end.After(limit.After(start).Add(backdating)), !end.After(limit.After(start.Add(backdating))):
		return nil
	case isIndefinite(v.cert):
		return found("an indefinite validity").expect("at most %v", limit)
	}
	return found("a validity from %s to %s", start.Format(time.RFC3339), end.Format(time.RFC3339)).expect("at most %v", limit)
}

func checkSpecTitle(v *target) *violation {
	prefixes := v.conditions.Prefixes
	if prefixes == nil {
		return nil
	}
	const expected = "a system title that begins with %s"
	title, err := cert.TitleOf(v.subject, v.extensions)
	switch {
	case err != nil && v.request != nil: // the CA may be given the system title in another way
		return nil
	case err != nil:
		return found("no system title").expect(expected, anyOf(prefixes))
	case slices.ContainsFunc(prefixes, func(p systitle.Prefix) bool { return p.Matches(title) }):
		return nil
	}
	return found("the system title %v", title).expect(expected, anyOf(prefixes))
}

// checkSpecSubject requires each value of an attribute to match, and reports all
// attributes that do not.
func checkSpecSubject(v *target) *violation {
	var got, want []string
	for _, key := range subjectKeys {
		pattern, stated := v.conditions.Subject[key.name]
		if !stated {
			continue
		}
		mismatch := attributeMismatch(v.subject, key.id, pattern)
		if mismatch == "" {
			continue
		}
		got = append(got, mismatch)
		if pattern == "" {
			want = append(want, "no "+key.id.Name())
		} else {
			want = append(want, key.id.Name()+"="+pattern)
		}
	}
	if got == nil {
		return nil
	}
	return found("%s", strings.Join(got, ", ")).expect("%s", strings.Join(want, ", "))
}

// attributeMismatch describes what does not match the pattern, or returns "". An
// empty pattern forbids the attribute.
func attributeMismatch(name cert.Name, id cert.OID, pattern string) string {
	if pattern != "" && countAttributes(name, id) == 0 {
		return "no " + id.Name()
	}
	for _, a := range name.Attributes() {
		if a.Type != id {
			continue
		}
		text, isText := a.Text()
		if pattern == "" || !isText || !matchesWildcard(pattern, normalise(text)) {
			a.Joined = false
			return cert.NewName(a).String()
		}
	}
	return ""
}
