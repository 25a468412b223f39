package crl_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// agreesWithX509 compares our reading of a list with the standard library's.
func agreesWithX509(t *testing.T, name string, l *crl.List) {
	t.Helper()
	peer, err := x509.ParseRevocationList(l.Raw())
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	keyID, _ := l.Extensions().AuthorityKeyID()
	if !bytes.Equal(l.Issuer().Raw(), peer.RawIssuer) || !l.ThisUpdate().Equal(peer.ThisUpdate) || !l.NextUpdate().Equal(peer.NextUpdate) ||
		must(l.Number()).Cmp(peer.Number) != 0 || !bytes.Equal(keyID, peer.AuthorityKeyId) || l.Version() != 2 {
		t.Errorf("%s: the fields differ from crypto/x509's", name)
	}
	if !slices.EqualFunc(slices.Collect(l.Entries()), peer.RevokedCertificateEntries, func(e crl.Entry, p x509.RevocationListEntry) bool {
		return e.Serial == serial(p.SerialNumber.Text(16)) && e.Time.Equal(p.RevocationTime) &&
			int(e.Reason) == p.ReasonCode && len(e.Extensions()) == len(p.Extensions)
	}) {
		t.Errorf("%s: the entries differ from crypto/x509's", name)
	}
}

func TestX509ReadsOurs(t *testing.T) {
	key := must(keys.Generate(keys.P256))
	agreesWithX509(t, "samples", sign(key, draft(each(samples...))))
	agreesWithX509(t, "empty", sign(key, draft(nil)))
	agreesWithX509(t, "large", sign(key, draft(many(3000))))
}

func TestPKITSCRLs(t *testing.T) {
	for _, file := range testenv.CorpusFiles(t, "pkits/crls/*") {
		l, err := crl.Parse(testenv.ReadFile(t, file))
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		if _, err := l.Scope(); err != nil {
			t.Errorf("%s: %v", file, err)
		}
		agreesWithX509(t, file, l)
	}
}

func TestRFC9215CRLs(t *testing.T) {
	files := testenv.CorpusFiles(t, "gost/rfc9215/*.crl.pem")
	if len(files) != 3 {
		t.Fatalf("%d lists, want the 3 of appendix D", len(files))
	}
	for _, file := range files {
		signer := must(cert.Decode(testenv.ReadFile(t, strings.Replace(file, ".crl.", ".crt.", 1))))[0]
		l := must(crl.Decode(testenv.ReadFile(t, file)))[0]
		if err := l.CheckSignature(must(signer.PublicKey())); err != nil {
			t.Errorf("%s: %v", file, err)
		}
		altered := must(crl.Parse(bytes.Replace(l.Raw(), []byte("Example"), []byte("Altered"), 1)))
		if err := altered.CheckSignature(must(signer.PublicKey())); !errors.Is(err, keys.ErrSignature) {
			t.Errorf("%s after a change: %v", file, err)
		}
	}
}

func TestOpenSSLReadsOurs(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		key := must(keys.Generate(suite))
		openssl.Write("ca.key", must(key.PEM(nil)))
		openssl.Run("req", "-x509", "-new", "-key", "ca.key", "-subj", "/CN=Test CA", "-out", "ca.pem")
		d := draft(each(samples...))
		d.AuthorityKeyID = nil
		openssl.Write("ca.crl", sign(key, d).PEM())
		text := string(openssl.Run("crl", "-in", "ca.crl", "-CAfile", "ca.pem", "-verify", "-noout", "-text"))
		for _, want := range []string{"Serial Number: -80", "Jan  1 00:00:00 1950", "Jan  1 00:00:00 2050", "Certificate Hold", "Key Compromise", "May 31 12:00:00 2030"} {
			if !strings.Contains(text, want) {
				t.Errorf("%v: OpenSSL does not show %q in\n%s", suite, want, text)
			}
		}
	}
}
