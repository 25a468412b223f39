package cert_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func sample(t *testing.T, name string) *cert.Certificate {
	t.Helper()
	certificates, err := cert.Decode(testenv.ReadFile(t, "../testdata/certs/"+name+".pem"))
	if err != nil {
		t.Fatal(err)
	}
	return certificates[0]
}

func TestX509VerifiesAConvertedCertificate(t *testing.T) {
	for _, suite := range []string{"p256", "p384"} {
		ours := sample(t, suite+"/datasign")
		leaf, err := ours.X509()
		if err != nil {
			t.Fatal(err)
		}
		issuer, err := sample(t, suite+"/sub-ca").X509()
		if err != nil {
			t.Fatal(err)
		}
		if err := leaf.CheckSignatureFrom(issuer); err != nil {
			t.Errorf("%s: %v", suite, err)
		}
		back, err := cert.FromX509(leaf)
		if err != nil || !bytes.Equal(back.Raw(), ours.Raw()) {
			t.Errorf("%s: the certificate changed on the way back (%v)", suite, err)
		}
	}
}

func TestX509RefusesGOST(t *testing.T) {
	gost := sample(t, "gost/datasign")
	gostKeyOnly := selfSigned(t, func(d *cert.Draft) { d.PublicKey = gost.RawPublicKey() })
	for want, c := range map[string]*cert.Certificate{
		"GOST R 34.10-2012 with Streebog-256 is not supported by crypto/x509": gost,
		"a GOST paramSetB key is not supported by crypto/x509":                gostKeyOnly,
	} {
		_, err := c.X509()
		testenv.WantError(t, err, want)
		if !errors.Is(err, keys.ErrUnsupported) {
			t.Errorf("%v does not match keys.ErrUnsupported", err)
		}
	}
}

func TestFromX509ReadsGOST(t *testing.T) {
	theirs, err := x509.ParseCertificate(sample(t, "gost/datasign").Raw())
	if err != nil {
		t.Fatal(err)
	}
	c, err := cert.FromX509(theirs)
	if err != nil {
		t.Fatal(err)
	}
	issuerKey, err := sample(t, "gost/sub-ca").PublicKey()
	if err != nil {
		t.Fatal(err)
	}
	if err := c.CheckSignature(issuerKey); err != nil {
		t.Error(err)
	}
}

func TestX509ConversionRefusals(t *testing.T) {
	for _, unparsed := range []*x509.Certificate{nil, {IsCA: true}} {
		_, err := cert.FromX509(unparsed)
		testenv.WantError(t, err, "has no Raw bytes")
	}

	unsigned, err := cert.ParseTBS(sample(t, "p256/datasign").RawTBS())
	if err != nil {
		t.Fatal(err)
	}
	_, err = unsigned.X509()
	testenv.WantError(t, err, "not signed yet")

	negative := selfSigned(t, func(d *cert.Draft) { d.Serial = cert.SerialFromBytes([]byte{0xFF}) })
	_, err = negative.X509()
	testenv.WantError(t, err, "crypto/x509 cannot read", "negative serial")
}
