package keys

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"go.step.sm/crypto/pemutil"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/gostx509"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

var (
	// ErrPassphrase means that a passphrase does not open a key.
	ErrPassphrase = hint.Suggest(errors.New("wrong passphrase"), hint.KeyCheckPassphrase)
	// ErrEncrypted means that a key needs a passphrase and there is none.
	ErrEncrypted = errors.New("the key is encrypted and no passphrase was given")

	errMalformedKey = errors.New("malformed private key")
)

// Marshal returns the key as unencrypted PKCS#8.
func (k *PrivateKey) Marshal() ([]byte, error) {
	if k.gost != nil {
		return k.gost.Marshal(), nil
	}
	key, ok := k.signer.(*ecdsa.PrivateKey)
	if !ok {
		return nil, errNotInMemory
	}
	return x509.MarshalPKCS8PrivateKey(key)
}

// PEM returns the key as PKCS#8 in PEM. Unless the passphrase is empty it is
// encrypted, with PBKDF2-SHA256 and AES-256-CBC, which OpenSSL and GnuTLS open.
func (k *PrivateKey) PEM(passphrase []byte) ([]byte, error) {
	plain, err := k.Marshal()
	if err != nil {
		return nil, err
	}
	block := &pem.Block{Type: "PRIVATE KEY", Bytes: plain}
	if len(passphrase) > 0 {
		if block, err = pemutil.EncryptPKCS8PrivateKey(rand.Reader, plain, passphrase, x509.PEMCipherAES256); err != nil {
			return nil, err
		}
	}
	return pem.EncodeToMemory(block), nil
}

// DecodePrivateKey reads a file's one private key: PKCS#8 or SEC 1, as PEM,
// DER, base64 or hex. It calls passphrase only if the key is encrypted; with
// a nil passphrase the error is then [ErrEncrypted].
func DecodePrivateKey(data []byte, passphrase func() ([]byte, error)) (*PrivateKey, error) {
	plain, err := decodePlain(data, passphrase)
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	return parseUnencrypted(plain)
}

