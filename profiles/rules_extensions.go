package profiles

import (
	"bytes"
	"crypto/sha1"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/systitle"
)

// pathExtensions are not in Table 28, but path validation acts on them.
var pathExtensions = []cert.OID{oid("2.5.29.30"), oid("2.5.29.33"), oid("2.5.29.36"), oid("2.5.29.54")}

// tableExtension returns the extension of Table 28 with that identifier, or nil.
func tableExtension(id cert.OID) *extension {
	for i := range greenBookTable.rows {
		if e := greenBookTable.rows[i].extension; e.id == id {
			return e
		}
	}
	return nil
}

func isKnownExtension(id cert.OID) bool {
	return tableExtension(id) != nil || slices.Contains(pathExtensions, id)
}

// extensionListRules check the list of extensions as a whole.
var extensionListRules = []rule{
	{"extensions-missing", Error, certificates, greenBook + "Table 24", "the extensions field", func(v *target) *violation {
		return foundIf(len(v.extensions) == 0, "no extensions")
	}},
	{"extensions-encoding", Error, certificates, "X.690 11.1, 11.5", "at least one extension, with critical left out or written as FF", func(v *target) *violation {
		return foundIf(v.cert.Has(cert.OddExtensions), "a list of extensions that is not DER")
	}},
	{"extension-repeated", Error, certificates | requests | crls, "RFC 5280 4.2", "each extension at most once", func(v *target) *violation {
		if id, ok := firstDuplicate(v.extensions, func(e cert.Extension) cert.OID { return e.ID }); ok {
			return found("%s more than once", id.Name())
		}
		return nil
	}},
	{"extension-malformed", Error, certificates | requests, "RFC 5280 4.2.1", "values with the syntax of their extensions", func(v *target) *violation {
		for i, e := range v.extensions {
			// A certificate that passes lint must not fail path validation for its syntax.
			// Validation also reads the alternative names, and extensions outside Table 28,
			// so its check is applied to those.
			kind := tableExtension(e.ID)
			if kind != nil && kind.decode(v.extensions[i:]) != nil || (kind == nil || kind == &subjectAltName) && !chain.WellFormed(e) {
				return found("a malformed %s", e.ID.Name())
			}
		}
		return nil
	}},
	{"extension-unknown-critical", Error, certificates, "RFC 5280 4.2", "no unknown critical extension",
		extensionsThat("the critical extension", func(e cert.Extension) bool { return e.Critical && !isKnownExtension(e.ID) })},
	{"extension-unlisted", Notice, certificates &^ responder, greenBook + "Table 28", "only the extensions of the profile",
		extensionsThat("the extension", func(e cert.Extension) bool {
			return tableExtension(e.ID) == nil && (!e.Critical || isKnownExtension(e.ID))
		})},
}

func extensionsThat(what string, match func(cert.Extension) bool) check {
	return func(v *target) *violation {
		var names []string
		for _, e := range v.extensions {
			if match(e) {
				names = append(names, e.ID.Name())
			}
		}
		if names == nil {
			return nil
		}
		return found("%s %s", what, strings.Join(slices.Compact(names), ", "))
	}
}

// firstDuplicate returns the first identifier that two items share.
func firstDuplicate[T any](items []T, id func(T) cert.OID) (cert.OID, bool) {
	if len(items) < 2 {
		return cert.OID{}, false
	}
	seen := map[cert.OID]bool{}
	for _, item := range items {
		if seen[id(item)] {
			return id(item), true
		}
		seen[id(item)] = true
	}
	return cert.OID{}, false
}

const expectedKeyID = "a key identifier by method 1 (20 octets) or 2 (8 octets) of RFC 5280 4.2.1.2"

