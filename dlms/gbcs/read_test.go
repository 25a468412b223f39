package gbcs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/gbcstest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

const testCounter = 5

// header returns the layer of a message to the supplier.
func header(kind dlms.GBCSKind, code uint16, protection dlms.Protection) dlms.Layer {
	return dlms.Layer{
		Kind: dlms.GeneralSigning, Protection: protection, Recipient: supplierID,
		TransactionID:    binary.BigEndian.AppendUint64([]byte{byte(kind)}, testCounter),
		OtherInformation: binary.BigEndian.AppendUint16(nil, code),
	}
}

func unsigned(kind dlms.GBCSKind, code uint16, payload []byte) ([]byte, error) {
	return dlms.Protect(payload, dlms.ProtectOptions{Suite: dlms.Suite1, Dialect: dlms.DialectGBCS, Title: deviceID, Layers: []dlms.Layer{header(kind, code, 0)}})
}

func TestMalformedPayloads(t *testing.T) {
	const command, response, alert = dlms.GBCSCommand, dlms.GBCSResponse, dlms.GBCSAlert
	const sender = "A207 020102 03020780"
	for _, c := range []struct {
		kind            dlms.GBCSKind
		code            uint16
		payload, reason string
	}{
		{response, 0x0FFF, "020100", "the message code 0FFF is unknown"},
		{alert, codeNewKey, "020100", "no alert has the message code 000A"},
		{command, codeReplaceAlert, "3000", "no command has the message code 00CB"},
		{command, codeNewKey, "3005 03020780", "the command is missing or malformed"},
		{command, codeNewKey, "3004 03020780 00", "the payload has 1 bytes after its last field"},
		{command, codeStoreCert, "3000", "a certificate:"},
		{command, codeListAnchors, "3081CF 3007 020102 03020780 3081C3" + strings.Repeat("020100", 65), "more than 64 items"},
		{command, 0x0102, "3015 300F 020103" + sender + "830105 3000 3000", "its mode is 3"},
		{command, 0x0103, "3015 300F 020103" + sender + "830105 3000 3000", "its sender is the role supplier"},
		{command, 0x0102, "3015 300F 020102" + sender + "830106 3000 3000", "its counter is 6, but the header's is 5"},
		{command, 0x0102, "300C 3006 020102 830105 3000 3000", "the sender's cell is missing"},
		{response, codeNewKey, "3000", "the CSR:"},
		{response, codeStoreCert, "0201FF", "the status is missing or malformed"},
		{response, codeListAnchors, "3009 3007 02020100 0A0119", "a role is missing or malformed"},
		{response, 0x0102, "3084FFFFFFFF", "the response is missing or malformed"},
		{alert, codeReplaceAlert, "3005 0203008F68", "the alert code is 8F68"},
	} {
		apdu, err := unsigned(c.kind, c.code, testenv.Hex(t, c.payload))
		if err != nil {
			t.Fatal(err)
		}
		m, err := Read(apdu, dlms.OpenOptions{Unverified: true})
		testenv.WantError(t, err, c.reason)
		if m.Command != nil || m.Response != nil {
			t.Errorf("%s: %+v", c.reason, m)
		}
	}
}

func TestStatusZeroWithoutACSRIsAFailure(t *testing.T) {
	apdu, _ := unsigned(dlms.GBCSResponse, codeNewKey, []byte{2, 1, 0})
	m, err := Read(apdu, dlms.OpenOptions{Unverified: true})
	if err != nil || m.Response.Status != "status-0" {
		t.Errorf("%v, %+v", err, m.Response)
	}
}

