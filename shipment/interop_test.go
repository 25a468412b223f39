package shipment

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func find(t *testing.T, file []byte, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindSubmatch(file)
	if match == nil {
		t.Fatalf("the file has no %s", pattern)
	}
	return string(match[1])
}

func findBase64(t *testing.T, file []byte, tag string) []byte {
	t.Helper()
	value, err := base64.StdEncoding.DecodeString(find(t, file, "<"+tag+"(?: [^>]*)?>([^<]*)"))
	must(t, err)
	return value
}

// wantValidPSKC looks for OK, because pskctool exits with 0 after FAIL too.
func wantValidPSKC(t *testing.T, file []byte) {
	t.Helper()
	tool := testenv.NewTool(t, "pskctool")
	if out := tool.Run("--validate", tool.Write("lot.xml", file)); strings.TrimSpace(string(out)) != "OK" {
		t.Errorf("pskctool: %s", out)
	}
}

func wantXMLSecVerifies(t *testing.T, file []byte, root *cert.Certificate) {
	t.Helper()
	tool := testenv.NewTool(t, "xmlsec1")
	anchor := tool.Write("root.pem", root.PEM())
	tool.Run("--verify", "--trusted-pem", anchor, tool.Write("lot.xml", file))
	altered := bytes.Replace(file, []byte("Zürich"), []byte("Bern"), 1)
	if _, err := tool.Try("--verify", "--trusted-pem", anchor, tool.Write("altered.xml", altered)); err == nil {
		t.Error("xmlsec1 accepts an altered file")
	}
}

// wantPSKC2CSVDecrypts checks the secrets of meter 2.
func wantPSKC2CSVDecrypts(t *testing.T, file []byte, flag, secret string) {
	t.Helper()
	tool := testenv.NewTool(t, "pskc2csv")
	out := tool.Run(flag, secret, "--columns", "id,serial,secret", tool.Write("lot.xml", file))
	s := secretsOf(2)
	for name, value := range map[string][]byte{"guek": s.GUEK, "kek": s.KEK, "password": s.Password} {
		if want := fmt.Sprintf("%[1]v-%s,%[1]v,%[3]x", catest.Title(2), name, value); !bytes.Contains(out, []byte(want)) {
			t.Errorf("pskc2csv: no %s in\n%s", want, out)
		}
	}
}

// agreeWithOpenSSL derives the file's key as docs/shipment.md describes it.
func agreeWithOpenSSL(t *testing.T, file []byte, key *keys.PrivateKey) []byte {
	t.Helper()
	openssl := testenv.OpenSSL(t)
	private, err := key.PEM(nil)
	must(t, err)
	args := []string{
		"pkeyutl", "-derive", "-inkey", openssl.Write("key.pem", private),
		"-peerform", "DER", "-peerkey", openssl.Write("peer.der", findBase64(t, file, "dsig11:DEREncodedKeyValue")),
	}
	if key.Suite() == keys.GOST {
		args = append(args, "-pkeyopt", fmt.Sprintf("ukmhex:%X", findBase64(t, file, "xenc:KA-Nonce")), "-pkeyopt", "vko:256")
	}
	message := append([]byte{0, 0, 0, 1}, openssl.Run(args...)...)
	for _, name := range []string{"AlgorithmID", "PartyUInfo", "PartyVInfo"} {
		message = append(message, testenv.Hex(t, find(t, file, name+`="00(\w*)"`))...)
	}
	digest := map[keys.Suite]string{keys.P256: "-sha256", keys.P384: "-sha384", keys.GOST: "-md_gost12_256"}[key.Suite()]
	return openssl.Run("dgst", digest, "-binary", openssl.Write("message", message))[:32]
}

func wantOpenSSLVerifiesGOST(t *testing.T, file []byte, signer *keys.PrivateKey) {
	t.Helper()
	openssl := testenv.OpenSSL(t)
	// These two changes make this element canonical.
	info := `<ds:SignedInfo xmlns:ds="http://www.w3.org/2000/09/xmldsig#">` + find(t, file, `<ds:SignedInfo>(.*</ds:SignedInfo>)`)
	info = regexp.MustCompile(`<(ds:\w+)( [^>]*)/>`).ReplaceAllString(info, "<$1$2></$1>")
	openssl.Run("dgst", "-md_gost12_256", "-keyform", "DER", "-verify", openssl.Write("public.der", signer.Public().Marshal()),
		"-signature", openssl.Write("signature", findBase64(t, file, "ds:SignatureValue")), openssl.Write("info", []byte(info)))
}

