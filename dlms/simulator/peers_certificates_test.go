package simulator

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// An idQuirk changes how a meter understands an identification. It returns false
// to have the meter report success and do nothing.
type idQuirk func(id *setup.ID) bool

// idQuirkMeter is an unciphered meter with an idQuirk.
type idQuirkMeter struct {
	*connection
	quirk idQuirk
}

func (m idQuirkMeter) Handle(client uint16, message []byte) ([]byte, error) {
	request, err := apdu.ParseRequest(message)
	if err != nil || request.Service != apdu.Action || request.Ref.Class != setup.Class || request.Ref.Index < setup.Export {
		return m.connection.Handle(client, message)
	}
	id, err := setup.ParseID(must(axdr.ParseData(request.Data)))
	if err != nil {
		return nil, io.EOF
	}
	if !m.quirk(&id) {
		return []byte{0xC7, 0x01, request.Invoke, 0, 0}, nil
	}
	head := message[:len(message)-len(request.Data)]
	return m.connection.Handle(client, slices.Concat(head, id.Data().Encode()))
}

// withIDQuirk returns a client of such a meter, and the signing and TLS
// certificates that it has imported.
func withIDQuirk(t *testing.T, quirk idQuirk) (c *dlms.Client, signing, tls *cert.Certificate) {
	r := newFixture(t, dlms.Suite1, "protection: none")
	r.config.Anchors = r.chain
	r.start()
	listener := must(link.Listen(link.Address{Host: "127.0.0.1:0"}))
	t.Cleanup(func() { _ = listener.Close() })
	r.client.Address = listener.Address.String()
	go func() {
		for s, err := listener.Accept(); err == nil; s, err = listener.Accept() {
			_ = link.Serve(s, false, 1, idQuirkMeter{&connection{meter: r.meter, stream: s, associations: map[uint16]*association{}}, quirk})
			_ = s.Close()
		}
	}()
	c = r.dial()
	t.Cleanup(func() { _ = c.Close() })
	signing = r.certificateFor(c, dlms.SigningKey)
	tls = r.certificateFor(c, dlms.TLSKey)
	r.ok(c.ImportCertificate(t.Context(), signing))
	r.ok(c.ImportCertificate(t.Context(), tls))
	return c, signing, tls
}

func listed(t *testing.T, c *dlms.Client, certificate *cert.Certificate) (dlms.StoredCertificate, bool) {
	for _, s := range must(c.Certificates(t.Context())) {
		if s.Is(certificate) {
			return s, true
		}
	}
	return dlms.StoredCertificate{}, false
}

func TestMetersThatMisreadAnIdentification(t *testing.T) {
	for name, quirk := range map[string]idQuirk{
		"by entity does nothing, as in GuruxDLMS.c": func(id *setup.ID) bool { return id.Serial != nil },
		"a serial must be a DER INTEGER, as in GuruxDLMS.c": func(id *setup.ID) bool {
			const bareSize = 16
			return len(id.Serial) > bareSize
		},
		"TLS matches the signing certificate, as in Gurux Java": func(id *setup.ID) bool {
			id.Type = byte(dlms.SigningKey)
			return true
		},
	} {
		t.Run(name, func(t *testing.T) {
			c, signing, tls := withIDQuirk(t, quirk)
			entry, _ := listed(t, c, tls)
			if back := must(c.ExportCertificate(t.Context(), entry.ID())); !bytes.Equal(back.Raw(), tls.Raw()) {
				t.Errorf("exported %v, want %v", back.Serial(), tls.Serial())
			}
			if err := c.RemoveCertificate(t.Context(), entry); err != nil {
				t.Error(err)
			}
			if _, found := listed(t, c, tls); found {
				t.Error("the TLS certificate is still there")
			}
			if _, found := listed(t, c, signing); !found {
				t.Error("the signing certificate is gone")
			}
		})
	}
}

func TestRemoveNeverFallsBackOnEntity(t *testing.T) {
	// Import and export do fall back.
	c, _, tls := withIDQuirk(t, func(id *setup.ID) bool {
		id.Issuer = nil
		return true
	})
	entry, _ := listed(t, c, tls)
	must(c.ExportCertificate(t.Context(), entry.ID()))
	testenv.WantError(t, c.RemoveCertificate(t.Context(), entry), "object-unavailable")
}

func TestRemoveNamesAnotherCertificateThatWent(t *testing.T) {
	c, signing, tls := withIDQuirk(t, func(id *setup.ID) bool {
		if id.Serial != nil {
			*id = setup.ID{Title: meterTitle, Type: byte(dlms.SigningKey)}
		}
		return true
	})
	entry, _ := listed(t, c, tls)
	testenv.WantError(t, c.RemoveCertificate(t.Context(), entry), "removed the datasign certificate "+signing.Serial().String())
}
