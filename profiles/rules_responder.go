package profiles

import (
	"bytes"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

var (
	oidOCSPSigning = oid("1.3.6.1.5.5.7.3.9")
	oidOCSPNoCheck = oid("1.3.6.1.5.5.7.48.1.5")
	derNull        = []byte{5, 0}
)

const (
	responderClause = "RFC 6960 4.2.2.2"
	// maxResponderValidity is our reading of the "very short lifetime" that the RFC advises.
	maxResponderValidity = 90 * 24 * time.Hour
)

// responderExtensions are those of a delegated OCSP responder. The Green Book has no
// such profile.
func responderExtensions(c Content) cert.Extensions {
	list := cert.Extensions{
		{ID: authorityKeyID.id, Value: authorityKeyID.encode(OCSPResponder, &c, true)},
		{ID: subjectKeyID.id, Value: subjectKeyID.encode(OCSPResponder, &c, true)},
		{ID: keyUsage.id, Critical: true, Value: keyUsage.encode(OCSPResponder, &c, true)},
		{ID: policies.id, Value: policies.encode(OCSPResponder, &c, false)},
		{ID: extendedKeyUsage.id, Value: der.Sequence(oidOCSPSigning.Marshal())},
		{ID: oidOCSPNoCheck, Value: slices.Clone(derNull)},
	}
	return slices.DeleteFunc(list, func(e cert.Extension) bool { return e.Value == nil })
}

func signsOCSP(extensions cert.Extensions) bool {
	purposes, _ := extensions.ExtendedKeyUsage()
	return slices.Contains(purposes, oidOCSPSigning)
}

var responderRules = []rule{
	{"ocsp-purpose", Error, responder, responderClause, "the purpose OCSPSigning in extendedKeyUsage, and no other", func(v *target) *violation {
		purposes, _ := v.extensions.ExtendedKeyUsage()
		for _, id := range purposes {
			if id != oidOCSPSigning {
				return found("the purpose %s", id.Name())
			}
		}
		return foundIf(len(purposes) == 0, "no purpose")
	}},
	{"ocsp-key-usage", Error, responder, "RFC 5280 4.2.1.12", "digitalSignature, with or without contentCommitment", func(v *target) *violation {
		usage, _ := v.extensions.KeyUsage()
		if usage&^cert.ContentCommitment != cert.DigitalSignature && v.has(cert.OIDKeyUsage()) {
			return found("the keyUsage %v", usage)
		}
		return nil
	}},
	{"ocsp-is-ca", Error, responder, responderClause, "a delegated responder that is not a CA", func(v *target) *violation {
		return foundIf(v.cert.IsCA(), "cA TRUE")
	}},
	{"ocsp-name-empty", Error, responder, "RFC 5280 4.1.2.6", "a responder that has a name", func(v *target) *violation {
		return foundIf(v.subject.Empty(), "an empty subject")
	}},
	{"ocsp-authority-key-id-missing", Error, responder, "RFC 5280 4.2.1.1", "the extension authorityKeyIdentifier", func(v *target) *violation {
		return foundIf(!v.has(cert.OIDAuthorityKeyID()), "no authorityKeyIdentifier")
	}},
	{"ocsp-no-check", Warning, responder, responderClause + ".1", "the extension ocspNoCheck, with the value NULL", func(v *target) *violation {
		e, present := v.extensions.Find(oidOCSPNoCheck)
		if !present {
			return found("no ocspNoCheck")
		}
		return foundIf(!bytes.Equal(e.Value, derNull), "an ocspNoCheck with another value")
	}},
	{"ocsp-validity", Warning, responder, responderClause + ".1", "a validity of at most 90 days, since clients do not check ocspNoCheck certificates for revocation", func(v *target) *violation {
		if v.has(oidOCSPNoCheck) && v.cert.NotAfter().Sub(v.cert.NotBefore()) > maxResponderValidity {
			return found("a validity from %s to %s", formatTime(v.cert.NotBefore()), formatTime(v.cert.NotAfter()))
		}
		return nil
	}},
}
