package keys

import (
	"crypto"
	_ "crypto/sha256" // for crypto.Hash.New
	_ "crypto/sha512" // for crypto.Hash.New
	"errors"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// An Algorithm is the AlgorithmIdentifier of a signature. It may be one that
// this package cannot verify. Two are equal when their encodings are.
type Algorithm struct {
	oid        string
	parameters string
}

// A family is the kind of key that a signature algorithm needs.
type family uint8

const (
	unsupported family = iota
	familyECDSA
	familyRSA
	familyGOST256
	familyGOST512
)

type scheme struct {
	name   string
	family family
	hash   crypto.Hash
	suite  Suite
}

var (
	oidECDSASHA256 = der.OID("1.2.840.10045.4.3.2")
	oidECDSASHA384 = der.OID("1.2.840.10045.4.3.3")
	oidGOST256     = der.OID("1.2.643.7.1.1.3.2")
	oidRSAPSS      = der.OID("1.2.840.113549.1.1.10")

	schemes = map[string]scheme{
		oidECDSASHA256:                    {"ecdsa-with-SHA256", familyECDSA, crypto.SHA256, P256},
		oidECDSASHA384:                    {"ecdsa-with-SHA384", familyECDSA, crypto.SHA384, P384},
		der.OID("1.2.840.10045.4.3.4"):    {"ecdsa-with-SHA512", familyECDSA, crypto.SHA512, 0},
		oidGOST256:                        {"GOST R 34.10-2012 with Streebog-256", familyGOST256, 0, GOST},
		der.OID("1.2.643.7.1.1.3.3"):      {"GOST R 34.10-2012 with Streebog-512", familyGOST512, 0, 0},
		der.OID("1.2.840.113549.1.1.11"):  {"sha256WithRSAEncryption", familyRSA, crypto.SHA256, 0},
		der.OID("1.2.840.113549.1.1.12"):  {"sha384WithRSAEncryption", familyRSA, crypto.SHA384, 0},
		der.OID("1.2.840.113549.1.1.13"):  {"sha512WithRSAEncryption", familyRSA, crypto.SHA512, 0},
		oidRSAPSS:                         {"RSASSA-PSS", familyRSA, 0, 0},
		der.OID("1.2.840.10045.4.1"):      {name: "ecdsa-with-SHA1"},
		der.OID("1.2.840.10045.4.3.1"):    {name: "ecdsa-with-SHA224"},
		der.OID("1.2.840.113549.1.1.4"):   {name: "md5WithRSAEncryption"},
		der.OID("1.2.840.113549.1.1.5"):   {name: "sha1WithRSAEncryption"},
		der.OID("1.2.840.10040.4.3"):      {name: "DSA with SHA-1"},
		der.OID("2.16.840.1.101.3.4.3.2"): {name: "DSA with SHA-256"},
		der.OID("1.3.101.112"):            {name: "Ed25519"},
		der.OID("1.2.643.2.2.3"):          {name: "GOST R 34.10-2001"},
		der.OID("1.2.643.2.2.4"):          {name: "GOST R 34.10-94"},
	}

	pssHashes = map[string]crypto.Hash{
		der.OID("2.16.840.1.101.3.4.2.1"): crypto.SHA256,
		der.OID("2.16.840.1.101.3.4.2.2"): crypto.SHA384,
		der.OID("2.16.840.1.101.3.4.2.3"): crypto.SHA512,
	}
)

// Algorithm returns the signature algorithm of the suite (Green Book 9.2.6.4.2,
// RFC 9215 section 2).
func (s Suite) Algorithm() Algorithm {
	switch s {
	case P256:
		return Algorithm{oid: oidECDSASHA256}
	case P384:
		return Algorithm{oid: oidECDSASHA384}
	case GOST:
		return Algorithm{oid: oidGOST256}
	}
	return Algorithm{}
}

// ParseAlgorithm reads an AlgorithmIdentifier.
func ParseAlgorithm(element []byte) (Algorithm, error) {
	s := cryptobyte.String(element)
	oid, parameters, ok := der.ReadAlgorithm(&s)
	if !ok || !s.Empty() {
		return Algorithm{}, errors.New("malformed signature algorithm")
	}
	return Algorithm{oid, string(parameters)}, nil
}

// Marshal returns the AlgorithmIdentifier.
func (a Algorithm) Marshal() []byte {
	oid := der.Append(make([]byte, 0, 16), asn1.OBJECT_IDENTIFIER, []byte(a.oid))
	return der.Sequence(oid, []byte(a.parameters))
}

// Suite returns the suite that signs with a, whatever its parameters, or 0.
func (a Algorithm) Suite() Suite { return schemes[a.oid].suite }

// HasParameters reports whether the identifier has parameters, even NULL.
// The algorithms of the DLMS suites should have none.
func (a Algorithm) HasParameters() bool { return a.parameters != "" }

// String returns the algorithm's name, or its object identifier.
func (a Algorithm) String() string {
	if s, ok := schemes[a.oid]; ok {
		return s.name
	}
	return der.FormatOID(a.oid)
}

// scheme returns how to verify a. NULL parameters are harmless, and OpenSSL's
// GOST engine writes them.
func (a Algorithm) scheme() scheme {
	s := schemes[a.oid]
	if a.oid == oidRSAPSS {
		s.hash = pssHash(a.parameters)
		if s.hash == 0 {
			s.family = unsupported
		}
	} else if a.parameters != "" && a.parameters != "\x05\x00" {
		s.family = unsupported
	}
	return s
}

// pssHash returns the hash of RSASSA-PSS-params (RFC 4055 section 3.1). A mask
// made with another hash simply fails to verify.
func pssHash(parameters string) crypto.Hash {
	var field cryptobyte.String
	body, ok := der.Whole([]byte(parameters), asn1.SEQUENCE)
	if !ok || !body.ReadASN1(&field, der.Explicit(0)) {
		return 0
	}
	oid, _, _ := der.ReadAlgorithm(&field)
	return pssHashes[oid]
}

func digest(h crypto.Hash, message []byte) []byte {
	state := h.New()
	state.Write(message)
	return state.Sum(nil)
}
