package keys

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/gostx509"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// RSA keys outside these sizes are too weak to trust or too slow to verify with.
const minRSABits, maxRSABits = 1024, 8192

type namedCurve struct {
	elliptic.Curve
	oid   string
	suite Suite
	size  int
}

var (
	oidEC  = der.OID("1.2.840.10045.2.1")
	oidRSA = der.OID("1.2.840.113549.1.1.1")

	curves = []namedCurve{
		{elliptic.P256(), der.OID("1.2.840.10045.3.1.7"), P256, 32},
		{elliptic.P384(), der.OID("1.3.132.0.34"), P384, 48},
		{elliptic.P521(), der.OID("1.3.132.0.35"), 0, 66},
	}

	// unsupportedNames gives error messages the names of other algorithms and curves.
	unsupportedNames = map[string]string{
		oidRSA:                           "RSA",
		der.OID("1.2.840.10040.4.1"):     "DSA",
		der.OID("1.2.840.113549.1.1.10"): "RSASSA-PSS",
		der.OID("1.3.101.110"):           "X25519",
		der.OID("1.3.101.112"):           "Ed25519",
		der.OID("1.3.101.113"):           "Ed448",
		der.OID("1.3.132.0.10"):          "secp256k1",
		der.OID("1.3.132.0.33"):          "P-224",
		der.OID("1.3.36.3.3.2.8.1.1.7"):  "brainpoolP256r1",
		der.OID("1.3.36.3.3.2.8.1.1.11"): "brainpoolP384r1",
	}
)

func findCurve(match func(namedCurve) bool) (namedCurve, bool) {
	if i := slices.IndexFunc(curves, match); i >= 0 {
		return curves[i], true
	}
	return namedCurve{}, false
}

func errUnsupportedOID(what, oid string) error {
	name, ok := unsupportedNames[oid]
	if !ok {
		name = der.FormatOID(oid)
	}
	return errOutsideSuites(what + " " + name)
}

func errOutsideSuites(what string) error {
	return hint.Suggest(fmt.Errorf("%s is %w", what, ErrUnsupported), hint.KeyUseDLMSCurve)
}

// ParsePublicKey reads a SubjectPublicKeyInfo and validates the key.
func ParsePublicKey(spki []byte) (*PublicKey, error) {
	body, ok := der.Whole(spki, asn1.SEQUENCE)
	oid, parameters, okAlgorithm := der.ReadAlgorithm(&body)
	var bits []byte
	if !ok || !okAlgorithm || !body.ReadASN1BitStringAsBytes(&bits) || !body.Empty() {
		return nil, errors.New("malformed subjectPublicKeyInfo")
	}
	switch oid {
	case oidEC:
		return parseEC(parameters, bits)
	case oidRSA:
		return parseRSA(spki)
	}
	key, err := gostx509.ParsePublicKey(spki)
	if err != nil {
		return nil, gostError(err, oid)
	}
	return fromGOST(key), nil
}

func gostError(err error, oid string) error {
	switch {
	case errors.Is(err, gostx509.ErrNotGOST):
		return errUnsupportedOID("the key algorithm", oid)
	case errors.Is(err, gostx509.ErrLegacy):
		return legacyError{err}
	}
	return err
}

// A legacyError has gostx509's message, and also matches ErrUnsupported.
type legacyError struct{ error }

func (e legacyError) Unwrap() []error { return []error{e.error, ErrUnsupported} }

// NewPublicKey returns the key whose [PublicKey.Point] is point, after
// checking that it lies on the suite's curve.
func NewPublicKey(suite Suite, point []byte) (*PublicKey, error) {
	switch {
	case suite.Size() == 0:
		return nil, errNoSuite(suite)
	case len(point) != 2*suite.Size():
		return nil, fmt.Errorf("a %v point has %d bytes, not %d", suite, 2*suite.Size(), len(point))
	case suite == GOST:
		key, err := gostx509.NewPublicKey(point)
		if err != nil {
			return nil, err
		}
		return fromGOST(key), nil
	}
	return suite.curve().publicKey(append([]byte{4}, point...))
}

