package keys_test

import (
	"bytes"
	"encoding/pem"
	"errors"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func passphrase(s string) func() ([]byte, error) {
	return func() ([]byte, error) { return []byte(s), nil }
}

func TestOpenSSLAndGnuTLSOpenOurKeys(t *testing.T) {
	t.Parallel()
	openssl, certtool := testenv.OpenSSL(t), testenv.NewTool(t, "certtool")
	for _, suite := range suites {
		for _, secret := range []string{"", "пароль 1"} {
			key := generate(t, suite)
			file, err := key.PEM([]byte(secret))
			if err != nil || bytes.Contains(file, []byte("ENCRYPTED")) != (secret != "") {
				t.Fatalf("%v: %v\n%s", suite, err, file)
			}
			path := openssl.Write("key.pem", file)
			for tool, out := range map[string][]byte{
				"OpenSSL": openssl.Run("pkey", "-in", path, "-passin", "pass:"+secret, "-pubout"),
				"GnuTLS":  certtool.Run("--pubkey-info", "--no-text", "--load-privkey", path, "--password", secret),
			} {
				block, _ := pem.Decode(out)
				if public, err := keys.ParsePublicKey(block.Bytes); err != nil || !public.Equal(key.Public()) {
					t.Errorf("%v: %s derives another public key: %v", suite, tool, err)
				}
			}
		}
	}
}

func TestWeOpenOpenSSLsKeys(t *testing.T) {
	t.Parallel()
	openssl := testenv.OpenSSL(t)
	const p256, pass = "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256", " -pass pass:secret"
	openssl.Run(strings.Fields(p256 + " -out ec.pem")...)
	for command, refusal := range map[string]string{
		p256:                                         "",
		p256 + " -aes128" + pass:                     "",
		p256 + " -des3" + pass:                       "",
		"ecparam -genkey -name P-384":                "",
		"ec -in ec.pem -outform DER":                 "",
		"ec -in ec.pem -aes256 -passout pass:secret": "",
		"pkcs8 -topk8 -in ec.pem -v2prf hmacWithSHA1 -passout pass:secret":     "",
		"pkcs8 -topk8 -in ec.pem -v2prf hmacWithSHA512 -passout pass:secret":   "",
		"genpkey -algorithm gost2012_256 -pkeyopt paramset:TCB -aes256" + pass: "",
		"genpkey -algorithm gost2012_256 -pkeyopt paramset:A":                  "",

		"pkcs8 -topk8 -in ec.pem -v2prf hmacWithMD5 -passout pass:secret": "neither SHA-1 nor SHA-2",
		"pkcs8 -topk8 -in ec.pem -scrypt -passout pass:secret":            "not PBKDF2",
		"pkcs8 -topk8 -in ec.pem -v1 PBE-SHA1-3DES -passout pass:secret":  "not PBES2",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-521":          "P-521 is not supported",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:secp256k1":      "secp256k1 is not supported",
		"genpkey -algorithm ed25519":                                      "Ed25519 is not supported",
		"genrsa 1024":                                                     "RSA is not supported",
		"genrsa -traditional 1024":                                        "RSA is not supported",
		"genpkey -algorithm gost2001 -pkeyopt paramset:A":                 "34.10-2001",
	} {
		file := openssl.Run(strings.Fields(command)...)
		key, err := keys.DecodePrivateKey(file, passphrase("secret"))
		if refusal != "" {
			testenv.WantError(t, err, refusal)
			continue
		}
		if err != nil {
			t.Errorf("%s: %v", command, err)
			continue
		}
		want, err := keys.ParsePublicKey(openssl.Run("pkey", "-in", openssl.Write("key", file), "-passin", "pass:secret", "-pubout", "-outform", "DER"))
		if err != nil || !want.Equal(key.Public()) {
			t.Errorf("%s: another public key: %v", command, err)
		}
	}
}

// GnuTLS leaves out the NULL parameters of the PBKDF2 hash.
func TestWeOpenGnuTLSsEncryptedKeys(t *testing.T) {
	t.Parallel()
	certtool := testenv.NewTool(t, "certtool")
	for _, kind := range []string{"ecdsa", "gost12-256"} {
		file := certtool.Run("--generate-privkey", "--key-type", kind, "--pkcs8", "--password", "secret")
		key, err := keys.DecodePrivateKey(file, passphrase("secret"))
		if err != nil {
			t.Fatalf("%s: %v", kind, err)
		}
		block, _ := pem.Decode(certtool.Run("--pubkey-info", "--no-text", "--load-privkey", certtool.Write("key.pem", file), "--password", "secret"))
		if want, err := keys.ParsePublicKey(block.Bytes); err != nil || !want.Equal(key.Public()) {
			t.Errorf("%s: another public key: %v", kind, err)
		}
	}
}

func TestOpenSSLsRSAAndP521SignaturesVerify(t *testing.T) {
	t.Parallel()
	openssl := testenv.OpenSSL(t)
	openssl.Write("message", []byte("hello"))
	for _, c := range []struct{ key, sign, algorithm string }{
		{"-algorithm RSA", "-sha384", "300D 0609 2A864886F70D01010C 0500"},
		{"-algorithm RSA", "-sha256 -sigopt rsa_padding_mode:pss", "301E 0609 2A864886F70D01010A 3011 A00F 300D 0609 608648016503040201 0500"},
		{"-algorithm EC -pkeyopt ec_paramgen_curve:P-521", "-sha512", "300A 0608 2A8648CE3D040304"},
	} {
		openssl.Run(strings.Fields("genpkey -out key.pem " + c.key)...)
		key, err := keys.ParsePublicKey(openssl.Run("pkey", "-in", "key.pem", "-pubout", "-outform", "DER"))
		algorithm, errAlgorithm := keys.ParseAlgorithm(testenv.Hex(t, c.algorithm))
		if err != nil || errAlgorithm != nil || key.Suite() != 0 {
			t.Fatal(c.key, err, errAlgorithm)
		}
		signature := openssl.Run(strings.Fields("dgst -sign key.pem " + c.sign + " message")...)
		if err := key.Verify(algorithm, []byte("hello"), signature); err != nil {
			t.Errorf("%v: %v", algorithm, err)
		}
		if err := key.Verify(algorithm, []byte("hullo"), signature); !errors.Is(err, keys.ErrSignature) {
			t.Errorf("%v on another message: %v", algorithm, err)
		}
	}
}

func TestPassphrases(t *testing.T) {
	t.Parallel()
	key := generate(t, keys.GOST)
	file, _ := key.PEM([]byte("right"))
	if _, err := keys.DecodePrivateKey(file, passphrase("wrong")); !errors.Is(err, keys.ErrPassphrase) {
		t.Errorf("wrong passphrase: %v", err)
	}
	if _, err := keys.DecodePrivateKey(file, nil); !errors.Is(err, keys.ErrEncrypted) {
		t.Errorf("no passphrase: %v", err)
	}
	if opened, err := keys.DecodePrivateKey(file, passphrase("right")); err != nil || !opened.Public().Equal(key.Public()) {
		t.Errorf("right passphrase: %v", err)
	}

	// The count of 600,000 iterations is made negative.
	block, _ := pem.Decode(file)
	negative := bytes.Replace(block.Bytes, []byte{2, 3, 0x09, 0x27, 0xC0}, []byte{2, 3, 0xFF, 0x27, 0xC0}, 1)
	_, err := keys.DecodePrivateKey(negative, passphrase("right"))
	testenv.WantError(t, err, "malformed private key")
}

func FuzzDecodePrivateKey(f *testing.F) {
	for _, suite := range suites {
		plain, _ := generate(f, suite).Marshal()
		f.Add(plain)
	}
	// An encrypted key of 2 iterations, so that the fuzzer gets past the KDF.
	f.Add(testenv.Hex(f, `306A 3056 0609 2A864886F70D01050D 3049 3028 0609 2A864886F70D01050C 301B 0408 0102030405060708
		020102 300C 0608 2A864886F70D0209 0500 301D 0609 60864801650304012A 0410 000102030405060708090A0B0C0D0E0F
		0410 000102030405060708090A0B0C0D0E0F`))
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := keys.DecodePrivateKey(data, passphrase("x"))
		if err != nil {
			return
		}
		signature, err := key.SignRaw(data)
		if err != nil || key.Public().VerifyRaw(data, signature) != nil {
			t.Errorf("a key that was accepted does not work: %v", err)
		}
	})
}
