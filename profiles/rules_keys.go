package profiles

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/gostx509"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

// keyRules are clause 9.2.6.4.3.5 and Table 33.
var keyRules = []rule{
	{"public-key-invalid", Error, certificates | requests, greenBook + "9.2.6.4.3.5",
		"a point on the named curve, compressed or uncompressed", func(v *target) *violation {
			if v.keyErr != nil && !errors.Is(v.keyErr, keys.ErrUnsupported) {
				return found("an unusable key: %v", v.keyErr)
			}
			return nil
		}},
	{"public-key-forbidden", Error, certificates | requests, greenBook + "9.2.6.4.3.5, R 1323565.1.032 6.4",
		"a key on P-256, P-384 or GOST paramSetB", func(v *target) *violation {
			switch {
			case errors.Is(v.keyErr, keys.ErrUnsupported):
				return found("another kind of key: %v", v.keyErr)
			case v.key != nil && v.key.Suite() == 0:
				return found("a key of the kind %v", v.key)
			}
			return nil
		}},
	{"public-key-compressed", Notice, certificates | requests, "RFC 5480 2.2", "an uncompressed point, which all software supports", func(v *target) *violation {
		suite := v.suite()
		return foundIf((suite == keys.P256 || suite == keys.P384) && len(keyBits(v.spki)) == 1+suite.Size(), "a compressed point")
	}},
	{"public-key-suite-mismatch", Error, certificates | requests, greenBook + "Table 33",
		"a P-256 key signed in suite 1 or 2, a P-384 key in suite 2, and a GOST key in suite 9", func(v *target) *violation {
			signer := v.algorithm.Suite()
			if v.request != nil {
				signer = issuerSuite(v.issuer)
			}
			if v.suite() != 0 && signer != 0 && !signer.Certifies(v.suite()) {
				return found("a %v key under %v", v.suite(), signer.Algorithm())
			}
			return nil
		}},
}

// suite returns the suite of the subject's key, or 0.
func (v *target) suite() keys.Suite {
	if v.key == nil {
		return 0
	}
	return v.key.Suite()
}

func issuerSuite(issuer *cert.Certificate) keys.Suite {
	if issuer != nil {
		if key, err := issuer.PublicKey(); err == nil {
			return key.Suite()
		}
	}
	return 0
}

// gostRules are RFC 9215 and R 1323565.1.032.
func gostRules() []rule {
	departs := func(name string, level Level, clause, expected string, d gostx509.Departure) rule {
		return rule{name, level, certificates | requests, clause, expected, func(v *target) *violation {
			if slices.Contains(v.departures, d) {
				return found("that %v", d)
			}
			return nil
		}}
	}
	const parameters = "RFC 9215 4.2"
	return []rule{
		departs("gost-digest-missing", Error, parameters, "digestParamSet beside a CryptoPro curve name", gostx509.DigestMissing),
		departs("gost-digest-forbidden", Error, parameters, "no digestParamSet beside the 256-bit paramSetB, C or D", gostx509.DigestForbidden),
		departs("gost-digest-discouraged", Warning, parameters, "no digestParamSet beside paramSetA or a 512-bit curve", gostx509.DigestDiscouraged),
		departs("gost-digest-wrong", Error, parameters, "a digestParamSet that names the Streebog of the key's size", gostx509.DigestWrong),
		departs("gost-extra-parameter", Error, parameters, "a curve, at most a digest, and no third identifier", gostx509.ExtraParameter),
		departs("gost-test-curve", Error, parameters, "a curve that is not for tests only", gostx509.TestCurve),
		departs("gost-curve-name", Warning, "R 1323565.1.032 6.4", "the DLMS curve under its name paramSetB", gostx509.CryptoProName),
		// The RFC says MUST, but this is only a warning: OpenSSL's GOST engine writes
		// NULL in everything that it signs.
		{"gost-signature-null", Warning, certificates | requests | crls, "RFC 9215 2", "a GOST signature algorithm without parameters", func(v *target) *violation {
			return foundIf(isGOSTWithNull(v.algorithm), "NULL parameters in the signature algorithm")
		}},
		{"gost-name-number", Warning, certificates, "RFC 9215 5.1", "OGRN, OGRNIP, SNILS, INN and INNLE as NumericStrings of their fixed lengths",
			eachAttribute(func(a cert.Attribute) *violation {
				const numericString = 18
				if n, ok := russianNumbers[a.Type]; ok && (a.Tag != numericString || len(a.Value) != n || len(bytes.Trim(a.Value, "0123456789")) > 0) {
					return found("%v", cert.NewName(a)).expect("a NumericString of %d digits", n)
				}
				return nil
			})},
		{"gost-tls", Notice, tls, "R 1323565.1.032 6.4", "a signing or key agreement certificate: suite 9 defines no other", func(v *target) *violation {
			return foundIf(v.suite() == keys.GOST, "a TLS certificate for a GOST key")
		}},
	}
}

// russianNumbers gives the number of digits in OGRN, SNILS, INNLE, OGRNIP and
// INN.
var russianNumbers = map[cert.OID]int{
	oid("1.2.643.100.1"): 13, oid("1.2.643.100.3"): 11, oid("1.2.643.100.4"): 10, oid("1.2.643.100.5"): 15, oid("1.2.643.3.131.1.1"): 12,
}

func oid(dotted string) cert.OID {
	id, _ := cert.OIDFromBytes([]byte(der.OID(dotted)))
	return id
}

// canonicalGOST is the start of a SubjectPublicKeyInfo for paramSetB without
// further parameters.
var canonicalGOST = []byte("\x30\x5e\x30\x17\x06\x08\x2a\x85\x03\x07\x01\x01\x01\x01\x30\x0b\x06\x09\x2a\x85\x03\x07\x01\x02\x01\x01\x02")

// setKey fills in the target's key. A GOST key is parsed again to find
// departures from RFC 9215, unless it has the canonical encoding that issuing
// always uses.
func (v *target) setKey(key *keys.PublicKey, err error) {
	v.key = key
	v.keyErr = err
	if err != nil || !strings.HasPrefix(key.String(), "GOST") || bytes.HasPrefix(v.spki, canonicalGOST) {
		return
	}
	if gost, err := gostx509.ParsePublicKey(v.spki); err == nil {
		v.departures = gost.Departures()
	}
}

func isGOSTWithNull(a keys.Algorithm) bool {
	if !a.HasParameters() || a.Suite() != keys.GOST {
		return false
	}
	element := cryptobyte.String(a.Marshal())
	_, parameters, _ := der.ReadAlgorithm(&element)
	return string(parameters) == "\x05\x00"
}
