package gbcs

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/gbcstest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// These tests use the DCC's reference test data 4.5.0.

func referenceMessages(t testing.TB) map[string][]byte {
	messages := map[string][]byte{}
	for name, row := range gbcstest.Table(t, "credentials.tsv") {
		messages[name] = testenv.Hex(t, row[0])
	}
	return messages
}

func TestEveryReferenceMessageIsRead(t *testing.T) {
	var read, signatures, macs int
	options := gbcstest.AllKeys(t)
	for name, apdu := range referenceMessages(t) {
		options.Unverified = strings.HasSuffix(name, "_PRECOMMAND")
		m, err := Read(apdu, options)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		kind := strings.ToUpper(m.Header.Kind.String())
		if !strings.HasPrefix(name, UseCase(m.Header.Code)) || !strings.HasSuffix(name, kind) || m.PreCommand != options.Unverified {
			t.Errorf("%s was read as %+v", name, m)
		}
		if r := m.Response; r != nil && !r.Deferred && (r.Status == OK) != strings.Contains(name, "_SUCCESS_") {
			t.Errorf("%s has the status %s", name, r.Status)
		}
		read++
		if m.Protection.Has(dlms.Signed) {
			signatures++
		}
		if m.Protection.Has(dlms.Authenticated) {
			macs++
		}
	}
	if read != 102 || signatures != 71 || macs != 38 {
		t.Errorf("read %d messages, with %d signatures and %d MACs", read, signatures, macs)
	}
}

// signedBytes returns a command from its general-signing tag to the end of its payload,
// which is also its pre-command.
func signedBytes(t *testing.T, apdu []byte) []byte {
	opened, err := dlms.Open(apdu, dlms.OpenOptions{Dialect: dlms.DialectGBCS, Unverified: true})
	if err != nil {
		t.Fatal(err)
	}
	start := bytes.Index(apdu, []byte{0xDF, 9, 1})
	return apdu[start : bytes.LastIndex(apdu, opened.Plain)+len(opened.Plain)]
}

// The checks are left out here, because the data has expired certificates, and bad ones
// on purpose.
func TestEveryReferenceCommandIsRebuilt(t *testing.T) {
	rebuilt := 0
	for name, apdu := range referenceMessages(t) {
		m, err := Read(apdu, dlms.OpenOptions{Unverified: true})
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if m.Command == nil {
			continue
		}
		o := Options{Device: m.Header.Recipient, Key: gbcstest.Keys(t, "90b3d51f30010000-ds")[0]}
		got, err := o.protect(m.Command, m.Header.Originator, m.Header.Counter, nil)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		want := apdu
		if !m.PreCommand {
			want = signedBytes(t, apdu)
		}
		if !bytes.Equal(signedBytes(t, got), want) {
			t.Errorf("%s:\n got %X\nwant %X", name, got, want)
		}
		rebuilt++
	}
	if rebuilt != 57 {
		t.Errorf("rebuilt %d commands and pre-commands", rebuilt)
	}
}

// Our checks must accept the certificates that the reference device accepted, and refuse
// those that it refused.
func TestChecksAgreeWithTheReferenceDevice(t *testing.T) {
	for name, apdu := range referenceMessages(t) {
		m, _ := Read(apdu, dlms.OpenOptions{Unverified: true})
		command := m.Command
		if replace, ok := command.(ReplaceAnchors); ok {
			replace.SkipTimeChecks = true
			command = replace
		}
		switch {
		case command == nil:
		case strings.Contains(name, "_SUCCESS_"):
			if err := command.check(m.Header.Recipient); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		case strings.HasPrefix(name, "CS02bSupplierBySupplier"):
			// The other failures have their cause in the device, not in the command.
			testenv.WantError(t, command.check(m.Header.Recipient), `the certificate for the cell "supplier keyAgreement"`)
		}
	}
}

