package dataprotection

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// gbcsRequest is the parameter of get_protected_attributes, in the form that GBCS uses.
const gbcsRequest = "0202 0101 0205 120001 0906 00005E2C220A 0F02 120000 0202 1600 00" +
	"0101 0202 1602 0205 0909 0400000000000003E8 0908 90B3D51F30010000 0908 00DB1234567890A0 0900 0202 1602 0202 090102 0900"

func parseHex(t testing.TB, text string) axdr.Data {
	d, err := axdr.ParseData(testenv.Hex(t, text))
	sectest.Check(t, err)
	return d
}

func TestRequestOfGBCS(t *testing.T) {
	want := Message{
		Kind: Get, Objects: []Object{{Ref: apdu.Ref{Class: 1, Name: [6]byte{0, 0, 94, 44, 34, 10}, Index: 2}}},
		Data: protect.Data{Layers: []protect.DataLayer{{
			Originator: systitle.Title(testenv.Hex(t, "90B3D51F30010000")), KeyData: []byte{},
			Layer: protect.Layer{
				Kind: protect.GeneralCiphering, Key: protect.Static, Protection: security.Authenticated | security.Encrypted,
				Recipient:     systitle.Title(testenv.Hex(t, "00DB1234567890A0")),
				TransactionID: testenv.Hex(t, "0400000000000003E8"), OtherInformation: []byte{},
			},
		}}},
	}
	if got := want.Encode().Encode(); !bytes.Equal(got, testenv.Hex(t, gbcsRequest)) {
		t.Errorf("encoded as %X", got)
	}
	if got := Find(parseHex(t, gbcsRequest)); !reflect.DeepEqual(got, []Message{want}) {
		t.Errorf("read as %+v", got)
	}
}

// gbcsPayload returns the content of a GBCS message's general-signing APDU.
func gbcsPayload(message []byte) []byte {
	r := axdr.NewReader(message)
	if protect.IsGBCS(message) {
		r.Bytes("the MAC's header", 7)
		r.Length("the MAC's content")
		r.Bytes("the security header", security.HeaderSize)
	}
	r.Byte("tag")
	for range 5 {
		r.Octets("header")
	}
	return r.Octets("content")
}

// GBCS derives the key in its own way, so the test takes the key from the corpus. Its tag
// covers no parameters and no gak, as in the dialect gurux without a gak.
func TestResultsOfGBCS(t *testing.T) {
	table := testenv.ReadFile(t, testenv.Corpus(t, "gbcs", "encrypted.tsv"))
	opened := 0
	for line := range strings.Lines(string(table)) {
		row := strings.Split(strings.TrimSpace(line), "\t")
		if !strings.HasPrefix(row[0], "ECS") {
			continue
		}
		payload := gbcsPayload(testenv.Hex(t, row[1]))
		party := &security.Party{Suite: security.Suite1, Secrets: security.Secrets{GUEK: testenv.Hex(t, row[2])}}
		found := FindInAPDU(payload)
		if len(found) != 1 || found[0].Kind != Result {
			t.Fatalf("%s: found %+v", row[0], found)
		}
		m := found[0]
		if encoded := m.Encode().Encode(); !bytes.Contains(payload, encoded[2:]) {
			t.Errorf("%s: encoded again as %X", row[0], encoded)
		}
		m.Data.Layers[0].Key = protect.Unicast
		result, err := protect.OpenData(party, protect.Expect{Capture: true, Dialect: protect.Gurux}, m.Data)
		if err != nil || !bytes.Equal(result.Value.Encode(), testenv.Hex(t, row[3])) {
			t.Errorf("%s: opened as %v (%v)", row[0], result.Value, err)
		}
		opened++
	}
	if opened < 6 {
		t.Errorf("only %d DLMS messages were found", opened)
	}
}

func TestFindInAccessRequest(t *testing.T) {
	selected := "04 0007 0100630100FF 02 02 1101"
	request := "D9 200003E8 00 02" + selected + "03 001E 00002B0201FF 01  02 00" + gbcsRequest
	if found := FindInAPDU(testenv.Hex(t, request)); len(found) != 1 || found[0].Kind != Get {
		t.Errorf("found %+v", found)
	}
}

