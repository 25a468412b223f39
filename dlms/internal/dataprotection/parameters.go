package dataprotection

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// protectionTypes are the values of protection_type.
var protectionTypes = []security.Protection{
	security.Authenticated, security.Encrypted, security.Authenticated | security.Encrypted, security.Signed,
}

// The values of key_info_type (Green Book table 21).
const (
	identifiedKey = 0
	wrappedKey    = 1
	agreedKey     = 2
)

// masterKey is the only value of kek_id.
const masterKey = 0

func encodeLayers(layers []protect.DataLayer) axdr.Data {
	parameters := axdr.Array()
	for _, l := range layers {
		options := axdr.Structure(
			axdr.Octets(l.TransactionID), axdr.Octets(l.Originator[:]), axdr.Octets(l.Recipient[:]),
			axdr.Octets(l.OtherInformation), encodeKeyInfo(l),
		)
		protectionType := slices.Index(protectionTypes, l.Protection)
		parameters.Items = append(parameters.Items, axdr.Structure(axdr.Enum(byte(protectionType)), options))
	}
	return parameters
}

func encodeKeyInfo(l protect.DataLayer) axdr.Data {
	if l.Kind == protect.GeneralSigning {
		return axdr.Structure()
	}
	keyData := axdr.Octets(l.KeyData)
	scheme := security.Static
	switch l.Key {
	case protect.Unicast:
		return axdr.Structure(axdr.Enum(identifiedKey), axdr.Enum(byte(security.GUEK)))
	case protect.Broadcast:
		return axdr.Structure(axdr.Enum(identifiedKey), axdr.Enum(byte(security.GBEK)))
	case protect.Wrapped:
		return axdr.Structure(axdr.Enum(wrappedKey), axdr.Structure(axdr.Enum(masterKey), keyData))
	case protect.OnePass:
		scheme = security.OnePass
	}
	return axdr.Structure(axdr.Enum(agreedKey), axdr.Structure(axdr.Octets([]byte{byte(scheme)}), keyData))
}

func parseLayers(d axdr.Data) ([]protect.DataLayer, error) {
	entries, err := arrayOf(d, protect.MaxLayers)
	if err != nil {
		return nil, err
	}
	layers := make([]protect.DataLayer, len(entries))
	for i, entry := range entries {
		layers[i], err = parseLayer(entry)
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
	}
	return layers, nil
}

func parseLayer(d axdr.Data) (l protect.DataLayer, err error) {
	protectionType, options, err := parseChoice(d, byte(len(protectionTypes)-1))
	if err != nil {
		return l, fmt.Errorf("protection_type: %w", err)
	}
	l.Protection = protectionTypes[protectionType]
	fields, err := options.AsStructure(5)
	if err != nil {
		return l, fmt.Errorf("protection_options: %w", err)
	}
	l.TransactionID, err = fields[0].AsOctets()
	if err != nil {
		return l, fmt.Errorf("transaction_id: %w", err)
	}
	l.Originator, err = parseTitle(fields[1])
	if err != nil {
		return l, fmt.Errorf("originator_system_title: %w", err)
	}
	l.Recipient, err = parseTitle(fields[2])
	if err != nil {
		return l, fmt.Errorf("recipient_system_title: %w", err)
	}
	l.OtherInformation, err = fields[3].AsOctets()
	if err != nil {
		return l, fmt.Errorf("other_information: %w", err)
	}
	if l.Protection == security.Signed {
		l.Kind = protect.GeneralSigning
		return l, nil // a signature has no use for key_info
	}
	l.Kind = protect.GeneralCiphering
	l.Key, l.KeyData, err = parseKeyInfo(fields[4])
	if err != nil {
		return l, fmt.Errorf("key_info: %w", err)
	}
	return l, nil
}

func parseTitle(d axdr.Data) (systitle.Title, error) {
	b, err := d.AsOctets()
	if err != nil {
		return systitle.Title{}, err
	}
	return systitle.FromBytes(b)
}

func parseKeyInfo(d axdr.Data) (protect.KeySource, []byte, error) {
	keyType, options, err := parseChoice(d, agreedKey)
	if err != nil {
		return 0, nil, err
	}
	switch keyType {
	case identifiedKey:
		source, err := parseIdentifiedKey(options)
		return source, nil, err
	case wrappedKey:
		_, key, err := parseChoice(options, masterKey)
		if err != nil {
			return 0, nil, err
		}
		keyData, err := key.AsOctets()
		return protect.Wrapped, keyData, err
	}
	return parseAgreedKey(options)
}

func parseIdentifiedKey(d axdr.Data) (protect.KeySource, error) {
	if d.Type == axdr.TypeStructure && len(d.Items) == 1 {
		d = d.Items[0] // as Gurux writes it
	}
	id, err := parseEnum(d, byte(security.GBEK))
	if id == byte(security.GBEK) {
		return protect.Broadcast, nil
	}
	return protect.Unicast, err
}

func parseAgreedKey(d axdr.Data) (protect.KeySource, []byte, error) {
	fields, err := d.AsStructure(2)
	if err != nil {
		return 0, nil, err
	}
	keyData, err := fields[1].AsOctets()
	if err != nil {
		return 0, nil, err
	}
	scheme, err := fields[0].AsOctets()
	if err == nil && len(scheme) == 1 {
		switch security.Scheme(scheme[0]) {
		case security.OnePass:
			return protect.OnePass, keyData, nil
		case security.Static:
			return protect.Static, keyData, nil
		}
	}
	return 0, nil, errors.New("key_parameters is not 01 for C(1e,1s) or 02 for C(0e,2s)")
}
