package export

import (
	"bytes"
	"encoding/asn1"
	"os"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestALargeBundleIsWhole(t *testing.T) {
	pki := catest.New(t, keys.P256)
	c := catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign")).Certificate
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	count := 2*maxInMemory/len(c.Raw()) + 7
	var bundle bytes.Buffer
	storetest.Must(t, Write(&bundle, FormatPKCS7, func(visit func(*cert.Certificate) error) error {
		for range count {
			storetest.Must(t, visit(c))
		}
		return nil
	}))

	var parsed struct {
		Type    asn1.ObjectIdentifier
		Content struct {
			Version      int
			Digests      asn1.RawValue
			Data         asn1.RawValue
			Certificates asn1.RawValue
			Signers      asn1.RawValue
		} `asn1:"explicit,tag:0"`
	}
	rest, err := asn1.Unmarshal(bundle.Bytes(), &parsed)
	if err != nil || len(rest) > 0 || !bytes.Equal(parsed.Content.Certificates.Bytes, bytes.Repeat(c.Raw(), count)) {
		t.Errorf("the bundle does not hold the %d certificates: %v", count, err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("%s was left behind", left[0].Name())
	}
}