func TestReadDemandsTheDevicesOwnSignatureAndCSR(t *testing.T) {
	deviceKey, deviceCert := gbcstest.NewKey(t, deviceID, cert.DigitalSignature)
	agreementKey, agreementCert := gbcstest.NewKey(t, deviceID, cert.KeyAgreement)
	supplierKey, supplierCert := gbcstest.NewKey(t, supplierID, cert.KeyAgreement)
	otherKey, otherCert := gbcstest.NewKey(t, otherID, cert.DigitalSignature)
	reader := dlms.OpenOptions{
		Keys: []*keys.PrivateKey{supplierKey}, Certificates: []*cert.Certificate{deviceCert, agreementCert, supplierCert, otherCert},
		ReplayState: filepath.Join(t.TempDir(), "replay.state"),
	}
	device := dlms.ProtectOptions{
		Suite: dlms.Suite1, Dialect: dlms.DialectGBCS, Title: deviceID,
		Keys: []*keys.PrivateKey{deviceKey, agreementKey, otherKey}, Certificates: reader.Certificates,
	}
	protect := func(o dlms.ProtectOptions, payload []byte, layers ...dlms.Layer) []byte {
		o.Layers = layers
		apdu, err := dlms.Protect(payload, o)
		if err != nil {
			t.Fatal(err)
		}
		return apdu
	}
	own, _ := csr.New(deviceKey, deviceID)
	foreign, _ := csr.New(deviceKey, otherID)
	damaged := append([]byte{}, own.Raw()...)
	damaged[len(damaged)-1] ^= 1
	signed := header(dlms.GBCSResponse, codeNewKey, dlms.Signed)
	notSigned := header(dlms.GBCSResponse, codeNewKey, 0)
	other := device
	other.Title = otherID
	bare := protect(device, own.Raw(), notSigned)
	preCommand := protect(device, []byte{0x30, 4, 3, 2, 7, 0x80}, header(dlms.GBCSCommand, codeNewKey, 0))

	for reason, apdu := range map[string][]byte{
		"protection is none, but the policy demands signed":          bare,
		"protection is authenticated, but the policy demands signed": protect(device, bare, dlms.Layer{Kind: dlms.GBCSMAC}),
		"this APDU is not a GBCS message":                            protect(other, bare, signed),
		"this response ends before its signature":                    bare[:len(bare)-1],
		"this is a pre-command":                                      preCommand[:len(preCommand)-1],
		"its CSR is for 90B3D51F30030000":                            protect(device, foreign.Raw(), signed),
		"the CSR in the response":                                    protect(device, damaged, signed),
		"its certificate is for 90B3D51F30030000":                    protect(device, otherCert.Raw(), header(dlms.GBCSResponse, codeReadCert, dlms.Signed)),
	} {
		m, err := Read(apdu, reader)
		testenv.WantError(t, err, reason)
		if m.Response != nil || m.Command != nil {
			t.Errorf("%s: %+v", reason, m)
		}
	}
	if _, err := os.Stat(reader.ReplayState); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a refused message was recorded: %v", err)
	}
	m, err := Read(protect(device, own.Raw(), signed), reader)
	if err != nil || m.Response.CSR == nil {
		t.Fatalf("%v, %+v", err, m)
	}
}

// FuzzRead checks that a command which is read can be written, and is then read the same.
func FuzzRead(f *testing.F) {
	ca := gbcstest.NewCA(f)
	replace := replacement(f, ca, supplierID)
	replace.At = time.Date(2031, 1, 15, 0, 0, 0, 0, time.UTC)
	replace.Floors = []Floor{{Role: Supplier, Counter: 1, TopUp: new(uint64)}, {Role: Broker}}
	for _, c := range []Command{newSigningKey, StoreCert{ca.Certificate}, ListAnchors{Sender: brokerMAC, Roles: []Role{Root}}, replace} {
		code, payload := c.encode(testCounter)
		f.Add(byte(dlms.GBCSCommand), code, payload)
	}
	const credential = "0408 90B3D51F30010000 0401 01"
	const outcome = "303A 020105 020102 3008 3006 020102 020100 3028 3026 3007 020102 03020780 0A0100" + credential + credential
	for _, seed := range []struct {
		kind    dlms.GBCSKind
		code    uint16
		payload string
	}{
		{dlms.GBCSResponse, codeStoreCert, "020100"},
		{dlms.GBCSResponse, codeListAnchors, "3020 301E 020102 0A0100 020100 3013 3011 03020780" + credential},
		{dlms.GBCSResponse, 0x0102, "303E 0500" + outcome},
		{dlms.GBCSAlert, codeReplaceAlert, "3052 0203008F66 180F32303330303131353030303030305A" + outcome},
	} {
		payload := testenv.Hex(f, seed.payload)
		apdu, _ := unsigned(seed.kind, seed.code, payload)
		if _, err := Read(apdu, dlms.OpenOptions{Unverified: true}); err != nil {
			f.Fatal(err)
		}
		f.Add(byte(seed.kind), seed.code, payload)
	}
	f.Fuzz(func(t *testing.T, kind byte, code uint16, payload []byte) {
		_, _ = Read(payload, dlms.OpenOptions{}) // as a whole message, it must not panic either
		apdu, err := unsigned(dlms.GBCSKind(kind), code, payload)
		if err != nil {
			return
		}
		if _, err := Read(apdu, dlms.OpenOptions{}); err == nil {
			t.Fatal("a message without protection passed")
		}
		m, err := Read(apdu, dlms.OpenOptions{Unverified: true})
		if err != nil || m.Command == nil || m.Command.check(deviceID) != nil {
			return
		}
		code, payload = m.Command.encode(testCounter)
		apdu, _ = unsigned(dlms.GBCSCommand, code, payload)
		again, err := Read(apdu, dlms.OpenOptions{Unverified: true})
		if err != nil {
			t.Fatal(err)
		}
		codeAgain, payloadAgain := again.Command.encode(testCounter)
		if codeAgain != code || !bytes.Equal(payloadAgain, payload) {
			t.Fatalf("%+v became %+v", m.Command, again.Command)
		}
	})
}
