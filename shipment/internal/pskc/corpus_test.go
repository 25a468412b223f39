package pskc

import (
	"bytes"
	"errors"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestPublishedSamples(t *testing.T) {
	const (
		otp     = "3132333435363738393031323334353637383930"
		counted = "000102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F"
	)
	for _, c := range []struct {
		file, key, passphrase, secret string
		packages                      int
	}{
		{"rfc6030-figure2.xml", "", "", "31323334", 1},
		{"rfc6030-figure3.xml", "", "", otp, 1},
		{"rfc6030-figure10.xml", "", "", otp, 4},
		{"rfc6030-figure6.xml", "12345678901234567890123456789012", "", otp, 1},
		{"rfc6030-figure7.xml", "", "qwerty", otp, 1},
		{"aes256-cbc.xml", "1234567890123456789012345678901234567890123456789012345678901234", "", otp, 1},
		{"kw-aes128.xml", counted[:32], "", "00112233445566778899AABBCCDDEEFF", 1},
		{"kw-aes256.xml", counted, "", "00112233445566778899AABBCCDDEEFF0001020304050607", 1},
	} {
		t.Run(c.file, func(t *testing.T) {
			var secrets []Secret
			container, err := Read(t.Context(), bytes.NewReader(testenv.ReadFile(t, testenv.Corpus(t, "pskc", c.file))), nil, func(p *Package) error {
				secrets = append(secrets, p.Secret)
				return nil
			})
			if err != nil || len(secrets) != c.packages {
				t.Fatalf("%d packages, %v", len(secrets), err)
			}
			key := testenv.Hex(t, c.key)
			if c.passphrase != "" {
				key, _ = container.FileKey.FromPassphrase([]byte(c.passphrase))
			}
			for _, s := range secrets {
				got, err := open(container, key, s)
				if err != nil || !bytes.Equal(got, testenv.Hex(t, c.secret)) {
					t.Errorf("%X, %v", got, err)
				}
				s.Value[0] ^= 1
				if _, err := open(container, key, s); s.Encrypted() && !errors.Is(err, ErrDecrypt) {
					t.Errorf("an altered secret: %v", err)
				}
			}
		})
	}
}

func open(c *Container, key []byte, s Secret) ([]byte, error) {
	if !s.Encrypted() {
		return s.Value, nil
	}
	d, err := c.Decrypter(key)
	if err != nil {
		return nil, err
	}
	return d.Decrypt(s)
}
