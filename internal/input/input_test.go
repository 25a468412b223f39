package input

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// The samples come from the standard library.
var (
	key      = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template = &x509.Certificate{Subject: pkix.Name{CommonName: "CA"}, KeyUsage: x509.KeyUsageCRLSign, SubjectKeyId: []byte{1}}

	certificate = must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	request     = must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: template.Subject}, key))
	privateKey  = must(x509.MarshalPKCS8PrivateKey(key))

	samples = []Object{
		{Kind: Certificate, DER: certificate},
		{Kind: Request, DER: request},
		{Kind: CRL, DER: must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{Number: big.NewInt(1), NextUpdate: time.Now()}, template, key))},
		{Kind: PrivateKey, DER: privateKey},
		{Kind: PrivateKey, DER: must(x509.MarshalECPrivateKey(key))},
		{Kind: PublicKey, DER: must(x509.MarshalPKIXPublicKey(key.Public()))},
	}
)

func toPEM(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "ANY LABEL", Bytes: der}))
}

var encodings = map[string]encoding.Encoding{
	"UTF-8":         unicode.UTF8,
	"UTF-8 mark":    unicode.UTF8BOM,
	"UTF-16LE":      unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	"UTF-16BE":      unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	"UTF-16LE mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	"UTF-32LE mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
}

// spellings returns the ways in which people save der.
func spellings(der []byte) map[string][]byte {
	p := toPEM(der)
	wrapped := append([]byte{0x09, 0x82, byte(len(der) >> 8), byte(len(der))}, der...)
	lines := func(ending string) string { return strings.ReplaceAll(p, "\n", ending) }
	all := map[string][]byte{
		"DER":                 der,
		"DER and line ending": append(bytes.Clone(der), "\r\n"...),
		"DER in A-XDR":        wrapped,
		"PEM in a code page":  []byte("Gr\xFC\xDFe\n" + p),
	}
	for name, text := range map[string]string{
		"PEM":             p,
		"CR LF":           lines("\r\n"),
		"CR":              lines("\r"),
		"one line":        lines(""),
		"spaces":          lines(" "),
		"indented":        "\tkey: |\n\t" + lines("\n\t\u00A0"),
		"mail":            "0 errors, see below\n> " + lines("\n> ") + "Regards",
		"JSON":            `{"csr":"` + strings.ReplaceAll(lines(`\r\n`), "/", `\/`) + `"}`,
		"base64":          base64.StdEncoding.EncodeToString(der) + "\n",
		"base64url":       base64.RawURLEncoding.EncodeToString(der),
		"base64 of PEM":   base64.StdEncoding.EncodeToString([]byte(p)),
		"hex":             hex.EncodeToString(der),
		"hex in A-XDR":    fmt.Sprintf("% X\r\n", wrapped),
		"hex with colons": strings.ReplaceAll(fmt.Sprintf("% x", der), " ", ":"),
		"hex as C":        "{" + strings.ReplaceAll(fmt.Sprintf("% #x", der), " ", ", ") + "};",
	} {
		for encName, enc := range encodings {
			all[name+", "+encName] = must(enc.NewEncoder().Bytes([]byte(text)))
		}
	}
	return all
}

func TestSpellings(t *testing.T) {
	for _, want := range samples {
		for name, data := range spellings(want.DER) {
			if got, err := One(data, want.Kind); err != nil || !bytes.Equal(got.DER, want.DER) {
				t.Errorf("%s as %s: %v", want.Kind, name, err)
			}
		}
	}
}

func TestBundle(t *testing.T) {
	first := "two certificates\n" + toPEM(certificate) + toPEM(privateKey)
	data := []byte(strings.ReplaceAll(first+toPEM(certificate), "\n", "\r"))
	got, err := All(data, Certificate)
	if err != nil || len(got) != 2 || got[0].Line != 2 || got[1].Line != 1+strings.Count(first, "\n") {
		t.Fatalf("got %v, %v", got, err)
	}
	if _, err := One(data, PrivateKey); err != nil {
		t.Error(err)
	}
	_, err = One(data, Certificate)
	testenv.WantError(t, err, "2 certificates, not one")
}

func TestRefusals(t *testing.T) {
	p := toPEM(request)
	huge := *template
	huge.SubjectKeyId = make([]byte, objectLimit)
	for _, c := range []struct{ data, want string }{
		{" \r\n", "the file is empty"},
		{"Dear Sir", "this is not a CSR in PEM"},
		{"\x89PNG\r\n\x1A\n\x00\x00", "this is not a CSR in PEM"},
		{toPEM(certificate), "this is a certificate, not a CSR"},
		{string(request[:100]), fmt.Sprintf("cut short: 100 of %d bytes", len(request))},
		{string(request) + "junk", "4 stray bytes follow the CSR"},
		{hex.EncodeToString(request)[1:], "odd number of digits"},
		{"\n" + p[:100], "line 2: the PEM block has no END line"},
		{p[:100] + p, "line 1: the PEM block has no END line"},
		{p[100:] + p, "has no BEGIN line"},
		{p[:50] + "!" + p[51:], "line 1: the PEM block is damaged"},
		{toPEM(nil), "line 1: the PEM block is damaged"},
		{strings.Repeat("\x30\x80", 1000), "this is not a CSR"},
		{string(must(x509.CreateCertificate(rand.Reader, &huge, &huge, key.Public(), key))), "the limit is 64 KiB"},
	} {
		_, err := One([]byte(c.data), Request)
		testenv.WantError(t, err, c.want)
	}
}

