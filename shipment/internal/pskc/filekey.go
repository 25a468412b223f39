package pskc

import (
	"crypto"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strconv"

	"github.com/beevik/etree"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/keys"
)

// This file conveys the file's key, which encrypts the secrets, to the recipient.

const (
	rsaOAEP   = nsEnc + "rsa-oaep-mgf1p"
	concatKDF = nsEnc11 + "ConcatKDF"

	iterations    = 600_000 // of PBKDF2 with HMAC-SHA-256, as for key files
	maxIterations = 10_000_000
	minRSABits    = 2048
	ukmSize       = 16
)

// A Method says how the recipient gets the file's key.
type Method string

// The methods. The zero Method stands for any other, such as a pre-shared key.
const (
	Passphrase   Method = "passphrase"
	KeyAgreement Method = "key-agreement"
	RSA          Method = "rsa"
)

// A FileKey is the content of the element EncryptionKey.
type FileKey struct {
	Method    Method
	Recipient []byte // the DER of the recipient's certificate, or nil

	salt             []byte // of PBKDF2, or the UKM of VKO
	iterations, size int
	prf              func() hash.Hash

	agreement, digest     string
	originator, otherInfo []byte

	encrypted []byte
}

func (d *decoder) fileKey(e *etree.Element) FileKey {
	derivation := d.find(e, nsEnc11, "DerivedKey", "KeyDerivationMethod")
	if agreement := d.find(e, nsEnc, "AgreementMethod"); agreement != nil {
		return d.agreedKey(agreement, derivation)
	}
	if encrypted := d.find(e, nsEnc, "EncryptedKey"); encrypted != nil {
		return d.rsaKey(encrypted)
	}
	if derivation != nil {
		return d.passphraseKey(derivation)
	}
	return FileKey{}
}

func (d *decoder) recipient(keyInfo *etree.Element) []byte {
	if certificates := d.certificates(keyInfo); len(certificates) > 0 {
		return certificates[0]
	}
	return nil
}

// passphraseKey reads the parameters of PBKDF2. RFC 6030 and XML Encryption 1.1
// put them in different namespaces.
func (d *decoder) passphraseKey(method *etree.Element) FileKey {
	if algorithm := attribute(method, "Algorithm"); algorithm != nsPKCS5+"pbkdf2" && algorithm != nsEnc11+"pbkdf2" {
		d.failf("the key derivation %.80q is not PBKDF2", algorithm)
	}
	parameters := d.find(method, anyNamespace, "PBKDF2-params")
	k := FileKey{Method: Passphrase, salt: d.base64(d.find(parameters, anyNamespace, "Salt", "Specified")), prf: sha1.New}
	// A value that is no number becomes 0, which the next checks refuse.
	k.iterations, _ = strconv.Atoi(d.text(d.find(parameters, anyNamespace, "IterationCount")))
	k.size, _ = strconv.Atoi(d.text(d.find(parameters, anyNamespace, "KeyLength")))
	if k.iterations < 1 || k.iterations > maxIterations {
		d.failf("the IterationCount of PBKDF2 must be 1 to %d", maxIterations)
	}
	if k.size != 16 && k.size != 24 && k.size != 32 {
		d.failf("the KeyLength of PBKDF2 must be 16, 24 or 32")
	}
	if prf := attribute(d.find(parameters, anyNamespace, "PRF"), "Algorithm"); prf != "" {
		k.prf = hmacs[prf]
		if k.prf == nil {
			d.failf("the PRF %.80q of PBKDF2 is not supported", prf)
		}
	}
	return k
}

// FromPassphrase returns the key of the method [Passphrase].
func (k FileKey) FromPassphrase(passphrase []byte) ([]byte, error) {
	return pbkdf2.Key(k.prf, string(passphrase), k.salt, k.iterations, k.size)
}