// curve returns the curve of P256 or P384.
func (s Suite) curve() namedCurve {
	c, _ := findCurve(func(c namedCurve) bool { return c.suite == s })
	return c
}

func fromGOST(key *gostx509.PublicKey) *PublicKey {
	k := &PublicKey{name: key.String(), spki: key.Marshal(), point: key.Bytes(), gost: key}
	if key.IsParamSetB() {
		k.suite = GOST
	}
	return k
}

func parseRSA(spki []byte) (*PublicKey, error) {
	parsed, err := x509.ParsePKIXPublicKey(spki)
	key, ok := parsed.(*rsa.PublicKey)
	if err != nil || !ok {
		return nil, errors.New("malformed RSA key")
	}
	size := key.N.BitLen()
	if size < minRSABits || size > maxRSABits {
		return nil, fmt.Errorf("an RSA key of %d bits is %w (the limits are %d and %d)", size, ErrUnsupported, minRSABits, maxRSABits)
	}
	return &PublicKey{name: fmt.Sprint("RSA ", size), spki: slices.Clone(spki), rsa: key}, nil
}

func parseEC(parameters cryptobyte.String, point []byte) (*PublicKey, error) {
	if c, ok := matchExplicitCurve(parameters); ok {
		return nil, hint.With(fmt.Errorf("the key is on %s, but %w", c.Params().Name, ErrExplicitCurve),
			"convert the private key with openssl ec -param_enc named_curve, and create the CSR or certificate again")
	}
	oid, ok := der.ReadOID(&parameters)
	if !ok {
		return nil, errOutsideSuites("an elliptic curve without a name")
	}
	c, ok := findCurve(func(c namedCurve) bool { return c.oid == oid })
	if !ok {
		return nil, errUnsupportedOID("the curve", oid)
	}
	// Green Book 9.2.6.4.3.5: any other first octet must be rejected.
	switch {
	case len(point) == 1+2*c.size && point[0] == 4:
		return c.publicKey(point)
	case len(point) == 1+c.size && (point[0] == 2 || point[0] == 3):
		x, y := elliptic.UnmarshalCompressed(c.Curve, point)
		if x == nil {
			return nil, c.errOffCurve()
		}
		return c.publicKey(slices.Concat([]byte{4}, x.FillBytes(make([]byte, c.size)), y.FillBytes(make([]byte, c.size))))
	case len(point) > 0 && (point[0] < 2 || point[0] > 4):
		return nil, fmt.Errorf("the public key begins with %02X: only 04 (uncompressed), 02 and 03 (compressed) are allowed, never the hybrid form (Green Book 9.2.6.4.3.5)", point[0])
	}
	for _, other := range curves {
		if _, err := other.publicKey(point); err == nil {
			return nil, hint.With(fmt.Errorf("wrong curve OID: the key is a %s point but is labelled %s", other.Params().Name, c.Params().Name),
				"the software that encoded the key must write the OID %s", der.FormatOID(other.oid))
		}
	}
	return nil, fmt.Errorf("the public key has %d bytes, which is the wrong size for a %s point", len(point), c.Params().Name)
}

func (c namedCurve) errOffCurve() error {
	return fmt.Errorf("the public key is not a point on the curve %s", c.Params().Name)
}

func (c namedCurve) publicKey(uncompressed []byte) (*PublicKey, error) {
	key, err := ecdsa.ParseUncompressedPublicKey(c.Curve, uncompressed)
	if err != nil {
		return nil, c.errOffCurve()
	}
	// The buffers are large enough for P-521, and stay on the stack.
	oids := der.Append(make([]byte, 0, 32), asn1.OBJECT_IDENTIFIER, []byte(oidEC))
	oids = der.Append(oids, asn1.OBJECT_IDENTIFIER, []byte(c.oid))
	body := der.Append(make([]byte, 0, 160), asn1.SEQUENCE, oids)
	body = der.Append(body, asn1.BIT_STRING, []byte{0}, uncompressed)
	spki := der.Sequence(body)
	return &PublicKey{suite: c.suite, name: c.Params().Name, spki: spki, point: spki[len(spki)-2*c.size:], ecdsa: key}, nil
}
