package dlms_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/gbcstest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

func TestGBCSItemsOfTheReferenceData(t *testing.T) {
	options := gbcstest.AllKeys(t)
	rows := gbcstest.Table(t, "encrypted.tsv")
	if len(rows) != 21 {
		t.Fatalf("%d messages", len(rows))
	}
	for name, row := range rows {
		opened, err := dlms.Open(testenv.Hex(t, row[0]), options)
		if err != nil || opened.GBCS.ItemsErr != nil {
			t.Fatalf("%s: %v, %+v", name, err, opened.GBCS)
		}
		var got []string
		for _, item := range opened.GBCS.Items {
			got = append(got, fmt.Sprintf("%x", item.Plain))
			if isZigBee := strings.HasPrefix(name, "GCS"); isZigBee != (item.Cluster != nil) {
				t.Errorf("%s: the cluster is %v", name, item.Cluster)
			}
		}
		if strings.Join(got, ",") != row[2] {
			t.Errorf("%s: the items are %v, not %s", name, got, row[2])
		}
	}
}

func TestGBCSSupplementaryParty(t *testing.T) {
	apdu := testenv.Hex(t, gbcstest.Table(t, "encrypted.tsv")["ECS21b_4.14_URP_SUCCESS_RESPONSE"][0])
	device := gbcstest.Certificates(t, "00db1234567890a0-ka")

	// The broker can verify the MAC, but not read the item.
	opened, err := dlms.Open(apdu, dlms.OpenOptions{Keys: gbcstest.Keys(t, "90b3d51f30000002-ka"), Certificates: device})
	if err != nil {
		t.Fatal(err)
	}
	m := opened.GBCS
	header := fmt.Sprintf("%v %04X %d %v %d %d", m.Kind, m.Code, m.Counter, m.SupplementaryParty, *m.SupplementaryCounter, *m.SupplementaryOriginatorCounter)
	if header != "response 0034 1302 90B3D51F30010000 1004 2002" {
		t.Error(header)
	}
	if !errors.Is(m.ItemsErr, dlms.ErrMissing) || len(m.Items) != 1 || m.Items[0].Plain != nil {
		t.Errorf("%v, %v", m.ItemsErr, m.Items)
	}

	// The supplementary party can read the item, but not verify the MAC.
	options := dlms.OpenOptions{Keys: gbcstest.Keys(t, "90b3d51f30010000-ka"), Certificates: device}
	_, err = dlms.Open(apdu, options)
	testenv.WantError(t, err, "the authentication tag is wrong")
	if got := hint.Of(err); !strings.Contains(got, "the supplementary party 90B3D51F30010000 can read its items with") {
		t.Errorf("the hint is %q", got)
	}
	options.Unverified = true
	opened, err = dlms.Open(apdu, options)
	if err != nil || len(opened.GBCS.Items[0].Plain) != 210 {
		t.Errorf("%v, %+v", err, opened.GBCS)
	}
}

// The MAC is not checked here, so that only the item's own tag can refuse the change.
func TestGBCSItemWithWrongTag(t *testing.T) {
	options := gbcstest.AllKeys(t)
	options.Unverified = true
	apdu := testenv.Hex(t, gbcstest.Table(t, "encrypted.tsv")["GCS16b_4.14_KRP_SUCCESS_RESPONSE"][0])
	second := bytes.LastIndex(apdu, []byte{0x31, 0, 0, 0, 0})
	for offset, reason := range map[int]string{
		second:      "encrypted item 2 lacks its tag, or the security header",
		second + 5:  "encrypted item 2: the authentication tag is wrong",
		second + 56: "encrypted item 2: the authentication tag is wrong",
	} {
		changed := bytes.Clone(apdu)
		changed[offset] ^= 0x10
		opened, err := dlms.Open(changed, options)
		testenv.WantError(t, err, reason)
		if !errors.Is(err, dlms.ErrVerify) || opened.Plain != nil || opened.GBCS != nil {
			t.Errorf("byte %d: %v, %+v", offset, err, opened)
		}
	}
}

// unprotectedGBCS returns a GBCS message that has no signature and no MAC.
func unprotectedGBCS(kind byte, other, payload []byte) ([]byte, error) {
	layer := dlms.Layer{
		Kind: dlms.GeneralSigning, Recipient: systitle.Title{2},
		TransactionID: []byte{kind, 0, 0, 0, 0, 0, 0, 1, 0}, OtherInformation: other,
	}
	return dlms.Protect(payload, dlms.ProtectOptions{Suite: dlms.Suite1, Title: systitle.Title{1}, Dialect: dlms.DialectGBCS, Layers: []dlms.Layer{layer}})
}

func TestGBCSMalformedPayloadHasNoItems(t *testing.T) {
	for payload, reason := range map[string]string{
		"0109 01 03 0702 0009 0000180001 0003 3100": "the encrypted item needs 3 bytes",
		"0109 02 02 0702 0009 0000180001 0002 3100": "a component's control field needs 1 bytes",
		"DA 20000001 00 00 01 0202 0101 0202 1602 ": "the data ends too soon",
	} {
		apdu, err := unprotectedGBCS(2, []byte{0, 0x74}, testenv.Hex(t, payload))
		if err != nil {
			t.Fatal(err)
		}
		opened, err := dlms.Open(apdu, dlms.OpenOptions{Dialect: dlms.DialectGBCS})
		if err != nil || opened.GBCS.Items != nil {
			t.Fatalf("%s: %v, %+v", payload, err, opened.GBCS)
		}
		testenv.WantError(t, opened.GBCS.ItemsErr, "the payload is malformed", reason)
	}
}

func FuzzGBCSMessage(f *testing.F) {
	item := "3100000000 0102 000102030405060708090A0B"
	parameters := "0101 0202 1602 0205 0900 0900 0900 0900 00"
	f.Add(byte(2), []byte{0, 0x74}, testenv.Hex(f, "0109 01 03 0702 001A 0000180001 0013"+item))
	f.Add(byte(2), make([]byte, 26), testenv.Hex(f, "DA 20000001 00 00 01 0202"+parameters+"0913"+item+"01 0300"))
	f.Add(byte(3), make([]byte, 10), testenv.Hex(f, "0F 20000001 00 0204 128F0A 0900"+parameters+"0913"+item))
	f.Add(byte(1), append(make([]byte, 18), "0123456789"...), []byte{2, 1, 0})
	options := dlms.OpenOptions{Dialect: dlms.DialectGBCS}
	for _, title := range []systitle.Title{{1}, {2}} {
		key, certificate := gbcstest.NewKey(f, title, cert.KeyAgreement)
		options.Keys = append(options.Keys, key)
		options.Certificates = append(options.Certificates, certificate)
	}
	f.Fuzz(func(t *testing.T, kind byte, other, payload []byte) {
		apdu, err := unprotectedGBCS(kind, other, payload)
		if err != nil {
			return
		}
		opened, err := dlms.Open(apdu, options)
		if err != nil && (opened.Plain != nil || opened.GBCS != nil) {
			t.Fatalf("plaintext beside the error %v", err)
		}
		if opened.GBCS == nil {
			return
		}
		for _, item := range opened.GBCS.Items {
			if item.Plain != nil {
				t.Fatal("an item was decrypted, although nothing was encrypted under these keys")
			}
		}
	})
}
