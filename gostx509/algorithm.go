package gostx509

import (
	"encoding/asn1"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
	"github.com/dlmsca/dlmsca/internal/hint"
)

var (
	// ErrNotGOST reports a key of another algorithm, which another parser may
	// know.
	ErrNotGOST = errors.New("not a GOST key")
	// ErrLegacy is wrapped by the error for a key of GOST R 34.10-2001 or
	// GOST R 34.10-94.
	ErrLegacy = errors.New("unsupported legacy algorithm")
)

type oid = asn1.ObjectIdentifier

// The identifiers of RFC 9215 sections 3 and 4.1, by the size of a coordinate.
var (
	keyOIDs    = map[int]oid{32: {1, 2, 643, 7, 1, 1, 1, 1}, 64: {1, 2, 643, 7, 1, 1, 1, 2}}
	digestOIDs = map[int]oid{32: {1, 2, 643, 7, 1, 1, 2, 2}, 64: {1, 2, 643, 7, 1, 1, 2, 3}}
)

var legacyAlgorithms = map[string]string{
	"1.2.643.2.2.19": "GOST R 34.10-2001",
	"1.2.643.2.2.98": "GOST R 34.10-2001",
	"1.2.643.2.2.20": "GOST R 34.10-94",
	"1.2.643.2.2.99": "GOST R 34.10-94",
}

// A paramSet is one name of a curve, with what RFC 9215 section 4.2 says of
// digestParamSet beside that name.
type paramSet struct {
	oid   oid
	curve *curve.Curve
	// digestRule is DigestMissing if digestParamSet is required. Otherwise it
	// is the departure to report when the field is present.
	digestRule Departure
}

// The first name of each curve is the one that Marshal writes.
var paramSets = []paramSet{
	{oid{1, 2, 643, 7, 1, 2, 1, 1, 2}, curve.ParamSetB(), DigestForbidden},
	{oid{1, 2, 643, 7, 1, 2, 1, 1, 1}, curve.ParamSetA(), DigestDiscouraged},
	{oid{1, 2, 643, 7, 1, 2, 1, 1, 3}, curve.ParamSetC(), DigestForbidden},
	{oid{1, 2, 643, 7, 1, 2, 1, 1, 4}, curve.ParamSetD(), DigestForbidden},
	{oid{1, 2, 643, 2, 2, 35, 0}, curve.Test256(), DigestMissing},
	{oid{1, 2, 643, 2, 2, 35, 1}, curve.ParamSetB(), DigestMissing}, // CryptoPro-A
	{oid{1, 2, 643, 2, 2, 35, 2}, curve.ParamSetC(), DigestMissing}, // CryptoPro-B
	{oid{1, 2, 643, 2, 2, 35, 3}, curve.ParamSetD(), DigestMissing}, // CryptoPro-C
	{oid{1, 2, 643, 2, 2, 36, 0}, curve.ParamSetB(), DigestMissing}, // CryptoPro-XchA
	{oid{1, 2, 643, 2, 2, 36, 1}, curve.ParamSetD(), DigestMissing}, // CryptoPro-XchB
	{oid{1, 2, 643, 7, 1, 2, 1, 2, 0}, curve.Test512(), DigestDiscouraged},
	{oid{1, 2, 643, 7, 1, 2, 1, 2, 1}, curve.ParamSetA512(), DigestDiscouraged},
	{oid{1, 2, 643, 7, 1, 2, 1, 2, 2}, curve.ParamSetB512(), DigestDiscouraged},
	{oid{1, 2, 643, 7, 1, 2, 1, 2, 3}, curve.ParamSetC512(), DigestDiscouraged},
}

// parseAlgorithm reads the content of a key's AlgorithmIdentifier.
func parseAlgorithm(der cryptobyte.String) (*curve.Curve, []Departure, error) {
	size, err := readKeySize(&der)
	if err != nil {
		return nil, nil, err
	}
	var params cryptobyte.String
	var name, digest, cipher oid
	if !der.ReadASN1(&params, tag.SEQUENCE) || !der.Empty() ||
		!params.ReadASN1ObjectIdentifier(&name) ||
		!params.Empty() && !params.ReadASN1ObjectIdentifier(&digest) ||
		!params.Empty() && !params.ReadASN1ObjectIdentifier(&cipher) ||
		!params.Empty() {
		return nil, nil, errors.New("malformed GOST key parameters (RFC 9215 section 4.2)")
	}
	for _, set := range paramSets {
		if !set.oid.Equal(name) {
			continue
		}
		if set.curve.Size() != size {
			return nil, nil, fmt.Errorf("a %d-bit GOST key names a curve of the other size, %s", 8*size, set.curve)
		}
		return set.curve, set.departures(digest, cipher), nil
	}
	return nil, nil, fmt.Errorf("unknown GOST parameter set %s", name)
}

// readKeySize reads an algorithm's OID and returns the size of a coordinate.
func readKeySize(der *cryptobyte.String) (int, error) {
	var algorithm oid
	if !der.ReadASN1ObjectIdentifier(&algorithm) {
		return 0, errors.New("malformed key algorithm")
	}
	for size, known := range keyOIDs {
		if known.Equal(algorithm) {
			return size, nil
		}
	}
	if name, ok := legacyAlgorithms[algorithm.String()]; ok {
		return 0, hint.With(fmt.Errorf("%w %s", ErrLegacy, name), "use a GOST R 34.10-2012 key")
	}
	return 0, ErrNotGOST
}

// addAlgorithm writes the AlgorithmIdentifier that RFC 9215 asks of a key on c.
func addAlgorithm(b *cryptobyte.Builder, c *curve.Curve) {
	for _, set := range paramSets {
		if set.curve != c {
			continue
		}
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1ObjectIdentifier(keyOIDs[c.Size()])
			b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
				b.AddASN1ObjectIdentifier(set.oid)
				if set.digestRule == DigestMissing {
					b.AddASN1ObjectIdentifier(digestOIDs[c.Size()])
				}
			})
		})
		return
	}
}
