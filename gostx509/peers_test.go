package gostx509

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func fromPEM(t *testing.T, text []byte) []byte {
	t.Helper()
	block, _ := pem.Decode(text)
	if block == nil {
		t.Fatalf("no PEM in %q", text)
	}
	return block.Bytes
}

func TestOpenSSLOnEveryParameterSet(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	for _, c := range []struct{ bits, set, want string }{
		{"256", "TCA", "paramSetA"}, {"256", "TCB", "paramSetB"}, {"256", "TCC", "paramSetC"}, {"256", "TCD", "paramSetD"},
		{"256", "A", "paramSetB"}, {"256", "B", "paramSetC"}, {"256", "C", "paramSetD"},
		{"256", "XA", "paramSetB"}, {"256", "XB", "paramSetD"}, {"256", "0", "256-bit test curve"},
		{"512", "A", "512-bit paramSetA"}, {"512", "B", "512-bit paramSetB"}, {"512", "C", "512-bit paramSetC"},
	} {
		message := []byte(rand.Text())
		openssl.Write("message", message)
		openssl.Run("genpkey", "-algorithm", "gost2012_"+c.bits, "-pkeyopt", "paramset:"+c.set, "-out", "key")
		sig := openssl.Run("dgst", "-md_gost12_"+c.bits, "-sign", "key", "message")
		key := must(ParsePublicKey(fromPEM(t, openssl.Run("pkey", "-in", "key", "-pubout"))))
		if key.String() != "GOST "+c.want || key.IsParamSetB() != (c.want == "paramSetB") {
			t.Errorf("%v is read as %s", c, key)
		}
		if !key.Verify(message, sig) || key.Verify(message[1:], sig) {
			t.Errorf("%v: wrong verdict on %x over %s by %x", c, sig, message, key.Bytes())
		}
		// What we write conforms, and names the same curve to OpenSSL.
		if d := must(ParsePublicKey(key.Marshal())).Departures(); len(d) > 0 && !slices.Equal(d, []Departure{TestCurve}) {
			t.Errorf("%v is written with departures %q", c, d)
		}
		openssl.Run("dgst", "-md_gost12_"+c.bits, "-keyform", "DER", "-verify", openssl.Write("public", key.Marshal()),
			"-signature", openssl.Write("sig", sig), "message")
	}
}

func TestSignAndAgreeWithOpenSSL(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	for range 12 {
		text := openssl.Run("genpkey", "-algorithm", "gost2012_256", "-pkeyopt", "paramset:TCB")
		theirs, ours := must(ParsePrivateKey(fromPEM(t, text))), must(GenerateKey())
		if !bytes.Equal(theirs.Marshal(), fromPEM(t, text)) {
			t.Errorf("we write %x, OpenSSL %x", theirs.Marshal(), fromPEM(t, text))
		}
		openssl.Write("theirs", text)
		openssl.Write("ours", ours.Marshal())
		openssl.Write("ours.pub", ours.Public().Marshal())

		message := []byte(rand.Text())
		openssl.Write("message", message)
		openssl.Write("sig", must(ours.Sign(message)))
		openssl.Run("dgst", "-md_gost12_256", "-keyform", "DER", "-verify", "ours.pub", "-signature", "sig", "message")
		if sig := openssl.Run("dgst", "-md_gost12_256", "-keyform", "DER", "-sign", "ours", "message"); !ours.Public().Verify(message, sig) {
			t.Errorf("%x over %s by %x does not verify", sig, message, ours.Marshal())
		}

		ukm := message[:8]
		want := openssl.Run("pkeyutl", "-derive", "-inkey", "theirs", "-peerform", "DER", "-peerkey", "ours.pub", "-pkeyopt", "ukmhex:"+hex.EncodeToString(ukm))
		if got := must(ours.VKO(theirs.Public(), ukm)); !bytes.Equal(got, want) {
			t.Errorf("VKO of %x and %x with %x is %x, want %x", ours.Marshal(), theirs.Marshal(), ukm, got, want)
		}
	}
}

