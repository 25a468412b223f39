package protect

import (
	"bytes"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// A GBCSItem is one encrypted part of a GBCS payload.
type GBCSItem struct {
	Cluster  *uint16 // in a ZigBee payload
	Plain    []byte  // nil if it was not decrypted
	ciphered []byte  // the security header, the ciphertext and the tag
}

// gbcsItemHeader is the security header of every encrypted item.
var gbcsItemHeader = security.Header{Control: security.NewControl(security.Suite1, security.Authenticated|security.Encrypted)}

// zigbeeProfile begins a ZigBee payload. It is the identifier of Smart Energy.
var zigbeeProfile = []byte{0x01, 0x09}

// openGBCS returns the header and the items of a GBCS message, or nil for another APDU.
// A reader may hold the key of the MAC and not that of the items, so a missing key
// is not an error. A wrong tag is one, also in a capture that is not verified.
func (o *opener) openGBCS(payload []byte) (*GBCSMessage, error) {
	m := o.gbcsHeader()
	if m == nil || m.Kind == security.GBCSCommand {
		return m, nil
	}
	m.Items, m.ItemsErr = findGBCSItems(m.Kind, payload)
	if len(m.Items) == 0 {
		return m, nil
	}
	party, counter := m.itemParty()
	keys, err := o.party.GBCSItemKeys(m.Message, party, counter, o.macKey)
	if err != nil {
		m.ItemsErr = err
		return m, nil
	}
	for i := range m.Items {
		item := &m.Items[i]
		body, hasHeader := bytes.CutPrefix(item.ciphered, gbcsItemHeader.Append(nil))
		if !hasHeader || len(body) < security.TagSize {
			return nil, security.Errorf(security.ErrVerify, "encrypted item %d lacks its tag, or the security header %X", i+1, gbcsItemHeader.Append(nil))
		}
		plain, key, err := openWithAny(security.Cipher{Header: gbcsItemHeader, Sender: m.Originator}, keys, body)
		if err != nil {
			return nil, fmt.Errorf("encrypted item %d: %w: the item was changed, or the key-agreement key of %v or %v is wrong", i+1, err, party, m.Originator)
		}
		item.Plain = append([]byte{}, plain...)
		keys = [][]byte{key} // all items of a message have one key
	}
	return m, nil
}

// findGBCSItems returns the encrypted items in the payload of a response or an alert.
func findGBCSItems(kind byte, payload []byte) ([]GBCSItem, error) {
	const tagNotification, tagAccessResponse = 0x0f, 0xda
	r := axdr.NewReader(payload)
	var items []GBCSItem
	switch {
	case bytes.HasPrefix(payload, zigbeeProfile):
		items = readZigBeeItems(r, kind)
		if r.End() != nil && kind == security.GBCSAlert {
			return nil, nil // some alerts have a body of their own in place of components
		}
	case payload[0] == tagNotification, payload[0] == tagAccessResponse:
		items = readDLMSItems(r, payload[0] == tagAccessResponse)
	default:
		return nil, nil
	}
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("the payload is malformed: %w", err)
	}
	return items, nil
}

// readDLMSItems reads an access-response or a data-notification.
func readDLMSItems(r *axdr.Reader, isResponse bool) (items []GBCSItem) {
	r.Bytes("the tag and long-invoke-id", 5)
	r.Octets("date-time")
	count := 1
	if isResponse {
		if r.Bool("the flag of access-request-specification") {
			r.Failf("it repeats the request, which GBCS does not allow")
		}
		count = r.Count("the list of data")
	}
	for ; count > 0 && r.Err() == nil; count-- {
		if ciphered, found := protectedOctets(r.Data("the data")); found {
			items = append(items, GBCSItem{ciphered: ciphered})
		}
	}
	if isResponse {
		r.Bytes("the results", 2*r.Count("the list of results"))
	}
	return items
}

// protectedOctets returns the octet-string of a structure that ends as the reply of
// a Data protection object (class 30) does: with an array of protection parameters,
// each an enum and a structure, and then the protected bytes.
func protectedOctets(d axdr.Data) ([]byte, bool) {
	n := len(d.Items)
	if d.Type != axdr.TypeStructure || n < 2 || d.Items[n-1].Type != axdr.TypeOctets {
		return nil, false
	}
	list, err := d.Items[n-2].AsArray()
	if err != nil || len(list) != 1 {
		return nil, false
	}
	parameters, err := list[0].AsStructure(2)
	if err != nil || parameters[0].Type != axdr.TypeEnum || parameters[1].Type != axdr.TypeStructure {
		return nil, false
	}
	return d.Items[n-1].Bytes, true
}

// readZigBeeItems reads a list of ZigBee components, each with one ZCL command.
func readZigBeeItems(r *axdr.Reader, kind byte) (items []GBCSItem) {
	const encryptedBit = 0x02
	r.Bytes("the profile", len(zigbeeProfile))
	count := r.Byte("the number of components")
	if kind == security.GBCSAlert {
		r.Bytes("the alert's code and time", 6)
	}
	for ; count > 0 && r.Err() == nil; count-- {
		control := r.Byte("a component's control field")
		cluster := r.Uint16("a component's cluster")
		body := axdr.NewReader(r.Bytes("a component", int(r.Uint16("a component's length"))))
		if control&encryptedBit == 0 {
			continue
		}
		body.Bytes("the frame counter and the ZCL header", 5)
		ciphered := body.Bytes("the encrypted item", int(body.Uint16("the encrypted item's length")))
		if err := body.End(); err != nil {
			r.Failf("an encrypted component: %w", err)
		}
		items = append(items, GBCSItem{Cluster: &cluster, ciphered: ciphered})
	}
	return items
}
