package profiles

import (
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
)

// requestRules are less strict than the rules for certificates: a CA takes only
// the key and the system title from a CSR, and encodes both again.
var requestRules = []rule{
	{"request-version", Error, requests, "RFC 2986 4.1", "version 1, written as 0", func(v *target) *violation {
		if v.request.Version() != 1 {
			return found("version %d", v.request.Version())
		}
		return nil
	}},
	{"request-signature-invalid", Error, requests, "RFC 2986 3", "a signature by the requested key", func(v *target) *violation {
		if v.key != nil && !v.skipSignature {
			if err := v.request.CheckSignature(); err != nil {
				return found("%v", err)
			}
		}
		return nil
	}},
	{"request-signature-algorithm", Warning, requests, greenBook + "9.2.6.4.2", "the signature algorithm of the key's suite, without parameters", func(v *target) *violation {
		if want := v.suite().Algorithm(); v.suite() != 0 && v.algorithm != want && !isGOSTWithNull(v.algorithm) {
			return found("%s from a %v key", describeAlgorithm(v.algorithm), v.suite()).expect("%v", want)
		}
		return nil
	}},
	{"request-signature-encoding", Warning, requests, "X.690 8.3", "r and s as DER integers, as OpenSSL requires", func(v *target) *violation {
		return foundIf(v.request.Has(csr.UnsignedSignature), "r or s with a missing or needless leading 00")
	}},
	{"request-attributes-missing", Warning, requests, "RFC 2986 4.1", "the attributes field, even if empty", func(v *target) *violation {
		return foundIf(v.request.Has(csr.NoAttributes), "no attributes field")
	}},
	{"request-title-invalid", Error, entityRequests, entityNameClause, "one system title, in the CN or a hardwareModuleName", func(v *target) *violation {
		if _, err := v.request.Title(); err != nil {
			return found("that %v", err)
		}
		return nil
	}},
	{"request-title-lower-case", Warning, entityRequests, entityNameClause, "a system title in upper case", eachCommonName(isLowerCaseTitle)},
	{"request-attribute-forbidden", Warning, entityRequests, entityNameClause, "no L or ST, which the certificate cannot have",
		attributeAmong(cert.OIDLocality(), cert.OIDState())},
	{"request-key-usage", Warning, requests, greenBook + "Table 29", "no keyUsage, or the bits of the profile", checkKeyUsage},
	{"request-smki-suite", Error, requests, smkiClause, "a P-256 key in a CSR for an SMKI profile", func(v *target) *violation {
		if v.profile.IsSMKI() && v.key != nil && v.suite() != keys.P256 {
			return found("a %v key", v.key)
		}
		return nil
	}},
}
