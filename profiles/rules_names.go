package profiles

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	entityNameClause = greenBook + "Table 27"
	caNameClause     = greenBook + "Tables 25 and 26"
)

// nameRules are Tables 25 to 27. The tables for CAs are informative, so a rule
// that comes only from them is a warning.
func nameRules() []rule {
	return []rule{
		{"subject-cn-missing", Error, greenBookEntities, entityNameClause, "a CN that holds the system title", func(v *target) *violation {
			// A signing or agreement certificate may name its holder in subjectAltName alone.
			return foundIf(countAttributes(v.subject, cert.OIDCommonName()) == 0 && (!v.subject.Empty() || v.scope == tls), "a subject without CN")
		}},
		{"subject-cn-repeated", Error, certificates | requests, greenBook + "Tables 25 to 27", "one CN", func(v *target) *violation {
			if n := countAttributes(v.subject, cert.OIDCommonName()); n > 1 {
				return found("%d CNs in %q", n, v.subject)
			}
			return nil
		}},
		{"subject-cn-not-title", Error, greenBookEntities, entityNameClause, "a system title of 16 hex digits, such as 4D4D4D0000BC614E",
			eachCommonName(func(cn string) bool { return !isTitle(cn) })},
		{"subject-cn-lower-case", Error, greenBookEntities, entityNameClause, "a system title in upper case", eachCommonName(isLowerCaseTitle)},
		{"subject-country-invalid", Error, greenBookEntities, entityNameClause, countryCode, eachAttribute(checkCountry)},
		{"subject-country-unassigned", Warning, certificates, greenBook + "Tables 25 to 27", "a country code that ISO 3166 assigns", eachAttribute(checkCountryAssigned)},
		{"subject-locality-forbidden", Error, greenBookEntities, entityNameClause, "no L", attributeAmong(cert.OIDLocality())},
		{"subject-state-forbidden", Error, greenBookEntities, entityNameClause, "no ST", attributeAmong(cert.OIDState())},
		{"subject-serial-number", Warning, greenBookEntities, entityNameClause, "no serialNumber: later editions dropped it", attributeAmong(cert.OIDSerialNumber())},
		{"subject-attribute-unlisted", Notice, greenBookProfiles, greenBook + "Tables 25 to 27", "only the attributes of the naming scheme", func(v *target) *violation {
			listed := listedAttributes[:]
			if v.scope == root {
				listed = listed[:len(listed)-2]
			}
			return attributeOutside(v.subject, listed...)
		}},
		{"subject-attribute-encoding", Warning, certificates, "RFC 5280 4.1.2.4, appendix A.1",
			"a PrintableString or UTF8String of 1 to 64 characters (128 for L and ST), none of them a control character", eachAttribute(checkText)},
		{"subject-attribute-not-utf8", Error, certificates, "RFC 5280 4.1.2.4, RFC 3629", "valid UTF-8 in each UTF8String", eachAttribute(checkUTF8)},
		{"ca-name-empty", Error, cas | caRequests, "RFC 5280 4.1.2.6", "a CA that has a name", func(v *target) *violation {
			return foundIf(v.subject.Empty(), "an empty subject")
		}},
		{"ca-name-cn-missing", Warning, cas | caRequests, caNameClause, "a CN that names the CA", func(v *target) *violation {
			return foundIf(!v.subject.Empty() && countAttributes(v.subject, cert.OIDCommonName()) == 0, "a subject without CN")
		}},
		{"ca-name-suffix", Warning, subCA, greenBook + "Table 26", `a CN that ends in "CA"`,
			eachCommonName(func(cn string) bool { return !strings.HasSuffix(cn, "CA") })},
		{"ca-name-country-invalid", Warning, cas, caNameClause, countryCode, eachAttribute(checkCountry)},
	}
}

// listedAttributes ends with the two that Table 25 does not list for a root.
var listedAttributes = [...]cert.OID{
	cert.OIDCommonName(), cert.OIDOrganization(), cert.OIDOrganizationalUnit(), cert.OIDCountry(), cert.OIDSerialNumber(),
	cert.OIDLocality(), cert.OIDState(),
}

