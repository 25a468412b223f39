package pskc

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"slices"

	"github.com/beevik/etree"

	"github.com/dlmsca/dlmsca/internal/keywrap"
)

const (
	aes256CBC  = nsEnc + "aes256-cbc"
	hmacSHA256 = nsMore + "hmac-sha256"

	fileKeySize = 32
)

// A Cipher is an encryption algorithm for secrets. The zero Cipher is none.
type Cipher struct {
	keySize uint8
	wrap    bool // RFC 3394, which needs no MAC
}

var ciphers = map[string]Cipher{
	nsEnc + "aes128-cbc": {16, false}, nsEnc + "aes192-cbc": {24, false}, aes256CBC: {32, false},
	nsEnc + "kw-aes128": {16, true}, nsEnc + "kw-aes192": {24, true}, nsEnc + "kw-aes256": {32, true},
}

var hmacs = map[string]func() hash.Hash{
	nsDSig + "hmac-sha1": sha1.New, hmacSHA256: sha256.New, nsMore + "hmac-sha384": sha512.New384, nsMore + "hmac-sha512": sha512.New,
}

// A Secret is a key's value, as it is in the file. Value is nil if there is none.
type Secret struct {
	Cipher     Cipher
	Value, MAC []byte
}

// Encrypted reports whether Value is a ciphertext.
func (s Secret) Encrypted() bool { return s.Cipher != Cipher{} }

func (d *decoder) secret(e *etree.Element) Secret {
	plain := d.find(e, nsPSKC, "PlainValue")
	encrypted := d.find(e, nsPSKC, "EncryptedValue")
	if encrypted == nil {
		return Secret{Value: d.base64(plain)}
	}
	if plain != nil {
		d.failf("a Secret has both a PlainValue and an EncryptedValue")
	}
	s := d.encrypted(encrypted)
	s.MAC = d.base64(d.find(e, nsPSKC, "ValueMAC"))
	return s
}

// encrypted reads an xenc:EncryptedDataType.
func (d *decoder) encrypted(e *etree.Element) Secret {
	algorithm := attribute(d.find(e, nsEnc, "EncryptionMethod"), "Algorithm")
	s := Secret{Cipher: ciphers[algorithm], Value: d.base64(d.find(e, nsEnc, "CipherData", "CipherValue"))}
	if !s.Encrypted() {
		d.failf("the encryption algorithm %.80q is neither AES-CBC nor AES key wrap", algorithm)
	}
	return s
}

// ErrDecrypt means that a secret does not decrypt.
var ErrDecrypt = errors.New("it does not decrypt with the file's key")

// A Decrypter decrypts the secrets of one container.
type Decrypter struct {
	block   cipher.Block
	keySize int
	mac     hash.Hash // nil if the container has no MACMethod
}

// Decrypter returns the decrypter for the container's key.
func (c *Container) Decrypter(fileKey []byte) (*Decrypter, error) {
	block, err := aes.NewCipher(fileKey)
	if err != nil {
		return nil, ErrDecrypt
	}
	d := &Decrypter{block: block, keySize: len(fileKey)}
	if c.newMAC == nil {
		return d, nil
	}
	macKey, err := d.decrypt(c.macKey)
	if err != nil {
		return nil, err
	}
	d.mac = hmac.New(c.newMAC, macKey)
	return d, nil
}

// Decrypt returns a secret's value, after checking its MAC (RFC 6030 section 6.1.1).
func (d *Decrypter) Decrypt(s Secret) ([]byte, error) {
	if !s.Encrypted() {
		return nil, errors.New("it is not encrypted")
	}
	if s.Cipher.wrap {
		return d.decrypt(s)
	}
	if d.mac == nil || s.MAC == nil {
		return nil, errors.New("it is encrypted in CBC mode without a MAC")
	}
	if !hmac.Equal(sum(d.mac, s.Value), s.MAC) {
		return nil, ErrDecrypt
	}
	return d.decrypt(s)
}

func sum(mac hash.Hash, data []byte) []byte {
	mac.Reset()
	_, _ = mac.Write(data) // never fails
	return mac.Sum(nil)
}

func (d *Decrypter) decrypt(s Secret) ([]byte, error) {
	if int(s.Cipher.keySize) != d.keySize {
		return nil, fmt.Errorf("%w, which has %d bytes where its algorithm needs %d", ErrDecrypt, d.keySize, s.Cipher.keySize)
	}
	if s.Cipher.wrap {
		plain, ok := keywrap.Unwrap(d.block, s.Value)
		if !ok {
			return nil, ErrDecrypt
		}
		return plain, nil
	}
	if len(s.Value) < 2*aes.BlockSize || len(s.Value)%aes.BlockSize != 0 {
		return nil, ErrDecrypt
	}
	plain := make([]byte, len(s.Value)-aes.BlockSize)
	cipher.NewCBCDecrypter(d.block, s.Value[:aes.BlockSize]).CryptBlocks(plain, s.Value[aes.BlockSize:])
	// Only the last byte of the padding is defined (XML Encryption section 5.2.1).
	padding := int(plain[len(plain)-1])
	if padding == 0 || padding > aes.BlockSize {
		return nil, ErrDecrypt
	}
	return plain[:len(plain)-padding], nil
}

// An encrypter uses AES-256-CBC with HMAC-SHA-256. Key wrap would not take a
// password, whose length need not be a multiple of 8.
type encrypter struct {
	block  cipher.Block
	macKey []byte
	mac    hash.Hash
}

func newEncrypter(fileKey []byte) (*encrypter, error) {
	block, err := aes.NewCipher(fileKey)
	macKey := randomBytes(sha256.Size)
	return &encrypter{block, macKey, hmac.New(sha256.New, macKey)}, err
}

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // never fails
	return b
}

// addEncrypted fills an xenc:EncryptedDataType, and returns the IV and ciphertext.
func (c *encrypter) addEncrypted(e *etree.Element, plain []byte) []byte {
	padding := aes.BlockSize - len(plain)%aes.BlockSize
	value := slices.Concat(randomBytes(aes.BlockSize), plain, bytes.Repeat([]byte{byte(padding)}, padding))
	body := value[aes.BlockSize:]
	cipher.NewCBCEncrypter(c.block, value[:aes.BlockSize]).CryptBlocks(body, body)
	addMethod(e, "xenc:EncryptionMethod", aes256CBC)
	setBase64(add(e, "xenc:CipherData", "xenc:CipherValue"), value)
	return value
}

func (c *encrypter) addSecret(e *etree.Element, plain []byte) {
	value := c.addEncrypted(add(e, "EncryptedValue"), plain)
	setBase64(add(e, "ValueMAC"), sum(c.mac, value))
}
