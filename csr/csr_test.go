package csr_test

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

var title = systitle.Title{0x4D, 0x4D, 0x4D, 0, 0, 0xBC, 0x61, 0x4E}

func Example() {
	key, _ := keys.Generate(keys.P256)
	title, _ := systitle.Parse("4D4D4D0000BC614E")
	made, _ := csr.New(key, title)

	request, _ := csr.Decode(made.PEM())
	fmt.Println(request.Subject(), request.CheckSignature())
	// Output: CN=4D4D4D0000BC614E <nil>
}

func newRequest(t testing.TB, suite keys.Suite) (*csr.Request, *keys.PrivateKey) {
	key, _ := keys.Generate(suite)
	request, err := csr.New(key, title)
	if err != nil {
		t.Fatal(err)
	}
	return request, key
}

func TestOpenSSLVerifiesOurCSRs(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		request, _ := newRequest(t, suite)
		// OpenSSL 3.0 exits with 0 either way, so read its verdict.
		out := openssl.RunBoth("req", "-in", openssl.Write("r.csr", request.PEM()), "-verify", "-noout", "-subject")
		if !strings.Contains(out, "verify OK") || !strings.Contains(out, title.String()) {
			t.Errorf("%v: %s", suite, out)
		}
	}
}

func TestCorpusCSRsVerify(t *testing.T) {
	for _, pattern := range []string{"gurux/*.csr.*", "gost/rfc9215/*.csr.pem", "smki/*.csr.der"} {
		for _, file := range testenv.CorpusFiles(t, pattern) {
			name := filepath.Base(file)
			request, err := csr.Decode(testenv.ReadFile(t, file))
			if err != nil {
				t.Errorf("%s: %v", name, err)
				continue
			}
			if err := request.CheckSignature(); strings.Contains(name, "wrong-curve") {
				testenv.WantError(t, err, "wrong curve OID")
			} else if err != nil {
				t.Errorf("%s: %v", name, err)
			}
			if strings.Contains(name, "negative") && !request.Has(csr.UnsignedSignature) ||
				strings.Contains(name, "valid") && request.Has(csr.UnsignedSignature) {
				t.Errorf("%s: the signature's form is misjudged", name)
			}
		}
	}
}

func TestACSRWithoutAttributes(t *testing.T) {
	request, key := newRequest(t, keys.P256)
	info := der.Sequence([]byte{2, 1, 0}, request.Subject().Raw(), request.RawPublicKey())
	signature, _ := key.Sign(info)
	bare, err := csr.Parse(der.Signed{TBS: info, Algorithm: request.Algorithm().Marshal(), Signature: signature}.Marshal())
	if err != nil || bare.CheckSignature() != nil || !bare.Has(csr.NoAttributes) || request.Has(csr.NoAttributes) {
		t.Errorf("not accepted as such: %v", err)
	}
}

func TestAChangedSystemTitleFailsProofOfPossession(t *testing.T) {
	request, _ := newRequest(t, keys.GOST)
	forged, err := csr.Parse(bytes.Replace(request.Raw(), []byte("BC614E"), []byte("BC614F"), 1))
	if err != nil {
		t.Fatal(err)
	}
	if err := forged.CheckSignature(); !errors.Is(err, keys.ErrSignature) {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		request, _ := newRequest(f, suite)
		f.Add(request.Raw())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		request, err := csr.Decode(data)
		if err != nil || request.CheckSignature() != nil {
			return
		}
		if got, err := request.Title(); err != nil || got != title {
			t.Errorf("a changed request verifies: %v, %v", got, err)
		}
	})
}