func addPassphraseKey(e *etree.Element, passphrase []byte) ([]byte, error) {
	k := FileKey{salt: randomBytes(16), iterations: iterations, size: fileKeySize, prf: sha256.New}
	method := addMethod(add(e, "xenc11:DerivedKey"), "xenc11:KeyDerivationMethod", nsPKCS5+"pbkdf2")
	parameters := add(method, "pkcs5:PBKDF2-params")
	parameters.CreateAttr("xmlns:pkcs5", nsPKCS5)
	parameters.CreateAttr("xmlns", "") // as in RFC 6030 figure 7
	setBase64(add(parameters, "Salt", "Specified"), k.salt)
	add(parameters, "IterationCount").SetText(strconv.Itoa(k.iterations))
	add(parameters, "KeyLength").SetText(strconv.Itoa(k.size))
	addMethod(parameters, "PRF", hmacSHA256)
	return k.FromPassphrase(passphrase)
}

func (d *decoder) rsaKey(e *etree.Element) FileKey {
	if algorithm := attribute(d.find(e, nsEnc, "EncryptionMethod"), "Algorithm"); algorithm != rsaOAEP {
		d.failf("the key transport %.80q is not rsa-oaep-mgf1p", algorithm)
	}
	return FileKey{Method: RSA, Recipient: d.recipient(d.find(e, nsDSig, "KeyInfo")), encrypted: d.base64(d.find(e, nsEnc, "CipherData", "CipherValue"))}
}

// FromRSA returns the key of the method [RSA].
func (k FileKey) FromRSA(key crypto.Decrypter) ([]byte, error) {
	fileKey, err := key.Decrypt(rand.Reader, k.encrypted, &rsa.OAEPOptions{Hash: crypto.SHA1})
	if errors.Is(err, rsa.ErrDecryption) {
		return nil, ErrDecrypt
	}
	return fileKey, err
}

func addRSAKey(e *etree.Element, recipient *cert.Certificate) ([]byte, error) {
	parsed, _ := x509.ParsePKIXPublicKey(recipient.RawPublicKey())
	public, ok := parsed.(*rsa.PublicKey)
	if !ok || public.N.BitLen() < minRSABits {
		return nil, fmt.Errorf("the recipient's key must be of a DLMS security suite, or RSA with at least %d bits", minRSABits)
	}
	fileKey := randomBytes(fileKeySize)
	// This algorithm fixes SHA-1, whose collisions do not weaken OAEP.
	encrypted, err := rsa.EncryptOAEP(sha1.New(), rand.Reader, public, fileKey, nil)
	if err != nil {
		return nil, err
	}
	transport := add(e, "xenc:EncryptedKey")
	addMethod(transport, "xenc:EncryptionMethod", rsaOAEP)
	addCertificates(add(transport, "ds:KeyInfo"), recipient.Raw())
	setBase64(add(transport, "xenc:CipherData", "xenc:CipherValue"), encrypted)
	return fileKey, nil
}

// agreedKey reads a key agreement. XML Encryption 1.1 puts the derivation inside the
// AgreementMethod, but the schema of PSKC refuses it there. Both places are read.
func (d *decoder) agreedKey(e, derivation *etree.Element) FileKey {
	if derivation == nil {
		derivation = d.find(e, nsEnc11, "KeyDerivationMethod")
	}
	if attribute(derivation, "Algorithm") != concatKDF {
		d.failf("the key derivation of its key agreement is not ConcatKDF")
	}
	parameters := d.find(derivation, nsEnc11, "ConcatKDFParams")
	k := FileKey{
		Method:     KeyAgreement,
		Recipient:  d.recipient(d.find(e, nsEnc, "RecipientKeyInfo")),
		agreement:  attribute(e, "Algorithm"),
		digest:     attribute(d.find(parameters, nsDSig, "DigestMethod"), "Algorithm"),
		salt:       d.base64(d.find(e, nsEnc, "KA-Nonce")),
		originator: d.base64(d.find(d.find(e, nsEnc, "OriginatorKeyInfo"), nsDSig11, "DEREncodedKeyValue")),
	}
	for _, name := range []string{"AlgorithmID", "PartyUInfo", "PartyVInfo", "SuppPubInfo", "SuppPrivInfo"} {
		// The first byte counts the bits of padding (XML Encryption 1.1 section 5.4.1).
		value, err := hex.DecodeString(attribute(parameters, name))
		if err != nil || len(value) > 0 && value[0] != 0 {
			d.failf("the %s of ConcatKDF is not whole bytes in hex", name)
		} else if len(value) > 0 {
			k.otherInfo = append(k.otherInfo, value[1:]...)
		}
	}
	return k
}