func TestErrorsNeverQuoteAKey(t *testing.T) {
	p := toPEM(privateKey)
	body := strings.Split(p, "\n")[2]
	for i := range p {
		for _, damage := range []string{"", "!", ":", "-"} {
			if _, err := Decode([]byte(p[:i] + damage + p[i+1:])); err != nil && strings.Contains(err.Error()+hint.Of(err), body[:8]) {
				t.Fatalf("%q quotes the key", err)
			}
		}
	}
}

func TestWhatOpenSSLWrites(t *testing.T) {
	o := testenv.NewTool(t, "openssl")
	o.Write("key.pem", o.Run("ecparam", "-name", "prime256v1", "-genkey"))
	o.Write("cert.pem", o.Run("req", "-x509", "-key", "key.pem", "-subj", "/CN=x"))
	o.Write("crl.der", samples[2].DER)
	for command, want := range map[string]string{
		"ecparam -name prime256v1 -genkey":                                           "[private key]",
		"ec -in key.pem -aes128 -passout pass:test":                                  "[private key]",
		"pkcs8 -topk8 -in key.pem -passout pass:test -outform DER":                   "[private key]",
		"genrsa -traditional 1024":                                                   "[private key]",
		"req -new -key key.pem -subj /CN=x -text -newhdr":                            "[CSR]",
		"x509 -in cert.pem -trustout -addtrust serverAuth":                           "[certificate]",
		"crl2pkcs7 -nocrl -certfile cert.pem -certfile cert.pem":                     "[certificate certificate]",
		"crl2pkcs7 -in crl.der -inform DER -certfile cert.pem -outform DER":          "[certificate CRL]",
		"cms -sign -in key.pem -signer cert.pem -inkey key.pem -stream -outform DER": "[certificate]",
		"crl2pkcs7 -nocrl": "holds no certificate",
		"pkcs12 -export -in cert.pem -inkey key.pem -passout pass:test": "this is a PKCS#12 file",
	} {
		objects, err := Decode(o.Run(strings.Fields(command)...))
		var kinds []Kind
		for _, object := range objects {
			kinds = append(kinds, object.Kind)
		}
		if got := fmt.Sprint(kinds, err); !strings.Contains(got, want) {
			t.Errorf("openssl %s: got %s, want %s", command, got, want)
		}
		if strings.Contains(command, "-aes128") && !strings.HasPrefix(objects[0].Headers["DEK-Info"], "AES-128-CBC,") {
			t.Errorf("headers are %q", objects[0].Headers)
		}
	}
}

func TestText(t *testing.T) {
	for name, enc := range encodings {
		for _, text := range []string{"pässword\r\nb\rc\n", strings.Repeat("long\n", 200)} {
			data := must(enc.NewEncoder().Bytes([]byte(text)))
			if got, err := Text(data); got != lineEndings.Replace(text) || err != nil {
				t.Errorf("%s: got %q, %v", name, got, err)
			}
			if got, err := io.ReadAll(NewTextReader(iotest.OneByteReader(bytes.NewReader(data)))); string(got) != text || err != nil {
				t.Errorf("%s, streamed: got %q, %v", name, got, err)
			}
		}
	}
	_, err := Text([]byte("a\r\np\xE4ss"))
	testenv.WantError(t, err, "line 2 is not UTF-8")
}

func TestBytes(t *testing.T) {
	want := []byte{0xC0, 0x01, 0x00, 0x7E}
	for _, data := range []string{"C0 01 00 7e\r\n", "c0-01-00-7E", `\xC0\x01\x00\x7E`, "\xFF\xFEC\x000\x000\x001\x000\x000\x007\x00E\x00", string(want)} {
		if got, err := Bytes([]byte(data)); !bytes.Equal(got, want) || err != nil {
			t.Errorf("%q: got %X, %v", data, got, err)
		}
	}
	for data, want := range map[string]string{"C0 0": "odd number", "C0\n0O": "line 2, column 2: not a hex digit", "\n": "empty"} {
		_, err := Bytes([]byte(data))
		testenv.WantError(t, err, want)
	}
}

func TestReadFile(t *testing.T) {
	dir := t.TempDir()
	_, err := ReadFile("-", rand.Reader, 1<<10)
	testenv.WantError(t, err, "standard input: the file is larger than the limit of 1 KiB")
	_, err = ReadFile("input.go", nil, 10)
	testenv.WantError(t, err, "input.go: the file is larger than the limit of 10 bytes")
	_, err = ReadFile(dir, nil, 10)
	testenv.WantError(t, err, dir+": this is a folder")
	if _, err = ReadFile(filepath.Join(dir, "none"), nil, 10); !errors.Is(err, fs.ErrNotExist) || !strings.HasPrefix(err.Error(), dir) {
		t.Errorf("missing file: %v", err)
	}
	if got, err := ReadFile("-", strings.NewReader("abc"), 3); string(got) != "abc" || err != nil {
		t.Errorf("at the limit: %q, %v", got, err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, sample := range samples {
		for name, data := range spellings(sample.DER) {
			if !strings.Contains(name, ", ") || strings.HasSuffix(name, "UTF-8") {
				f.Add(data)
			}
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = Text(data)
		_, _ = Bytes(data)
		objects, err := Decode(data)
		if (err == nil) == (len(objects) == 0) {
			t.Fatalf("%d objects and error %v", len(objects), err)
		}
		for _, o := range objects {
			if again, err := One([]byte(toPEM(o.DER)), o.Kind); o.Headers == nil && (err != nil || !bytes.Equal(again.DER, o.DER)) {
				t.Errorf("the %s does not read again: %v", o.Kind, err)
			}
		}
	})
}
