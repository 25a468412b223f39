package input

import (
	"bytes"
	"slices"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// pkcs12PBE begins the element of each OID 1.2.840.113549.1.12.1.N, which names
// a cipher of PKCS#12 (RFC 7292 appendix C).
var pkcs12PBE = []byte{tagOID, 10, 0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 0x01, 0x0C, 0x01}

// errPKCS12 returns [ErrPKCS12] with a hint that works for the file's ciphers.
func errPKCS12(file []byte) error {
	uses := func(cipher byte) bool { return bytes.Contains(file, slices.Concat(pkcs12PBE, []byte{cipher})) }
	const cryptoPro = 80
	rc4AndRC2 := []byte{1, 2, 5, 6}
	switch {
	case uses(cryptoPro):
		return hint.Suggest(ErrPKCS12, hint.InputCryptoProPKCS12)
	case slices.ContainsFunc(rc4AndRC2, uses):
		return hint.With(ErrPKCS12, "openssl pkcs12 -legacy -in FILE.p12 -out FILE.pem (it uses RC2 or RC4; before OpenSSL 3, leave out -legacy)")
	}
	return ErrPKCS12
}