func TestMalformed(t *testing.T) {
	const agreed = "0202 1602 0202 090102 0900"
	for _, c := range [][3]string{
		{"0906 00005E2C220A", "0905 00005E2C22", "entry 1: it does not begin with a class"},
		{"0F02", "00", "entry 1: it does not begin with a class"},
		{"120000", "0600010000", "data_index is not a number"},
		{"1600 00", "1603 00", "restriction: enum 3 is unknown"},
		{"1602 0205", "1604 0205", "protection_type: enum 4 is unknown"},
		{"0908 90B3D51F30010000", "0900", "originator_system_title: a system title has 8 bytes"},
		{"0908 00DB1234567890A0", "00", "recipient_system_title: the value is of type null-data"},
		{agreed, "0202 1603 00", "key_info: enum 3 is unknown"},
		{agreed, "0202 1600 1602", "key_info: enum 2 is unknown"},
		{agreed, "0202 1601 0202 1601 0900", "key_info: enum 1 is unknown"},
		{"090102", "090103", "key_parameters is not 01"},
	} {
		_, err := Parse(Get, parseHex(t, strings.Replace(gbcsRequest, c[0], c[1], 1)))
		testenv.WantError(t, err, c[2])
	}
	request := parseHex(t, gbcsRequest)
	objects := request.Items[0]
	layers := request.Items[1]
	for reason, d := range map[string]axdr.Data{
		"0 entries, not 1 to 8":     axdr.Structure(objects, axdr.Array()),
		"9 entries, not 1 to 8":     axdr.Structure(objects, axdr.Array(slices.Repeat(layers.Items, 9)...)),
		"257 entries, not 1 to 256": axdr.Structure(axdr.Array(slices.Repeat(objects.Items, 257)...), layers),
	} {
		_, err := Parse(Get, d)
		testenv.WantError(t, err, reason)
	}
}

func FuzzDataProtection(f *testing.F) {
	s := security.Suite1
	key := bytes.Repeat([]byte{1}, s.KeySize())
	party := &security.Party{Suite: s, Secrets: security.Secrets{GUEK: key, KEK: key}, Counter: security.NewCounter(1)}
	party.Ring.Private = append(party.Ring.Private, sectest.Key(f, keys.P256))
	party.Ring.Certified = []security.Certified{{Usage: security.Signing, Key: party.Ring.Private[0].Public()}}
	f.Add(testenv.Hex(f, "D9 200003E8 00 01 03 001E 00002B0201FF 01 01"+gbcsRequest))
	for kind, l := range map[Kind]protect.Layer{
		Result: {Kind: protect.GeneralCiphering, Protection: security.Encrypted, Compressed: true},
		Set:    {Kind: protect.GeneralCiphering, Protection: security.Authenticated, Key: protect.Wrapped},
		Invoke: {Kind: protect.GeneralSigning, Protection: security.Signed},
	} {
		data, err := protect.ApplyData(party, "", axdr.Structure(axdr.Enum(1)), l)
		sectest.Check(f, err)
		f.Add(Message{Kind: kind, Objects: []Object{{}}, Data: data}.Encode().Append(testenv.Hex(f, "0F 00000001 00")))
	}
	f.Fuzz(func(t *testing.T, plain []byte) {
		for _, m := range FindInAPDU(plain) {
			for i := range m.Objects {
				m.Objects[i].Restricted = false
			}
			again, err := Parse(m.Kind, m.Encode())
			if err != nil || !reflect.DeepEqual(again, m) {
				t.Fatalf("%+v was encoded and read as %+v (%v)", m, again, err)
			}
			for _, unverified := range []bool{false, true} {
				result, err := protect.OpenData(party, protect.Expect{Capture: true, AnySuite: true, Unverified: unverified}, m.Data)
				if err != nil && result.Value.Type != axdr.TypeNull {
					t.Fatalf("the value %v came with the error %v", result.Value, err)
				}
			}
		}
	})
}
