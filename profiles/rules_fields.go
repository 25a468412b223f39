package profiles

import (
	"bytes"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

const maxSerial = 20 // octets; CRL numbers have the same limit

// fieldRules are Tables 23 and 24.
var fieldRules = []rule{
	{"version-not-v3", Error, certificates, greenBook + "Table 24", "version 3", func(v *target) *violation {
		if v.cert.Version() != 3 {
			return found("version %d", v.cert.Version())
		}
		return nil
	}},
	{"serial-not-positive", Error, certificates, greenBook + "9.2.6.4.3.2", "a serial above zero", func(v *target) *violation {
		if !v.cert.Serial().Positive() {
			return found("the serial %v", v.cert.Serial())
		}
		return nil
	}},
	{"serial-too-long", Error, certificates, greenBook + "9.2.6.4.3.2", "a serial of at most 20 octets", func(v *target) *violation {
		if v.cert.Serial().Len() > maxSerial {
			return found("a serial of %d octets", v.cert.Serial().Len())
		}
		return nil
	}},
	{"serial-encoding", Error, certificates, "X.690 8.3.2", "a serial in the fewest octets", func(v *target) *violation {
		return foundIf(v.cert.Has(cert.PaddedSerial), "a serial with a needless leading octet")
	}},
	{"signature-algorithm-forbidden", Error, certificates | crls, greenBook + "9.2.6.4.2",
		"ecdsa-with-SHA256, ecdsa-with-SHA384 or GOST R 34.10-2012 with Streebog-256", func(v *target) *violation {
			if v.algorithm.Suite() == 0 {
				return found("a signature by %v", v.algorithm)
			}
			return nil
		}},
	{"signature-algorithm-differs", Error, certificates | crls, greenBook + "Table 24",
		"the same algorithm identifier inside and outside the signed part", func(v *target) *violation {
			if outer := v.signed.OuterAlgorithm(); outer != v.algorithm {
				return found("%s inside and %s outside", describeAlgorithm(v.algorithm), describeAlgorithm(outer))
			}
			return nil
		}},
	{"signature-algorithm-parameters", Error, certificates | crls, "RFC 5758 3.2, RFC 9215 2",
		"a signature algorithm without parameters", func(v *target) *violation {
			if v.algorithm.Suite() != 0 && v.algorithm.HasParameters() && !isGOSTWithNull(v.algorithm) {
				return found("%s", describeAlgorithm(v.algorithm))
			}
			return nil
		}},
	{"signature-malformed", Error, certificates | crls, greenBook + "Table 23",
		"two positive DER integers for ECDSA, or 64 octets for GOST", func(v *target) *violation {
			if v.signed.Raw() != nil && !wellFormedSignature(v.algorithm.Suite(), v.signed.Signature()) {
				return found("a malformed signatureValue of %d octets", len(v.signed.Signature()))
			}
			return nil
		}},
	{"issuer-name-empty", Error, certificates | crls, greenBook + "Table 24", "the issuer's name", func(v *target) *violation {
		return foundIf(v.signed.Issuer().Empty(), "an empty issuer")
	}},
	{"validity-reversed", Error, certificates, greenBook + "9.2.6.4.3.4", "a notAfter that is not before notBefore", func(v *target) *violation {
		if v.cert.NotAfter().Before(v.cert.NotBefore()) {
			return found("a validity from %s to %s", formatTime(v.cert.NotBefore()), formatTime(v.cert.NotAfter()))
		}
		return nil
	}},
	{"validity-encoding", Error, certificates, "RFC 5280 4.1.2.5", timeNotation, func(v *target) *violation {
		return foundIf(v.cert.Has(cert.OddTime), "a time in another notation")
	}},
	{"validity-indefinite-ca", Error, greenBookCAs, greenBook + "9.2.6.4.3.4", "an expiry date: only a meter's certificate may have none", func(v *target) *violation {
		return foundIf(isIndefinite(v.cert), "notAfter 99991231235959Z on a CA")
	}},
	{"issuer-unique-id-forbidden", Error, certificates, greenBook + "Table 24", "no issuerUniqueID", func(v *target) *violation {
		return foundIf(v.cert.Has(cert.IssuerUniqueID), "an issuerUniqueID")
	}},
	{"subject-unique-id-on-meter", Error, certificates &^ cas, greenBook + "9.2.6.4.3.6",
		"no subjectUniqueID on a meter (a certificate with indefinite validity)", func(v *target) *violation {
			return foundIf(v.cert.Has(cert.SubjectUniqueID) && isIndefinite(v.cert), "a subjectUniqueID")
		}},
}

const timeNotation = "UTCTime up to 2049 and GeneralizedTime from 2050, in whole seconds, ending in Z"

// issuerRules need the issuer's certificate, except for the first.
var issuerRules = []rule{
	{"root-not-self-issued", Error, roots, greenBook + "Table 33", "a root whose issuer is its own subject", func(v *target) *violation {
		if !v.subject.Equal(v.cert.Issuer()) {
			return found("the issuer %q", v.cert.Issuer()).expect("the root's own subject %q, byte for byte", v.subject)
		}
		return nil
	}},
	{"issuer-name-mismatch", Error, certificates&^roots | crls, "RFC 5280 4.1.2.6", "the issuer's subject, byte for byte", withIssuer(func(v *target) *violation {
		got := v.signed.Issuer()
		want := v.issuer.Subject()
		if !got.Equal(want) {
			return found("the issuer %q", got).expect("%q, byte for byte", want)
		}
		return nil
	})},
	{"issuer-not-ca", Error, certificates &^ roots, "RFC 5280 4.2.1.3, 4.2.1.9", "an issuer that is a CA and may sign certificates", withIssuer(func(v *target) *violation {
		if !v.issuer.IsCA() {
			return found("an issuer that basicConstraints does not make a CA")
		}
		return issuerLacks(v.issuer, cert.KeyCertSign)
	})},
	{"issuer-path-length", Error, cas &^ roots, "RFC 5280 4.2.1.9", "an issuer whose path length leaves room for a CA", withIssuer(func(v *target) *violation {
		limit, _ := v.issuer.Extensions().BasicConstraints()
		return foundIf(limit.HasPathLen && limit.PathLen == 0 && !v.subject.Equal(v.cert.Issuer()), "a CA under an issuer with path length 0")
	})},
	{"issuer-suite-mismatch", Error, certificates | crls, greenBook + "9.2.6.4.2",
		"SHA-256 from a P-256 issuer, SHA-384 from P-384, and Streebog-256 from GOST paramSetB", withIssuer(func(v *target) *violation {
			key, err := v.issuer.PublicKey()
			switch {
			case err != nil && v.issuer != v.cert:
				return found("an issuer whose key is unusable: %v", err)
			case err == nil && (key.Suite() == 0 || key.Suite() != v.algorithm.Suite()):
				return found("%v from a %v issuer", v.algorithm, key)
			}
			return nil
		})},
	{"signature-invalid", Error, certificates | crls, greenBook + "Table 23", "a signature by the issuer's key", withIssuer(func(v *target) *violation {
		if v.skipSignature || v.signed.Raw() == nil {
			return nil
		}
		if key, err := v.issuer.PublicKey(); err == nil {
			if err := v.signed.CheckSignature(key); err != nil {
				return found("that %v", err)
			}
		}
		return nil
	})},
	{"validity-beyond-issuer", Warning, certificates &^ roots, "RFC 5280 6.1.3",
		"an expiry date no later than the issuer's, or an indefinite validity", withIssuer(func(v *target) *violation {
			if !isIndefinite(v.cert) && v.cert.NotAfter().After(v.issuer.NotAfter()) {
				return found("notAfter %s", formatTime(v.cert.NotAfter())).expect("the issuer's expiry, %s, or earlier", formatTime(v.issuer.NotAfter()))
			}
			return nil
		})},
}

// withIssuer skips a check when the issuer's certificate is not known.
func withIssuer(c check) check {
	return func(v *target) *violation {
		if v.issuer == nil {
			return nil
		}
		return c(v)
	}
}

// issuerLacks lets an issuer without keyUsage pass, as RFC 5280 6.1.4 does.
func issuerLacks(issuer *cert.Certificate, usage cert.KeyUsage) *violation {
	if _, present := issuer.Extensions().Find(cert.OIDKeyUsage()); present && !issuer.KeyUsage().Has(usage) {
		return found("an issuer whose keyUsage lacks %v", usage)
	}
	return nil
}

var indefiniteTime = cert.Indefinite()

func isIndefinite(c *cert.Certificate) bool { return c.NotAfter().Equal(indefiniteTime) }

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func describeAlgorithm(a keys.Algorithm) string {
	if a.HasParameters() {
		return a.String() + " with parameters"
	}
	return a.String()
}

func wellFormedSignature(suite keys.Suite, signature []byte) bool {
	switch suite {
	case 0:
		return true // another rule reports the algorithm
	case keys.GOST:
		return len(signature) == 2*suite.Size()
	}
	body, ok := der.Whole(signature, asn1.SEQUENCE)
	for range 2 {
		var n cryptobyte.String
		ok = ok && body.ReadASN1(&n, asn1.INTEGER) && bytes.Equal(n, der.Unsigned(n)) && !bytes.Equal(n, []byte{0})
	}
	return ok && body.Empty()
}
