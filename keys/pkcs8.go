package keys

import (
	"crypto/ecdsa"
	"crypto/rand"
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
	ErrPassphrase = hint.With(errors.New("wrong passphrase"),
		"the passphrase comes from --passphrase-file, else from DLMSCA_PASSPHRASE, else from a prompt")
	// ErrEncrypted means that a key needs a passphrase and there is none.
	ErrEncrypted = errors.New("the key is encrypted and no passphrase was given")

	errMalformedKey = errors.New("malformed private key")
)

// Marshal returns the key as plain PKCS#8.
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
	object, err := input.One(data, input.PrivateKey)
	if err != nil {
		return nil, err
	}
	decrypt, err := decrypter(object)
	if err != nil {
		return nil, err
	}
	if decrypt == nil {
		return parsePlain(object.DER)
	}
	if passphrase == nil {
		return nil, ErrEncrypted
	}
	secret, err := passphrase()
	if err != nil {
		return nil, err
	}
	plain, err := decrypt(secret)
	if errors.Is(err, x509.IncorrectPasswordError) {
		return nil, ErrPassphrase
	} else if err != nil {
		return nil, errCipher(err.Error())
	}
	defer clear(plain)
	// One wrong passphrase in 256 leaves valid padding.
	if _, ok := der.Whole(plain, asn1.SEQUENCE); !ok {
		return nil, ErrPassphrase
	}
	return parsePlain(plain)
}

func parsePlain(data []byte) (*PrivateKey, error) {
	body, ok := der.Whole(data, asn1.SEQUENCE)
	if !ok || !body.SkipASN1(asn1.INTEGER) {
		return nil, errMalformedKey
	}
	if body.PeekASN1Tag(asn1.INTEGER) {
		return nil, errForeign("the key algorithm", oidRSA) // PKCS#1
	}
	if body.PeekASN1Tag(asn1.OCTET_STRING) {
		key, err := x509.ParseECPrivateKey(data)
		if err != nil {
			return nil, fmt.Errorf("%w: it is no SEC 1 key on P-256 or P-384", errMalformedKey)
		}
		return FromSigner(key)
	}
	oid, parameters, ok := der.ReadAlgorithm(&body)
	if !ok {
		return nil, errMalformedKey
	}
	if oid != oidEC {
		key, err := gostx509.ParsePrivateKey(data)
		return newGOST(key, gostError(err, oid))
	}
	if curve, _ := der.ReadOID(&parameters); foreignNames[curve] != "" {
		return nil, errForeign("the curve", curve)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(data)
	key, ok := parsed.(*ecdsa.PrivateKey)
	if err != nil || !ok {
		return nil, fmt.Errorf("%w: it is no PKCS#8 key on P-256 or P-384", errMalformedKey)
	}
	return FromSigner(key)
}

// maxIterations bounds the time that a key file can cost: some seconds.
const maxIterations = 10_000_000

var (
	oidPBES2      = der.OID("1.2.840.113549.1.5.13")
	oidPBKDF2     = der.OID("1.2.840.113549.1.5.12")
	oidHMACSHA1   = der.OID("1.2.840.113549.2.7")
	oidHMACSHA256 = der.OID("1.2.840.113549.2.9")

	blockSizes = map[string]int{
		der.OID("2.16.840.1.101.3.4.1.2"):  16, // AES-128-CBC
		der.OID("2.16.840.1.101.3.4.1.22"): 16, // AES-192-CBC
		der.OID("2.16.840.1.101.3.4.1.42"): 16, // AES-256-CBC
		der.OID("1.2.840.113549.3.7"):      8,  // DES-EDE3-CBC, the default of `openssl req` 3.0
	}
)

func errCipher(what string) error {
	return hint.With(fmt.Errorf("the key's encryption is %w: %s", ErrUnsupported, what),
		"convert it: openssl pkcs8 -topk8 -v2 aes-256-cbc -in OLD.pem -out NEW.pem")
}

// decrypter returns the function that opens an encrypted key, or nil for a
// plain one.
func decrypter(object input.Object) (func(passphrase []byte) ([]byte, error), error) {
	if object.Headers["Proc-Type"] == "4,ENCRYPTED" {
		return func(passphrase []byte) ([]byte, error) {
			return pemutil.DecryptPEMBlock(&pem.Block{Headers: object.Headers, Bytes: object.DER}, passphrase)
		}, nil
	}
	body, ok := der.Whole(object.DER, asn1.SEQUENCE)
	if !ok || !body.PeekASN1Tag(asn1.SEQUENCE) {
		return nil, nil
	}
	if err := checkPBES2(body); err != nil {
		return nil, err
	}
	return func(passphrase []byte) ([]byte, error) {
		// pemutil decrypts in place.
		return pemutil.DecryptPKCS8PrivateKey(append([]byte(nil), object.DER...), passphrase)
	}, nil
}

// checkPBES2 vets an EncryptedPrivateKeyInfo (RFC 8018 appendix A) for
// pemutil, which panics on odd lengths, takes an unknown hash for SHA-1, and
// iterates as often as the file says.
func checkPBES2(body cryptobyte.String) error {
	var ciphertext, pbes2, pbkdf2, iv cryptobyte.String
	oid, parameters, ok := der.ReadAlgorithm(&body)
	if !ok || !body.ReadASN1(&ciphertext, asn1.OCTET_STRING) {
		return errMalformedKey
	}
	if oid != oidPBES2 || !parameters.ReadASN1(&pbes2, asn1.SEQUENCE) {
		return errCipher("it is not PBES2")
	}
	kdf, kdfParameters, _ := der.ReadAlgorithm(&pbes2)
	cipher, cipherParameters, _ := der.ReadAlgorithm(&pbes2)
	blockSize := blockSizes[cipher]
	if kdf != oidPBKDF2 || blockSize == 0 {
		return errCipher("it is not PBKDF2 with AES-CBC or 3DES-CBC")
	}
	var iterations uint64
	if !kdfParameters.ReadASN1(&pbkdf2, asn1.SEQUENCE) || !pbkdf2.SkipASN1(asn1.OCTET_STRING) ||
		!pbkdf2.ReadASN1Integer(&iterations) || iterations == 0 || !pbkdf2.SkipOptionalASN1(asn1.INTEGER) ||
		!cipherParameters.ReadASN1(&iv, asn1.OCTET_STRING) || len(iv) != blockSize ||
		len(ciphertext) == 0 || len(ciphertext)%blockSize != 0 {
		return errMalformedKey
	}
	if iterations > maxIterations {
		return errCipher(fmt.Sprintf("it asks for %d iterations, and the limit is %d", iterations, maxIterations))
	}
	if prf, _, _ := der.ReadAlgorithm(&pbkdf2); prf != "" && prf != oidHMACSHA1 && prf != oidHMACSHA256 {
		return errCipher("its PBKDF2 hash is neither SHA-1 nor SHA-256")
	}
	return nil
}
