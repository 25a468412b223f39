package keys

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"go.step.sm/crypto/pemutil"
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
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	// Now and then a wrong passphrase leaves valid padding.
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

// decrypter returns the function that opens an encrypted key, or nil for a
// plain one.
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
	sealed, err := parseSealedKey(body)
	if err != nil {
		return nil, err
	}
	return sealed.open, nil
}