// FromAgreement returns the key of the method [KeyAgreement].
func (k FileKey) FromAgreement(key *keys.PrivateKey) ([]byte, error) {
	originator, err := keys.ParsePublicKey(k.originator)
	if err != nil {
		return nil, fmt.Errorf("the sender's key for the key agreement is missing or invalid: %w", err)
	}
	if originator.Suite() != key.Suite() {
		return nil, ErrDecrypt
	}
	if a := algorithms[key.Suite()]; k.agreement != a.agreement || k.digest != a.digest {
		return nil, fmt.Errorf("the key agreement %.80q with the digest %.80q is not that of %v", k.agreement, k.digest, key.Suite())
	}
	return k.derive(key, originator)
}

// derive is the one-step KDF of NIST SP 800-56A. Each suite's hash is long enough for one round.
func (k FileKey) derive(own *keys.PrivateKey, peer *keys.PublicKey) ([]byte, error) {
	shared, err := own.Agree(peer, k.salt)
	if err != nil {
		return nil, err
	}
	defer clear(shared)
	h := algorithms[own.Suite()].newHash()
	if own.Suite() == keys.GOST {
		h = streebog.NewSecret256()
	}
	return sum(h, slices.Concat([]byte{0, 0, 0, 1}, shared, k.otherInfo))[:fileKeySize], nil
}

func addAgreedKey(e *etree.Element, recipient *cert.Certificate, public *keys.PublicKey) ([]byte, error) {
	ephemeral, err := keys.Generate(public.Suite())
	if err != nil {
		return nil, err
	}
	var k FileKey
	a := algorithms[public.Suite()]
	agreement := addMethod(e, "xenc:AgreementMethod", a.agreement)
	if public.Suite() == keys.GOST {
		k.salt = randomBytes(ukmSize)
		setBase64(add(agreement, "xenc:KA-Nonce"), k.salt)
	}
	originator := add(agreement, "xenc:OriginatorKeyInfo", "dsig11:DEREncodedKeyValue")
	originator.CreateAttr("xmlns:dsig11", nsDSig11)
	setBase64(originator, ephemeral.Public().Marshal())
	addCertificates(add(agreement, "xenc:RecipientKeyInfo"), recipient.Raw())

	method := addMethod(add(e, "xenc11:DerivedKey"), "xenc11:KeyDerivationMethod", concatKDF)
	parameters := add(method, "xenc11:ConcatKDFParams")
	addInfo := func(name string, value []byte) {
		parameters.CreateAttr(name, fmt.Sprintf("00%X", value))
		k.otherInfo = append(k.otherInfo, value...)
	}
	addInfo("AlgorithmID", []byte(aes256CBC))
	addInfo("PartyUInfo", ephemeral.Public().Point())
	addInfo("PartyVInfo", public.Point())
	addMethod(parameters, "ds:DigestMethod", a.digest)
	return k.derive(ephemeral, public)
}

// addFileKey fills the element EncryptionKey, and returns the new key.
func addFileKey(e *etree.Element, recipient *cert.Certificate, passphrase []byte) ([]byte, error) {
	if recipient == nil {
		return addPassphraseKey(e, passphrase)
	}
	public, err := recipient.PublicKey()
	if err != nil {
		return nil, fmt.Errorf("the recipient's key is unusable: %w", err)
	}
	if public.Suite() == 0 {
		return addRSAKey(e, recipient)
	}
	return addAgreedKey(e, recipient, public)
}