// DecodeRSAPrivateKey is like [DecodePrivateKey] for an RSA key in PKCS#8 or
// PKCS#1. Such a key belongs to no suite, but can be the recipient of a shipment.
func DecodeRSAPrivateKey(data []byte, passphrase func() ([]byte, error)) (*rsa.PrivateKey, error) {
	plain, err := decodePlain(data, passphrase)
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	if key, err := x509.ParsePKCS1PrivateKey(plain); err == nil {
		return key, nil
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(plain)
	key, ok := parsed.(*rsa.PrivateKey)
	if !ok {
		return nil, errors.New("it is not a valid RSA private key")
	}
	return key, nil
}

// decodePlain returns a copy of the DER of a file's one private key, decrypted.
func decodePlain(data []byte, passphrase func() ([]byte, error)) ([]byte, error) {
	object, err := input.One(data, input.PrivateKey)
	if err != nil {
		return nil, err
	}
	decrypt, err := decrypter(object)
	if err != nil {
		return nil, err
	}
	if decrypt == nil {
		return bytes.Clone(object.DER), nil
	}
	if passphrase == nil {
		return nil, ErrEncrypted
	}
	secret, err := passphrase()
	if err != nil {
		return nil, err
	}
	return decryptKey(decrypt, secret)
}

// PassphraseOpens reports whether a file's one private key is encrypted under
// the passphrase. It does not validate the decrypted key.
func PassphraseOpens(data, passphrase []byte) bool {
	object, err := input.One(data, input.PrivateKey)
	if err != nil {
		return false
	}
	decrypt, err := decrypter(object)
	if err != nil || decrypt == nil {
		return false
	}
	plain, err := decryptKey(decrypt, passphrase)
	clear(plain)
	return err == nil
}

func decryptKey(decrypt func(passphrase []byte) ([]byte, error), passphrase []byte) ([]byte, error) {
	plain, err := decrypt(passphrase)
	if err != nil {
		return nil, err
	}
	// A wrong passphrase sometimes gives valid padding by chance.
	if _, ok := der.Whole(plain, asn1.SEQUENCE); !ok {
		return nil, ErrPassphrase
	}
	return plain, nil
}

func parseUnencrypted(data []byte) (*PrivateKey, error) {
	body, ok := der.Whole(data, asn1.SEQUENCE)
	if !ok || !body.SkipASN1(asn1.INTEGER) {
		return nil, errMalformedKey
	}
	if body.PeekASN1Tag(asn1.INTEGER) {
		return nil, errUnsupportedOID("the key algorithm", oidRSA) // PKCS#1
	}
	if body.PeekASN1Tag(asn1.OCTET_STRING) {
		return parseSEC1(data)
	}
	oid, parameters, ok := der.ReadAlgorithm(&body)
	if !ok {
		return nil, errMalformedKey
	}
	if oid != oidEC {
		key, err := gostx509.ParsePrivateKey(data)
		return newGOST(key, gostError(err, oid))
	}
	if parameters.PeekASN1Tag(asn1.SEQUENCE) {
		var sec1 cryptobyte.String
		if !body.ReadASN1(&sec1, asn1.OCTET_STRING) {
			return nil, errMalformedKey
		}
		return parseExplicitKey(sec1, parameters)
	}
	if err := checkNamedCurve(parameters); err != nil {
		return nil, err
	}
	parsed, err := x509.ParsePKCS8PrivateKey(data)
	key, ok := parsed.(*ecdsa.PrivateKey)
	if err != nil || !ok {
		return nil, fmt.Errorf("%w: it is not a PKCS#8 key on P-256 or P-384", errMalformedKey)
	}
	return FromSigner(key)
}

// parseSEC1 reads an ECPrivateKey (RFC 5915 section 3).
func parseSEC1(data []byte) (*PrivateKey, error) {
	_, parameters := splitSEC1(data)
	if parameters.PeekASN1Tag(asn1.SEQUENCE) {
		return parseExplicitKey(data, parameters)
	}
	if err := checkNamedCurve(parameters); err != nil {
		return nil, err
	}
	key, err := x509.ParseECPrivateKey(data)
	if err != nil {
		return nil, fmt.Errorf("%w: it is not a SEC 1 key on P-256 or P-384", errMalformedKey)
	}
	return FromSigner(key)
}

// splitSEC1 returns the number and the curve parameters of an ECPrivateKey.
// What is absent or malformed is empty.
func splitSEC1(data []byte) (scalar, parameters cryptobyte.String) {
	body, ok := der.Whole(data, asn1.SEQUENCE)
	if !ok || !body.SkipASN1(asn1.INTEGER) || !body.ReadASN1(&scalar, asn1.OCTET_STRING) {
		return nil, nil
	}
	if !body.ReadASN1(&parameters, der.Explicit(0)) {
		return scalar, nil
	}
	return scalar, parameters
}

// checkNamedCurve refuses, by its name or OID, a curve that is not supported.
func checkNamedCurve(parameters cryptobyte.String) error {
	oid, named := der.ReadOID(&parameters)
	if _, known := findCurve(func(c namedCurve) bool { return c.oid == oid }); named && !known {
		return errUnsupportedOID("the curve", oid)
	}
	return nil
}

// decrypter returns the function that decrypts a key, or nil if the key is not
// encrypted.
func decrypter(object input.Object) (func(passphrase []byte) ([]byte, error), error) {
	if object.Headers["Proc-Type"] == "4,ENCRYPTED" {
		return func(passphrase []byte) ([]byte, error) {
			plain, err := pemutil.DecryptPEMBlock(&pem.Block{Headers: object.Headers, Bytes: object.DER}, passphrase)
			if errors.Is(err, x509.IncorrectPasswordError) {
				return nil, ErrPassphrase
			} else if err != nil {
				return nil, fmt.Errorf("the encrypted key is damaged, or its cipher is unknown: %w", err)
			}
			return plain, nil
		}, nil
	}
	body, ok := der.Whole(object.DER, asn1.SEQUENCE)
	if !ok || !body.PeekASN1Tag(asn1.SEQUENCE) {
		return nil, nil
	}
	encrypted, err := parseEncryptedKey(body)
	if err != nil {
		return nil, err
	}
	return encrypted.decrypt, nil
}
