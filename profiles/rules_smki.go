package profiles

import (
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// The roles of SMKI's CAs. A role is the OU of a subject.
const roleRoot, roleIssuingCA = "00", "07"

func isRole(ou string) bool { return len(ou) == 2 && consistsOf(ou, upperHex) }

// smkiRules are what the UK's certificates have beyond smkiTable.
func smkiRules() []rule {
	return []rule{
		{"smki-suite", Error, smki, smkiClause, "a P-256 key, signed with ecdsa-with-SHA256", func(v *target) *violation {
			if v.key != nil && (v.suite() != keys.P256 || v.algorithm.Suite() != keys.P256) {
				return found("a %v key under %v", v.key, v.algorithm)
			}
			return nil
		}},
		{"smki-device-subject", Error, devices, smkiClause, "an empty subject", func(v *target) *violation { return attributeOutside(v.subject) }},
		{"smki-device-validity", Error, devices, smkiClause, "notAfter 99991231235959Z", func(v *target) *violation {
			if !isIndefinite(v.cert) {
				return found("notAfter %s", formatTime(v.cert.NotAfter()))
			}
			return nil
		}},
		{"smki-org-role", Error, organisations, smkiClause, "one OU, the role as two upper-case hex digits", func(v *target) *violation {
			if countAttributes(v.subject, cert.OIDOrganizationalUnit()) != 1 || !isRole(v.subject.Text(cert.OIDOrganizationalUnit())) {
				return found("the subject %q", v.subject)
			}
			return nil
		}},
		{"smki-org-identifier", Error, organisations, smkiClause, "one x500UniqueIdentifier, a BIT STRING that holds the EUI-64", checkIdentifier},
		{"smki-org-attribute", Error, organisations, smkiClause, "only CN, OU and x500UniqueIdentifier", func(v *target) *violation {
			return attributeOutside(v.subject, cert.OIDCommonName(), cert.OIDOrganizationalUnit(), cert.OIDUniqueIdentifier())
		}},
		// The CAs of devices are named by a CN alone.
		{"smki-ca-role", Error, smkiCAs, smkiClause, "no OU, or the role: 00 for a root and 07 for an issuing CA", func(v *target) *violation {
			want := roleIssuingCA
			if v.scope == smkiRoot {
				want = roleRoot
			}
			if n := countAttributes(v.subject, cert.OIDOrganizationalUnit()); n > 1 || n == 1 && v.subject.Text(cert.OIDOrganizationalUnit()) != want {
				return found("the subject %q", v.subject).expect("OU=%s or no OU", want)
			}
			return nil
		}},
		{"smki-ca-path-length", Error, smkiIssuing, smkiClause, "path length 0", func(v *target) *violation {
			limit, _ := v.extensions.BasicConstraints()
			if limit.PathLen > 0 {
				return found("path length %d", limit.PathLen)
			}
			return foundIf(limit.CA && !limit.HasPathLen, "no path length")
		}},
		{"smki-key-usage-bits", Error, smki, smkiClause, "exactly the bits of the profile", checkKeyUsage},
		{"smki-subject-key-id-length", Error, smki, smkiClause, "a subjectKeyIdentifier of 8 octets", keyIDLength(cert.Extensions.SubjectKeyID)},
		// This is only a warning, since a certificate must repeat its issuer's key
		// identifier.
		{"smki-authority-key-id-length", Warning, smki, smkiClause, "an authorityKeyIdentifier of 8 octets, as an SMKI CA has", keyIDLength(cert.Extensions.AuthorityKeyID)},
	}
}

func checkIdentifier(v *target) *violation {
	if n := countAttributes(v.subject, cert.OIDUniqueIdentifier()); n != 1 {
		return found("x500UniqueIdentifier %d times", n)
	}
	for _, a := range v.subject.Attributes() {
		if a.Type == cert.OIDUniqueIdentifier() && (asn1.Tag(a.Tag) != asn1.BIT_STRING || len(a.Value) != 1+len(systitle.Title{}) || a.Value[0] != 0) {
			return found("%v", cert.NewName(a))
		}
	}
	return nil
}

func keyIDLength(get func(cert.Extensions) ([]byte, error)) check {
	return func(v *target) *violation {
		if id, _ := get(v.extensions); len(id) != 0 && len(id) != shortKeyID {
			return found("a key identifier of %d octets", len(id))
		}
		return nil
	}
}