func TestEverySuiteIsReadByUsAndByOthers(t *testing.T) {
	t.Parallel()
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		t.Run(suite.String(), func(t *testing.T) {
			t.Parallel()
			factory := newFactory(t, suite, 2)
			operator := newOperator(t, suite)
			file := export(t, factory.exportOptions(operator.cert))
			result := mustImport(t, file, operator.importOptions(factory))
			recorded, err := operator.pki.Count(t.Context(), ca.Query{Lot: testLot, CA: "manufacturer-mmm-sub"})
			if err != nil || recorded != 4 || result.Lot != testLot || !reflect.DeepEqual(operator.secrets(t, 2), secretsOf(2)) {
				t.Errorf("%d certificates of the lot %q, or wrong keys: %v", recorded, result.Lot, err)
			}

			wantValidPSKC(t, file)
			wantPSKC2CSVDecrypts(t, file, "--secret", fmt.Sprintf("%x", agreeWithOpenSSL(t, file, operator.key)))
			if suite == keys.GOST {
				wantOpenSSLVerifiesGOST(t, file, factory.key)
			} else {
				wantXMLSecVerifies(t, file, factory.cas[1])
			}
		})
	}
}

func TestPassphraseAndRSAAreReadByUsAndByOthers(t *testing.T) {
	t.Parallel()
	factory := newFactory(t, keys.P256, 2)
	operator := newOperator(t, keys.P256)

	t.Run("passphrase", func(t *testing.T) {
		out := factory.exportOptions(nil)
		out.Passphrase = []byte("Zähler und Schlüssel")
		file := export(t, out)
		in := operator.importOptions(factory)
		_, err := Import(t.Context(), bytes.NewReader(file), in)
		testenv.WantError(t, err, "under a passphrase")
		in.Passphrase = []byte("wrong")
		_, err = Import(t.Context(), bytes.NewReader(file), in)
		testenv.WantError(t, err, "wrong passphrase")
		in.Passphrase = out.Passphrase
		if mustImport(t, file, in); !reflect.DeepEqual(operator.secrets(t, 2), secretsOf(2)) {
			t.Error("wrong keys")
		}
		wantValidPSKC(t, file)
		wantXMLSecVerifies(t, file, factory.cas[1])
		wantPSKC2CSVDecrypts(t, file, "--password", string(out.Passphrase))
	})

	t.Run("RSA", func(t *testing.T) {
		openssl := testenv.OpenSSL(t)
		openssl.Run("req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=Head-end", "-keyout", "rsa.key", "-out", "rsa.pem")
		recipient, err := cert.Decode(openssl.Read("rsa.pem"))
		must(t, err)
		file := export(t, factory.exportOptions(recipient[0]))
		in := operator.importOptions(factory)
		in.RSAKey, err = keys.DecodeRSAPrivateKey(openssl.Read("rsa.key"), nil)
		must(t, err)
		if r := mustImport(t, file, in); r.Protection != RSA || r.Keys.Outdated > 0 || !reflect.DeepEqual(operator.secrets(t, 2), secretsOf(2)) {
			t.Errorf("%s: %+v", r.Protection, r.Keys)
		}
		wantValidPSKC(t, file)
		fileKey := openssl.Run("pkeyutl", "-decrypt", "-inkey", "rsa.key", "-pkeyopt", "rsa_padding_mode:oaep", "-in", openssl.Write("key.bin", findBase64(t, file, "xenc:CipherValue")))
		wantPSKC2CSVDecrypts(t, file, "--secret", fmt.Sprintf("%x", fileKey))
	})

	t.Run("signed by xmlsec1", func(t *testing.T) {
		// Another vendor's file is indented, and has its own prefixes.
		tool := testenv.NewTool(t, "xmlsec1")
		template := string(export(t, factory.exportOptions(operator.cert)))
		template = regexp.MustCompile(`<ds:KeyInfo>.*?</ds:KeyInfo>`).ReplaceAllString(template, "")
		template = regexp.MustCompile(`<(/?)([A-Z]\w+)`).ReplaceAllString(template, "<${1}p:$2")
		template = strings.NewReplacer("p:Shipment", "Shipment", `xmlns="urn:ietf`, `xmlns:p="urn:ietf`, "><", ">\n\t<!-- c --><").Replace(template)
		template = regexp.MustCompile(`(<ds:(Digest|Signature)Value>)[^<]*`).ReplaceAllString(template, "$1")
		private, err := factory.key.PEM(nil)
		must(t, err)
		file := tool.Run("--sign", "--privkey-pem", tool.Write("key.pem", private), tool.Write("template.xml", []byte(template)))
		if r := mustImport(t, file, operator.importOptions(factory)); len(r.Meters) != 2 || r.Keys.Outdated > 0 {
			t.Errorf("%+v", r.Keys)
		}
	})
}