// extensionValueRules are Tables 29 to 32 and the clauses around them.
var extensionValueRules = []rule{
	{"authority-key-id-empty", Error, certificates | crls, greenBook + "9.2.6.4.4.2", "a keyIdentifier in authorityKeyIdentifier", func(v *target) *violation {
		id, err := v.extensions.AuthorityKeyID()
		return foundIf(len(id) == 0 && err == nil && v.has(cert.OIDAuthorityKeyID()), "an authorityKeyIdentifier without one")
	}},
	{"authority-key-id-mismatch", Error, certificates | crls, "RFC 5280 4.2.1.2", "the issuer's subjectKeyIdentifier", withIssuer(func(v *target) *violation {
		got, _ := v.extensions.AuthorityKeyID()
		want, _ := v.issuer.Extensions().SubjectKeyID()
		if len(got) > 0 && want != nil && !bytes.Equal(got, want) {
			return found("the authorityKeyIdentifier %X", got).expect("the issuer's subjectKeyIdentifier %X", want)
		}
		return nil
	})},
	// This is only a warning, since a certificate must repeat its issuer's key
	// identifier.
	{"authority-key-id-method", Warning, greenBookProfiles, greenBook + "9.2.6.4.4.2", expectedKeyID, func(v *target) *violation {
		id, _ := v.extensions.AuthorityKeyID()
		ok := len(id) == 0 || len(id) == sha1.Size || isShortKeyID(id)
		if v.issuer != nil && len(id) > 0 {
			_, chosen := v.issuer.Extensions().Find(cert.OIDSubjectKeyID())
			ok = chosen || isKeyIDOf(id, v.issuer.RawPublicKey())
		}
		if !ok {
			return found("the authorityKeyIdentifier %X", id)
		}
		return nil
	}},
	{"subject-key-id-method", Error, greenBookEntities, greenBook + "9.2.6.4.4.3", expectedKeyID, checkSubjectKeyID},
	// This is only a warning, since the certificates that a CA has issued refer to
	// its key identifier.
	{"ca-key-id-method", Warning, greenBookCAs, greenBook + "9.2.6.4.4.3", expectedKeyID, checkSubjectKeyID},
	{"key-usage-bits", Error, greenBookProfiles, greenBook + "Table 29", "exactly the bits of the profile", checkKeyUsage},
	{"key-usage-encoding", Warning, certificates, "X.690 11.2.2", "a keyUsage without trailing zero bits", func(v *target) *violation {
		e, present := v.extensions.Find(cert.OIDKeyUsage())
		if usage, err := v.extensions.KeyUsage(); present && err == nil && !bytes.Equal(e.Value, der.Flags(uint16(usage))) {
			return found("the keyUsage %X", e.Value)
		}
		return nil
	}},
	{"policies-repeated", Error, certificates, "RFC 5280 4.2.1.4", "each policy at most once", func(v *target) *violation {
		list, _ := v.extensions.Policies()
		if id, ok := firstDuplicate(list, func(id cert.OID) cert.OID { return id }); ok {
			return found("the policy %s more than once", id.Name())
		}
		return nil
	}},
	{"subject-alt-name-missing", Error, dataSign | keyAgree, greenBook + "9.2.6.4.4.6", "a subjectAltName when the subject is empty", func(v *target) *violation {
		return foundIf(v.subject.Empty() && !v.has(cert.OIDSubjectAltName()), "an empty subject and no subjectAltName")
	}},
	{"subject-alt-name-kind", Error, greenBookCAs, greenBook + "Table 30", expectedAddresses, func(v *target) *violation { return checkAddresses(v.altNames) }},
	// This is only a warning, since Table 28 makes the extension optional, and a
	// stored template may put a hardwareModuleName in a TLS certificate.
	{"subject-alt-name-tls", Warning, tls, greenBook + "Table 30", "no e-mail address, URI or otherName", func(v *target) *violation {
		for _, name := range v.altNames {
			if name.Kind == cert.EmailName || name.Kind == cert.URIName || name.Kind == cert.OtherName {
				return found("%v", name)
			}
		}
		return nil
	}},
	{"subject-alt-name-hardware-module", Error, dataSign | keyAgree | devices, greenBook + "Table 30, RFC 4108 5",
		"one otherName, a hardwareModuleName", func(v *target) *violation {
			if len(v.altNames) > 1 {
				return found("%d alternative names", len(v.altNames))
			}
			for _, name := range v.altNames {
				if _, ok := name.HardwareModule(); !ok {
					return found("%v", name)
				}
			}
			return nil
		}},
	{"subject-alt-name-title", Error, greenBookEntities | devices, greenBook + "9.2.6.4.4.6", "a hwSerialNum of 8 octets that is the system title", checkModuleTitle},
	{"issuer-alt-name-kind", Error, greenBookCAs, greenBook + "Table 31", expectedAddresses, func(v *target) *violation {
		names, _ := v.extensions.IssuerAltNames()
		return checkAddresses(names)
	}},
	{"basic-constraints-not-ca", Error, cas, greenBook + "Table 32", "cA TRUE", func(v *target) *violation {
		constraints, err := v.extensions.BasicConstraints()
		return foundIf(err == nil && !constraints.CA && v.has(cert.OIDBasicConstraints()), "cA FALSE")
	}},
	{"extended-key-usage-purpose", Error, tls, greenBook + "9.2.6.4.4.9", "serverAuth, clientAuth or both", func(v *target) *violation {
		purposes, _ := v.extensions.ExtendedKeyUsage()
		for _, id := range purposes {
			if !slices.Contains(tlsPurposes, id) {
				return found("the purpose %s", id.Name())
			}
		}
		return nil
	}},
}

func (v *target) has(id cert.OID) bool {
	_, present := v.extensions.Find(id)
	return present
}

func isShortKeyID(id []byte) bool { return len(id) == shortKeyID && id[0]>>4 == 4 }

// isKeyIDOf reports whether id is derived from the key. The length of id selects
// the method.
func isKeyIDOf(id, spki []byte) bool {
	if len(id) == shortKeyID {
		return bytes.Equal(id, ShortKeyID.Of(spki))
	}
	return bytes.Equal(id, LongKeyID.Of(spki))
}

func checkSubjectKeyID(v *target) *violation {
	if id, _ := v.extensions.SubjectKeyID(); id != nil && !isKeyIDOf(id, v.spki) {
		return found("the subjectKeyIdentifier %X", id).expect("%X (method 1) or %X (method 2)", LongKeyID.Of(v.spki), ShortKeyID.Of(v.spki))
	}
	return nil
}

func checkKeyUsage(v *target) *violation {
	usage, err := v.extensions.KeyUsage()
	if want := v.profile.KeyUsage(); err == nil && want != 0 && usage != want && v.has(cert.OIDKeyUsage()) {
		return found("the keyUsage %v", usage).expect("%v in the profile %v", want, v.profile)
	}
	return nil
}

const expectedAddresses = "only e-mail addresses and URIs"

func checkAddresses(names []cert.GeneralName) *violation {
	for _, name := range names {
		if name.Kind != cert.EmailName && name.Kind != cert.URIName {
			return found("%v", name)
		}
	}
	return nil
}

func checkModuleTitle(v *target) *violation {
	for _, name := range v.altNames {
		module, ok := name.HardwareModule()
		if !ok {
			continue
		}
		title, err := systitle.FromBytes(module.Serial)
		if err != nil {
			return found("a hwSerialNum of %d octets", len(module.Serial))
		}
		if cn := v.subject.Text(cert.OIDCommonName()); isTitle(cn) && !strings.EqualFold(cn, title.String()) {
			return found("the hwSerialNum %v", title).expect("the CN, %s", cn)
		}
	}
	return nil
}
