package profiles

import (
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// The roles of SMKI's CAs. A role is the OU of a subject.
const roleRoot, roleIssuingCA = "00", "07"

func isRole(ou string) bool { return len(ou) == 2 && only(ou, upperHex) }

// smkiRules are what the UK's certificates have beyond smkiTable.
func smkiRules() []rule {
	return []rule{
		{"smki-suite", Error, smki, smkiSeen, "a P-256 key, signed with ecdsa-with-SHA256", func(v *view) *fault {
			if v.key != nil && (v.suite() != keys.P256 || v.algorithm.Suite() != keys.P256) {
				return found("a %v key under %v", v.key, v.algorithm)
			}
			return nil
		}},
		{"smki-device-subject", Error, devices, smkiSeen, "an empty subject", func(v *view) *fault { return attributeOutside(v.subject) }},
		{"smki-device-validity", Error, devices, smkiSeen, "notAfter 99991231235959Z", func(v *view) *fault {
			if !indefinite(v.cert) {
				return found("notAfter %s", date(v.cert.NotAfter()))
			}
			return nil
		}},
		{"smki-org-role", Error, organisations, smkiSeen, "one OU, the role as two upper-case hex digits", func(v *view) *fault {
			if count(v.subject, cert.OIDOrganizationalUnit()) != 1 || !isRole(v.subject.Text(cert.OIDOrganizationalUnit())) {
				return found("the subject %q", v.subject)
			}
			return nil
		}},
		{"smki-org-identifier", Error, organisations, smkiSeen, "one x500UniqueIdentifier, a BIT STRING that holds the EUI-64", checkIdentifier},
		{"smki-org-attribute", Error, organisations, smkiSeen, "only CN, OU and x500UniqueIdentifier", func(v *view) *fault {
			return attributeOutside(v.subject, cert.OIDCommonName(), cert.OIDOrganizationalUnit(), cert.OIDUniqueIdentifier())
		}},
		// The CAs of devices are named by a CN alone.
		{"smki-ca-role", Error, smkiCAs, smkiSeen, "no OU, or the role: 00 for a root and 07 for an issuing CA", func(v *view) *fault {
			want := roleIssuingCA
			if v.scope == smkiRoot {
				want = roleRoot
			}
			if n := count(v.subject, cert.OIDOrganizationalUnit()); n > 1 || n == 1 && v.subject.Text(cert.OIDOrganizationalUnit()) != want {
				return found("the subject %q", v.subject).expect("OU=%s or no OU", want)
			}
			return nil
		}},
		{"smki-ca-path-length", Error, smkiIssuing, smkiSeen, "path length 0", func(v *view) *fault {
			limit, _ := v.extensions.BasicConstraints()
			if limit.PathLen > 0 {
				return found("path length %d", limit.PathLen)
			}
			return when(limit.CA && !limit.HasPathLen, "no path length")
		}},
		{"smki-key-usage-bits", Error, smki, smkiSeen, "exactly the bits of the profile", checkKeyUsage},
		{"smki-subject-key-id-length", Error, smki, smkiSeen, "a subjectKeyIdentifier of 8 octets", keyIDLength(cert.Extensions.SubjectKeyID)},
		// A warning, since a certificate must repeat what its issuer chose.
		{"smki-authority-key-id-length", Warning, smki, smkiSeen, "an authorityKeyIdentifier of 8 octets, as an SMKI CA has", keyIDLength(cert.Extensions.AuthorityKeyID)},
	}
}

func checkIdentifier(v *view) *fault {
	if n := count(v.subject, cert.OIDUniqueIdentifier()); n != 1 {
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
	return func(v *view) *fault {
		if id, _ := get(v.extensions); len(id) != 0 && len(id) != shortKeyID {
			return found("a key identifier of %d octets", len(id))
		}
		return nil
	}
}
