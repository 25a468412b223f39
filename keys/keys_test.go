package keys_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

var suites = []keys.Suite{keys.P256, keys.P384, keys.GOST}

func generate(t testing.TB, suite keys.Suite) *keys.PrivateKey {
	t.Helper()
	key, err := keys.Generate(suite)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func Example() {
	key, _ := keys.Generate(keys.GOST)
	message := []byte("to be signed")
	signature, _ := key.Sign(message)
	fmt.Println(key.Public().Verify(keys.GOST.Algorithm(), message, signature))
	fmt.Println(key.Public().Verify(keys.GOST.Algorithm(), []byte("another"), signature))
	// Output:
	// <nil>
	// the signature does not verify
}

// RFC 6979 A.2.5: P-256, SHA-256, "sample".
func TestRawSignatureOfRFC6979(t *testing.T) {
	key, err := keys.NewPrivateKey(keys.P256, testenv.Hex(t, "C9AFA9D845BA75166B5C215767B1D6934E50C3DB36E89B127B8A622B120F6721"))
	if err != nil {
		t.Fatal(err)
	}
	point := testenv.Hex(t, `60FED4BA255A9D31C961EB74C6356D68C049B8923B61FA6CE669622E60F29FB6
		7903FE1008B8BC99A41AE9E95628BC64F2F1B20C2D7E9F5177A3C294D4462299`)
	if !bytes.Equal(key.Public().Point(), point) {
		t.Errorf("point = %X", key.Public().Point())
	}
	signature := testenv.Hex(t, `EFD48B2AACB6A8FD1140DD9CD45E81D69D2C877B56AAF991C34D0EA84EAF3716
		F7CB1C942D657C41D436C7A1B6E29F65F3E900DBB9AFF4064DC4AB2F843ACDA8`)
	if err := key.Public().VerifyRaw([]byte("sample"), signature); err != nil {
		t.Error(err)
	}
}

func TestRawSignaturesKeepTheirLength(t *testing.T) {
	for _, suite := range suites {
		key := generate(t, suite)
		// One P-256 signature in 128 has a leading zero to pad.
		for i := range map[keys.Suite]int{keys.P256: 600, keys.P384: 5, keys.GOST: 5}[suite] {
			message := []byte{byte(i)}
			signature, err := key.SignRaw(message)
			if err != nil || len(signature) != 2*suite.Size() {
				t.Fatalf("%v: %d bytes, %v", suite, len(signature), err)
			}
			if err := key.Public().VerifyRaw(message, signature); err != nil {
				t.Fatalf("%v: %v", suite, err)
			}
		}
		testenv.WantError(t, key.Public().VerifyRaw(nil, make([]byte, 63)), "63 bytes")
	}
}

func TestAKeyRefusesAnotherFamilysAlgorithm(t *testing.T) {
	key := generate(t, keys.P256)
	signature, _ := key.Sign(nil)
	err := key.Public().Verify(keys.GOST.Algorithm(), nil, signature)
	testenv.WantError(t, err, "a P-256 key cannot have signed with GOST")

	sha1, _ := keys.ParseAlgorithm(testenv.Hex(t, "3009 0607 2A8648CE3D0401"))
	if err := key.Public().Verify(sha1, nil, signature); !errors.Is(err, keys.ErrUnsupported) || !strings.Contains(err.Error(), "SHA1") {
		t.Errorf("SHA-1: %v", err)
	}
}

func TestPointForms(t *testing.T) {
	key := generate(t, keys.P256).Public()
	algorithm, point := key.Marshal()[2:23], key.Point()
	parse := func(first byte, rest []byte) (*keys.PublicKey, error) {
		return keys.ParsePublicKey(der.Sequence(algorithm, der.BitString(append([]byte{first}, rest...))))
	}
	compressed, err := parse(2|point[63]&1, point[:32])
	if err != nil || compressed.Fingerprint() != key.Fingerprint() {
		t.Errorf("a compressed point is another key: %v", err)
	}
	_, err = parse(6|point[63]&1, point)
	testenv.WantError(t, err, "hybrid")
	_, err = parse(4, generate(t, keys.P384).Public().Point())
	testenv.WantError(t, err, "a P-384 point but is labelled P-256")
	_, err = parse(4, point[:40])
	testenv.WantError(t, err, "41 bytes")
	off := slices.Clone(point)
	off[63] ^= 1
	_, err = parse(4, off)
	testenv.WantError(t, err, "not a point on the curve P-256")
}

func TestAgreeIsSymmetricWithinASuite(t *testing.T) {
	for i, suite := range suites {
		a, b := generate(t, suite), generate(t, suite)
		ab, err := a.Agree(b.Public(), nil)
		ba, _ := b.Agree(a.Public(), nil)
		if err != nil || len(ab) != suite.Size() || !bytes.Equal(ab, ba) {
			t.Errorf("%v: %X and %X, %v", suite, ab, ba, err)
		}
		_, err = a.Agree(generate(t, suites[(i+1)%3]).Public(), nil)
		testenv.WantError(t, err, "cannot agree")
	}
}

func TestPrintingShowsNoSecret(t *testing.T) {
	for _, suite := range suites {
		key := generate(t, suite)
		if got, want := fmt.Sprintf("%+v", key), key.Public().String()+" private key"; got != want {
			t.Errorf("printed %q", got)
		}
	}
}

func TestNothingSignsOutsideTheSuites(t *testing.T) {
	p521, _ := ecdsa.GenerateKey(elliptic.P521(), rand.Reader)
	_, err := keys.FromSigner(p521)
	testenv.WantError(t, err, "P-521", "not supported")
	_, err = keys.Generate(8)
	testenv.WantError(t, err, "suite 8 has no public keys")
}

func TestWhoCertifiesWhom(t *testing.T) {
	var got []string
	for _, issuer := range append(suites, 0) {
		for _, key := range append(suites, 0) {
			if issuer.Certifies(key) {
				got = append(got, fmt.Sprint(issuer, ">", key))
			}
		}
	}
	if want := []string{"P-256>P-256", "P-384>P-256", "P-384>P-384", "GOST>GOST"}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func FuzzParsePublicKey(f *testing.F) {
	for _, suite := range suites {
		f.Add(generate(f, suite).Public().Marshal())
	}
	f.Fuzz(func(t *testing.T, spki []byte) {
		key, err := keys.ParsePublicKey(spki)
		if err != nil {
			return
		}
		if again, err := keys.ParsePublicKey(key.Marshal()); err != nil || !again.Equal(key) {
			t.Errorf("the key's own encoding reads as another: %v", err)
		}
	})
}
