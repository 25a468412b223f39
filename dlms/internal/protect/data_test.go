package protect

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var dataValue = axdr.Structure(axdr.Octets([]byte("reading")))

// The construction is that of general-ciphering, which the published examples confirm.
func TestCipheredDataIsTheContentOfGeneralCiphering(t *testing.T) {
	for _, s := range security.Suites {
		client, _, _ := parties(t, s)
		l := Layer{Kind: GeneralCiphering, Protection: both, Recipient: meterTitle, TransactionID: []byte{7}, OtherInformation: []byte{8}}
		data, err := ApplyData(client, "", dataValue, l)
		sectest.Check(t, err)
		client.Counter = security.NewCounter(1)
		if apdu := apply(t, client, "", dataValue.Encode(), l); !bytes.HasSuffix(apdu, axdr.AppendOctets(nil, data.Content)) {
			t.Errorf("suite %d: %X is not the content of %X", s, data.Content, apdu)
		}
	}
}

func TestChangedDataIsRefused(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	ciphered := Layer{Kind: GeneralCiphering, Protection: both, Recipient: meterTitle}
	signature := Layer{Kind: GeneralSigning, Protection: signed, Recipient: meterTitle}
	untagged := Layer{Kind: GeneralCiphering, Protection: encrypted, Recipient: meterTitle}
	flipLast := func(d *Data) { d.Content[len(d.Content)-1] ^= 1 }
	changeID := func(d *Data) { d.Layers[0].TransactionID = []byte{1} }
	for _, c := range []struct {
		layer  Layer
		change func(*Data)
		kind   error
		reason string
	}{
		{ciphered, flipLast, security.ErrVerify, "tag is wrong"},
		{ciphered, changeID, security.ErrVerify, "tag is wrong"},
		{ciphered, func(d *Data) { d.Layers[0].Recipient = thirdTitle }, security.ErrPolicy, "is addressed to"},
		{ciphered, func(d *Data) { d.Layers[0].Originator = thirdTitle }, security.ErrPolicy, "it comes from"},
		{ciphered, func(d *Data) { d.Content = slices.Concat([]byte{1, 0, 0, 0, 1}, dataValue.Encode()) }, security.ErrVerify, "announces none"},
		{untagged, func(d *Data) { d.Layers[0].Protection = both }, security.ErrVerify, "announces encrypted"},
		{untagged, func(d *Data) { d.Content[security.HeaderSize] ^= 0x40 }, security.ErrVerify, "does not decrypt to a COSEM value"},
		{signature, flipLast, security.ErrVerify, "signature"},
		{signature, changeID, security.ErrVerify, "differ from the header that is signed"},
	} {
		data, err := ApplyData(client, "", dataValue, c.layer)
		sectest.Check(t, err)
		c.change(&data)
		result, err := OpenData(meter, fromClient, data)
		testenv.WantError(t, err, c.reason)
		if !errors.Is(err, c.kind) || result.Value.Type != axdr.TypeNull {
			t.Errorf("%s: got %v and the value %v", c.reason, err, result.Value)
		}
	}
}
