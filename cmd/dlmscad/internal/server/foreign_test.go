package server_test

import (
	"io"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment"
	"github.com/dlmsca/dlmsca/vault"
)

func TestESTDoesNotHandOutAnotherCompanysRoot(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, catest.Init(t, keys.P256))
	before := s.Do("GET", "/.well-known/est/cacerts", "").Want(t, 200)
	cas, err := catest.New(t, keys.P256).Chain(t.Context(), "sub")
	servertest.Check(t, err)
	_, err = s.PKI.Trust(t.Context(), "acme", cas)
	servertest.Check(t, err)
	s.Do("GET", "/ca/acme.pem", "").Want(t, 200)
	if after := s.Do("GET", "/.well-known/est/cacerts", ""); after.Body != before.Body {
		t.Error("cacerts has changed")
	}
}

func TestAShipmentTakesItsCertificatesFromTheServer(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, catest.Init(t, keys.P256))
	v, err := vault.Create(t.Context(), filepath.Join(t.TempDir(), "keys.vault"), vault.Protection{Secret: []byte("vault")})
	servertest.Check(t, err)
	defer v.Close()
	for n := 1; n <= 2; n++ {
		servertest.Check(t, v.Add(t.Context(), catest.Title(n), "7", dlms.Secrets{GUEK: make([]byte, 16)}))
	}
	catest.Issue(t, s.PKI, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign"))
	key := catest.Key(t, keys.P256)
	signer := catest.Issue(t, s.PKI, catest.Request(t, key, 9, "client-datasign")).Certificate
	reader := s.Add(access.Account{Name: "dispatch", Permissions: []access.Permission{access.Read}})
	o := shipment.ExportOptions{
		Vault: v, Records: s.Remote(reader), Lot: "7", WithInitialKeys: true,
		Key: key, Certificates: []*cert.Certificate{signer}, Passphrase: []byte("shared"),
	}
	_, err = shipment.Export(t.Context(), io.Discard, o)
	testenv.WantError(t, err, "4D4D4D0000000002: it has no certificate")
	o.Exclude = append(o.Exclude, catest.Title(2))
	summary, err := shipment.Export(t.Context(), io.Discard, o)
	servertest.Check(t, err)
	if len(summary.Meters) != 1 || len(summary.CAs) != 2 {
		t.Errorf("%d meters and %d CAs", len(summary.Meters), len(summary.CAs))
	}
}