func TestKeysOfGnuTLS(t *testing.T) {
	certtool := testenv.NewTool(t, "certtool")
	for _, name := range []string{"TC26-256-B", "CryptoPro-A"} {
		certtool.Run("--generate-privkey", "--key-type", "gost12-256", "--curve", name, "--no-text", "--outfile", "theirs")
		key := must(ParsePrivateKey(fromPEM(t, certtool.Read("theirs"))))
		certtool.Write("ours", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key.Marshal()}))
		for _, file := range []string{"theirs", "ours"} {
			public := must(ParsePublicKey(fromPEM(t, certtool.Run("--pubkey-info", "--no-text", "--load-privkey", file))))
			if !bytes.Equal(public.Marshal(), key.Public().Marshal()) {
				t.Errorf("%s, %s: GnuTLS derives %x, we %x", name, file, public.Bytes(), key.Public().Bytes())
			}
		}
	}
}

// split returns the signed part and the signature of a certificate, request or
// CRL, and the key of the first two.
func split(t *testing.T, file string) (tbs, sig, spki []byte) {
	der := cryptobyte.String(fromPEM(t, testenv.ReadFile(t, testenv.Corpus(t, "gost", file))))
	var signed, fields cryptobyte.String
	if !der.ReadASN1(&der, tag.SEQUENCE) || !der.ReadASN1Element(&signed, tag.SEQUENCE) ||
		!der.SkipASN1(tag.SEQUENCE) || !der.ReadASN1BitStringAsBytes(&sig) {
		t.Fatalf("%s is malformed", file)
	}
	tbs = signed
	signed.ReadASN1(&fields, tag.SEQUENCE)
	var field cryptobyte.String
	for kind := tag.Tag(0); fields.ReadAnyASN1Element(&field, &kind); {
		// The key is the one field that holds a SEQUENCE and a BIT STRING.
		if s := field; s.ReadASN1(&s, tag.SEQUENCE) && s.SkipASN1(tag.SEQUENCE) && s.PeekASN1Tag(tag.BIT_STRING) {
			spki = field
		}
	}
	return tbs, sig, spki
}

func TestCorpus(t *testing.T) {
	departures := map[string][]Departure{
		"rfc9215/d1-256-test.crt.pem":                           {TestCurve},
		"rfc9215/d2-256-A.crt.pem":                              nil,
		"rfc9215/d3-512-test.crt.pem":                           {TestCurve},
		"russian-ca/sub-2012-256-cryptopro-b-digest.pem":        nil,
		"russian-ca/sub-2012-256-tc26-256-a-digest.pem":         {DigestDiscouraged},
		"russian-ca/sub-2012-512-tc26-512-a-digest.pem":         {DigestDiscouraged},
		"russian-ca/sub-2012-256-cryptopro-a-digest-cipher.pem": {ExtraParameter, CryptoProName},
	}
	verified, refused := 0, 0
	for line := range strings.Lines(string(testenv.ReadFile(t, testenv.Corpus(t, "SOURCES.tsv")))) {
		// The last column reads "2012-256 CryptoPro-A; signed by FILE".
		columns := strings.Split(strings.TrimSpace(line), "\t")
		file, isGOST := strings.CutPrefix(columns[0], "gost/")
		if !isGOST {
			continue
		}
		kind, signer, _ := strings.Cut(columns[len(columns)-1], "; signed by ")
		tbs, sig, spki := split(t, file)
		key, err := ParsePublicKey(spki)
		if strings.HasPrefix(kind, "2001") {
			if refused++; !errors.Is(err, ErrLegacy) {
				t.Errorf("%s: %v, want a refusal as legacy", file, err)
			}
			continue
		}
		if err != nil && !strings.HasSuffix(file, ".crl.pem") {
			t.Fatalf("%s: %v", file, err)
		}
		if want, listed := departures[file]; listed && !slices.Equal(key.Departures(), want) {
			t.Errorf("%s: departures %q, want %q", file, key.Departures(), want)
		}
		if signer != "self" {
			_, _, spki = split(t, signer)
			key = must(ParsePublicKey(spki))
		}
		if verified++; !key.Verify(tbs, sig) || key.Verify(tbs[1:], sig) {
			t.Errorf("%s: wrong verdict on the signature", file)
		}
	}
	if files := testenv.CorpusFiles(t, "gost/*/*.pem"); verified+refused != len(files) {
		t.Errorf("%d files, but %d verified and %d refused", len(files), verified, refused)
	}
	t.Logf("%d verified, %d refused as legacy", verified, refused)
}
