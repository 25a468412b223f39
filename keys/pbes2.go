package keys

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des" //nolint:gosec // only to open what `openssl req` 3.0 wrote
	"crypto/pbkdf2"
	_ "crypto/sha1" // for crypto.Hash.New
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// maxIterations limits the time that decrypting a key file can take to some seconds.
const maxIterations = 10_000_000

type blockCipher struct {
	keySize, blockSize int
	new                func(key []byte) (cipher.Block, error)
}

var (
	oidPBES2  = der.OID("1.2.840.113549.1.5.13")
	oidPBKDF2 = der.OID("1.2.840.113549.1.5.12")

	// The hashes of HMAC, RFC 8018 appendix B.1.
	pbkdf2Hashes = map[string]crypto.Hash{
		der.OID("1.2.840.113549.2.7"):  crypto.SHA1,
		der.OID("1.2.840.113549.2.8"):  crypto.SHA224,
		der.OID("1.2.840.113549.2.9"):  crypto.SHA256,
		der.OID("1.2.840.113549.2.10"): crypto.SHA384,
		der.OID("1.2.840.113549.2.11"): crypto.SHA512,
	}
	// The ciphers in CBC mode, RFC 8018 appendix B.2.
	cbcCiphers = map[string]blockCipher{
		der.OID("2.16.840.1.101.3.4.1.2"):  {16, aes.BlockSize, aes.NewCipher},
		der.OID("2.16.840.1.101.3.4.1.22"): {24, aes.BlockSize, aes.NewCipher},
		der.OID("2.16.840.1.101.3.4.1.42"): {32, aes.BlockSize, aes.NewCipher},
		der.OID("1.2.840.113549.3.7"):      {24, des.BlockSize, des.NewTripleDESCipher},
	}
)

func errCipher(what string) error {
	return hint.With(fmt.Errorf("the key's encryption is %w: %s", ErrUnsupported, what),
		"convert it: openssl pkcs8 -topk8 -v2 aes-256-cbc -in OLD.pem -out NEW.pem")
}

// An encryptedKey is an EncryptedPrivateKeyInfo under PBES2 (RFC 8018 appendix A).
// pemutil writes these, but is not used to read them: it fails on GnuTLS's files,
// panics on invalid lengths and treats an unknown hash as SHA-1.
type encryptedKey struct {
	hash                 crypto.Hash
	iterations           uint64
	cipher               blockCipher
	salt, iv, ciphertext cryptobyte.String
}

func parseEncryptedKey(body cryptobyte.String) (*encryptedKey, error) {
	k := &encryptedKey{}
	var pbes2 cryptobyte.String
	oid, parameters, ok := der.ReadAlgorithm(&body)
	if !ok || !body.ReadASN1(&k.ciphertext, asn1.OCTET_STRING) {
		return nil, errMalformedKey
	}
	if oid != oidPBES2 || !parameters.ReadASN1(&pbes2, asn1.SEQUENCE) {
		return nil, errCipher("it is not PBES2")
	}
	kdf, kdfParameters, _ := der.ReadAlgorithm(&pbes2)
	scheme, schemeParameters, _ := der.ReadAlgorithm(&pbes2)
	k.cipher, ok = cbcCiphers[scheme]
	if kdf != oidPBKDF2 || !ok {
		return nil, errCipher("it is not PBKDF2 with AES-CBC or 3DES-CBC")
	}
	if !schemeParameters.ReadASN1(&k.iv, asn1.OCTET_STRING) || len(k.iv) != k.cipher.blockSize ||
		len(k.ciphertext) == 0 || len(k.ciphertext)%k.cipher.blockSize != 0 {
		return nil, errMalformedKey
	}
	return k, k.readPBKDF2(kdfParameters)
}

func (k *encryptedKey) readPBKDF2(parameters cryptobyte.String) error {
	s, ok := der.Whole(parameters, asn1.SEQUENCE)
	// The optional keyLength is skipped, because the cipher determines it.
	if !ok || !s.ReadASN1(&k.salt, asn1.OCTET_STRING) || !s.ReadASN1Integer(&k.iterations) || k.iterations == 0 || !s.SkipOptionalASN1(asn1.INTEGER) {
		return errMalformedKey
	}
	if k.iterations > maxIterations {
		return errCipher(fmt.Sprintf("it asks for %d iterations, and the limit is %d", k.iterations, maxIterations))
	}
	k.hash = crypto.SHA1
	if !s.Empty() {
		prf, _, _ := der.ReadAlgorithm(&s)
		k.hash, ok = pbkdf2Hashes[prf]
		if !ok {
			return errCipher("its PBKDF2 hash is neither SHA-1 nor SHA-2")
		}
	}
	return nil
}

func (k *encryptedKey) decrypt(passphrase []byte) ([]byte, error) {
	key, err := pbkdf2.Key(k.hash.New, string(passphrase), k.salt, int(k.iterations), k.cipher.keySize)
	if err != nil {
		return nil, errCipher(err.Error())
	}
	defer clear(key)
	block, err := k.cipher.new(key)
	if err != nil {
		return nil, errCipher(err.Error())
	}
	plain := make([]byte, len(k.ciphertext))
	cipher.NewCBCDecrypter(block, k.iv).CryptBlocks(plain, k.ciphertext)
	padding := int(plain[len(plain)-1])
	if padding == 0 || padding > k.cipher.blockSize {
		return nil, ErrPassphrase
	}
	return plain[:len(plain)-padding], nil
}
