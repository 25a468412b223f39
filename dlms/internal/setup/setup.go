// Package setup holds the numbers and the values of the COSEM class "Security
// setup" (class 64, version 1), which client and simulator share.
package setup

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/systitle"
)

// The COSEM class IDs: Security setup; Data, which holds the invocation counter; and
// Association LN, which receives the answer to an HLS challenge.
const (
	Class            = 64
	DataClass        = 1
	AssociationClass = 15
)

// The attributes. Value is that of the class Data.
const (
	LogicalName  = 1
	Value        = 2
	Policy       = 2
	Suite        = 3
	ClientTitle  = 4
	ServerTitle  = 5
	Certificates = 6
)

// The methods. The first two are those of the class Association LN.
const (
	ReplyToHLS      = 1
	ChangeHLSSecret = 2

	Activate        = 1
	KeyTransfer     = 2
	KeyAgreement    = 3
	GenerateKeyPair = 4
	GenerateCSR     = 5
	Import          = 6
	Export          = 7
	Remove          = 8
)

// An Info is an entry of the attribute "certificates". Meters differ in what
// they put in its strings.
type Info struct {
	Entity, Type                     byte
	Serial, Issuer, Subject, AltName []byte
}

// Data returns the entry's structure.
func (i Info) Data() axdr.Data {
	return axdr.Structure(axdr.Enum(i.Entity), axdr.Enum(i.Type),
		axdr.Octets(i.Serial), axdr.Octets(i.Issuer), axdr.Octets(i.Subject), axdr.Octets(i.AltName))
}

// unpack reads a structure into its targets, each a *byte for an enum, a
// *[]byte for a string, or an *axdr.Data.
func unpack(d axdr.Data, targets ...any) error {
	items, err := d.AsStructure(len(targets))
	for i := 0; err == nil && i < len(targets); i++ {
		switch target := targets[i].(type) {
		case *byte:
			*target, err = items[i].AsEnum()
		case *[]byte:
			if items[i].Type != axdr.TypeNull {
				*target, err = items[i].AsOctets()
			}
		case *axdr.Data:
			*target = items[i]
		}
	}
	return err
}

// ParseInfos reads the attribute "certificates".
func ParseInfos(d axdr.Data) ([]Info, error) {
	items, err := d.AsArray()
	list := make([]Info, len(items))
	for n := 0; err == nil && n < len(items); n++ {
		i := &list[n]
		err = unpack(items[n], &i.Entity, &i.Type, &i.Serial, &i.Issuer, &i.Subject, &i.AltName)
	}
	return list, err
}

// SerialElement returns a serial as a whole DER INTEGER, as Gurux .NET sends it.
func SerialElement(s cert.Serial) []byte {
	const integer = 2
	return der.Element(integer, s.Bytes())
}

// MatchesSerial reports whether b is the serial, bare or as a DER INTEGER.
func MatchesSerial(b []byte, s cert.Serial) bool {
	return bytes.Equal(b, s.Bytes()) || bytes.Equal(b, SerialElement(s))
}

// An ID identifies a certificate to export or remove: by Serial and Issuer if
// it has them, or else by the rest.
type ID struct {
	Entity, Type   byte
	Title          systitle.Title
	Serial, Issuer []byte
}

// The kinds of identification.
const byEntity, bySerial = 0, 1

// Data returns the identification's structure.
func (id ID) Data() axdr.Data {
	if id.Serial != nil {
		return axdr.Structure(axdr.Enum(bySerial), axdr.Structure(axdr.Octets(id.Serial), axdr.Octets(id.Issuer)))
	}
	return axdr.Structure(axdr.Enum(byEntity), axdr.Structure(axdr.Enum(id.Entity), axdr.Enum(id.Type), axdr.Octets(id.Title[:])))
}

// ParseID reads an identification.
func ParseID(d axdr.Data) (id ID, err error) {
	var kind byte
	var title []byte
	if err := unpack(d, &kind, &d); err != nil {
		return id, err
	}
	switch kind {
	case byEntity:
		err = unpack(d, &id.Entity, &id.Type, &title)
		if err == nil {
			id.Title, err = systitle.FromBytes(title)
		}
	case bySerial:
		err = unpack(d, &id.Serial, &id.Issuer)
		if err == nil && len(id.Serial) == 0 {
			err = errors.New("the serial is empty")
		}
	default:
		err = fmt.Errorf("identification %d is unknown", kind)
	}
	return id, err
}

// A Key is an entry of what the methods on symmetric keys take and return: a
// wrapped key, or one side's part of an agreement.
type Key struct {
	ID   byte
	Data []byte
}

// KeysData returns the array of keys.
func KeysData(list ...Key) axdr.Data {
	var items []axdr.Data
	for _, k := range list {
		items = append(items, axdr.Structure(axdr.Enum(k.ID), axdr.Octets(k.Data)))
	}
	return axdr.Array(items...)
}

// ParseKeys reads an array of one to four keys.
func ParseKeys(d axdr.Data) ([]Key, error) {
	items, err := d.AsArray()
	if err == nil && (len(items) == 0 || len(items) > 4) {
		return nil, fmt.Errorf("the array has %d keys, but must have 1 to 4", len(items))
	}
	list := make([]Key, len(items))
	for n := 0; err == nil && n < len(items); n++ {
		err = unpack(items[n], &list[n].ID, &list[n].Data)
	}
	return list, err
}

// RepeatsCounter reports whether an answer to a challenge has an invocation
// counter, and the APDUs that carried it used the same one.
func RepeatsCounter(m security.Mechanism, answer []byte, carriers []uint32) bool {
	header, _, err := security.ParseHeader(answer)
	return err == nil && (m == security.HLSGMAC || m == security.HLSCMAC) && slices.Contains(carriers, header.Counter)
}
