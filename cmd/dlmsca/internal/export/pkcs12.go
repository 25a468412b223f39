package export

import (
	"crypto/x509"
	"errors"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
)

// iterations is what OWASP asks of PBKDF2 with SHA-256.
const iterations = 600_000

// PKCS12 returns a key with its certificate and those above it, under AES-256
// and PBKDF2. The file is encrypted even if the password is empty, because more
// programs can read that than an unencrypted one.
func PKCS12(key *keys.PrivateKey, chain []*cert.Certificate, password []byte) ([]byte, error) {
	if key.Suite() == keys.GOST {
		return nil, hint.With(errors.New("PKCS#12 is written for P-256 and P-384 keys, not for GOST"), "use --format pem, beside the key's own file")
	}
	pkcs8, err := key.Marshal()
	if err != nil {
		return nil, err
	}
	defer clear(pkcs8)
	private, err := x509.ParsePKCS8PrivateKey(pkcs8)
	if err != nil {
		return nil, err
	}
	// The encoder reads only Raw, and crypto/x509 cannot parse all that we issue.
	raw := make([]*x509.Certificate, len(chain))
	for i, c := range chain {
		raw[i] = &x509.Certificate{Raw: c.Raw()}
	}
	return pkcs12.Modern2023.WithIterations(iterations).Encode(private, raw[0], raw[1:], string(password))
}