func countAttributes(name cert.Name, typ cert.OID) (n int) {
	for _, a := range name.Attributes() {
		if a.Type == typ {
			n++
		}
	}
	return n
}

// eachAttribute returns a check that reports the first attribute that fails.
func eachAttribute(checkOne func(cert.Attribute) *violation) check {
	return func(v *target) *violation {
		for _, a := range v.subject.Attributes() {
			if f := checkOne(a); f != nil {
				return f
			}
		}
		return nil
	}
}

func eachCommonName(broken func(cn string) bool) check {
	return eachAttribute(func(a cert.Attribute) *violation {
		if a.Type != cert.OIDCommonName() {
			return nil
		}
		if cn, _ := a.Text(); broken(cn) {
			return found("the CN %q", cn)
		}
		return nil
	})
}

func attributeAmong(types ...cert.OID) check {
	return eachAttribute(func(a cert.Attribute) *violation {
		if slices.Contains(types, a.Type) {
			return found("%v", cert.NewName(a))
		}
		return nil
	})
}

func attributeOutside(name cert.Name, types ...cert.OID) *violation {
	var others []cert.Attribute
	for _, a := range name.Attributes() {
		if !slices.Contains(types, a.Type) {
			a.Joined = false
			others = append(others, a)
		}
	}
	if others == nil {
		return nil
	}
	return found("%v", cert.NewName(others...))
}

const upperHex = "0123456789ABCDEF"

func consistsOf(s, alphabet string) bool { return strings.Trim(s, alphabet) == "" }

func isTitle(cn string) bool {
	return len(cn) == 2*len(systitle.Title{}) && consistsOf(cn, upperHex+"abcdef")
}

func isLowerCaseTitle(cn string) bool { return !consistsOf(cn, upperHex) && isTitle(cn) }

const countryCode = "an ISO 3166 code: two capital letters, as a PrintableString"

func checkCountry(a cert.Attribute) *violation {
	if a.Type != cert.OIDCountry() {
		return nil
	}
	if len(a.Value) != 2 || !consistsOf(string(a.Value), "ABCDEFGHIJKLMNOPQRSTUVWXYZ") || asn1.Tag(a.Tag) != asn1.PrintableString {
		return found("%v with ASN.1 tag %d", cert.NewName(a), a.Tag)
	}
	return nil
}

func checkCountryAssigned(a cert.Attribute) *violation {
	if a.Type != cert.OIDCountry() || checkCountry(a) != nil { // another rule reports a malformed code
		return nil
	}
	code := string(a.Value)
	switch {
	case strings.Contains(countryCodes, code):
		return nil
	case code == "UK":
		return found("C=UK").expect("GB, the ISO 3166 code of the United Kingdom")
	}
	return found("C=%s", code)
}

// checkUTF8 finds what makes OpenSSL refuse to load the whole certificate.
func checkUTF8(a cert.Attribute) *violation {
	if asn1.Tag(a.Tag) == asn1.UTF8String && !utf8.Valid(a.Value) {
		return found("invalid UTF-8 in %v", cert.NewName(a))
	}
	return nil
}

func checkText(a cert.Attribute) *violation {
	if checkUTF8(a) != nil {
		return nil // that rule reports it
	}
	limit := 64
	switch a.Type {
	case cert.OIDCommonName(), cert.OIDOrganization(), cert.OIDOrganizationalUnit():
	case cert.OIDLocality(), cert.OIDState():
		limit = 128
	default:
		return nil
	}
	text, valid := a.Text()
	tag := asn1.Tag(a.Tag)
	n := utf8.RuneCountInString(text)
	switch {
	case tag != asn1.UTF8String && tag != asn1.PrintableString:
		return found("%s with ASN.1 tag %d", a.Type.Name(), a.Tag)
	case !valid, strings.ContainsFunc(text, unicode.IsControl), tag == asn1.PrintableString && strings.ContainsFunc(text, notPrintable):
		return found("a character that does not belong in %v", cert.NewName(a))
	case n == 0 || n > limit:
		return found("%s of %d characters", a.Type.Name(), n)
	}
	return nil
}

// notPrintable is the complement of X.680's PrintableString.
func notPrintable(r rune) bool {
	return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(" '()+,-./:=?", r)
}