// A command with a MAC and no signature has no random part, so Build must give the same bytes.
func TestBuildGivesTheReferenceMAC(t *testing.T) {
	want := referenceMessages(t)["CS02aMAC_6.24.1_SUCCESS_COMMAND"]
	o := Options{
		Key: gbcstest.Keys(t, "90b3d51f30000002-ka")[0], Certificate: gbcstest.Certificates(t, "90b3d51f30000002-ka")[0],
		DeviceCertificate: gbcstest.Certificates(t, "00db1234567890a0-ka")[0], Counters: t.TempDir(), Counter: 0x516,
	}
	o.Device, _ = o.DeviceCertificate.Title()
	got, _, err := Build(ListAnchors{Sender: Cell{Role: Broker, Usage: cert.KeyAgreement}, Roles: []Role{Supplier, NetworkOperator}}, o)
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("%v\n got %X\nwant %X", err, got, want)
	}
}

func describe(r *Response) string {
	lines := []string{string(r.Status)}
	for _, c := range r.Cells {
		line := fmt.Sprintf("%v: %s", c.Cell, c.Status)
		for _, credential := range []*Credential{c.Old, c.Current} {
			if credential != nil {
				line += fmt.Sprintf(" %v/%X", credential.Holder, credential.KeyID)
			}
		}
		lines = append(lines, line)
	}
	for _, f := range r.Floors {
		lines = append(lines, fmt.Sprintf("floor %v %d %v", f.Role, f.Counter, f.TopUp != nil))
	}
	if !r.ExecutedAt.IsZero() {
		lines = append(lines, fmt.Sprintf("command %d at %v", r.CommandCounter, r.ExecutedAt))
	}
	return strings.Join(lines, "\n")
}

func TestFieldsOfReferenceResponses(t *testing.T) {
	messages := referenceMessages(t)
	response := func(name string) *Response {
		m, err := Read(messages[name], dlms.OpenOptions{Unverified: true})
		if err != nil {
			t.Fatal(err)
		}
		return m.Response
	}
	for name, want := range map[string]string{
		"CS02c_6.17_ERROR_RESPONSE":   "csr-failed",
		"CS02d_6.15.2_ERROR_RESPONSE": "invalid-key-usage",
		"CS02e_6.24.2_ERROR_RESPONSE": "reading-failed",
		"CS02aMAC_6.24.1_ERROR_RESPONSE": `anchor-not-found
broker keyAgreement: ok 90B3D51F30000002/4A9CE02C39AB910B
network-operator: anchor-not-found
floor broker 0 false`,
		"CS02bSupplierBySupplier_6.15.1_8F67_FUTURE_DATED_ERROR_ALERT": `no-trust-anchor
supplier digitalSignature: ok 90B3D51F30010000/44899792D196F4B8 90B3D51F30010000/43046B4FB7C4F11B
supplier keyAgreement: no-trust-anchor 90B3D51F30010000/405B8C62687D8F70 90B3D51F30010000/405B8C62687D8F70
supplier keyAgreement (top-up): ok 90B3D51F30010000/41FB49221588C570 90B3D51F30010000/4EB07A1BCA0DD58C
floor supplier 0 true
command 1004 at 2030-01-15 00:00:00 +0000 UTC`,
	} {
		if got := describe(response(name)); got != want {
			t.Errorf("%s:\n%s", name, got)
		}
	}
	if !response("CS02bSupplierBySupplier_6.15.1_FUTURE_DATED_SUCCESS_RESPONSE").Deferred {
		t.Error("the response to a future-dated command is not deferred")
	}
	// The data enrols one key: the CSR's key is in the certificate that is read back.
	request := response("CS02c_6.17_SUCCESS_RESPONSE").CSR
	certificate := response("CS02e_6.24.2_SUCCESS_RESPONSE").Certificate
	if !slices.Equal(request.RawPublicKey(), certificate.RawPublicKey()) {
		t.Error("the CSR and the certificate have different keys")
	}
}
