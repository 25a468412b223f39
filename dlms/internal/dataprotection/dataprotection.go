// Package dataprotection encodes the parameters and results of the methods of a Data
// protection object (class 30, version 0). Package protect applies the protection.
//
// Start with [Message].
package dataprotection

import (
	"errors"
	"fmt"
	"math"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
)

// Class is the class_id of Data protection.
const Class = 30

// DefaultName is the logical name of a meter's first Data protection object.
var DefaultName = [6]byte{0, 0, 43, 2, 0, 255}

// The attributes.
const (
	Buffer byte = iota + 2
	ObjectList
	ParametersGet
	ParametersSet
	RequiredProtection
)

// MaxObjects limits the attributes that one request names.
const MaxObjects = 256

// A Kind is the number of the method that takes a [Message], or Result.
type Kind byte

// The kinds of message.
const (
	Result Kind = iota // what Get and Invoke return
	Get
	Set
	Invoke
)

// String returns the method's name in the standard, or "result".
func (k Kind) String() string {
	return [...]string{"result", "get_protected_attributes", "set_protected_attributes", "invoke_protected_method"}[k]
}

// A Message is the parameter or the result of a method.
type Message struct {
	Kind Kind
	// Objects are the attributes of Get and Set, or the one method of Invoke.
	Objects []Object
	// Data holds a structure with a value for each attribute, or the method's parameter
	// or result. In Get it has no content, and its layers are those to apply to the result.
	Data protect.Data
}

// An Object is an attribute or a method.
type Object struct {
	apdu.Ref
	DataIndex uint16 // selects one member of the attribute's value, counted from 1
	// Restricted says that the request selects a range of dates or entries. It is
	// only read: Encode writes no restriction.
	Restricted bool
}

// Encode returns the message as a COSEM value.
func (m Message) Encode() axdr.Data {
	var fields []axdr.Data
	switch m.Kind {
	case Get, Set:
		objects := axdr.Array()
		for _, o := range m.Objects {
			noRestriction := axdr.Structure(axdr.Enum(0), axdr.Data{})
			definition := append(encodeRef(o.Ref), axdr.Number(axdr.TypeUint16, uint64(o.DataIndex)), noRestriction)
			objects.Items = append(objects.Items, axdr.Structure(definition...))
		}
		fields = append(fields, objects)
	case Invoke:
		fields = append(fields, axdr.Structure(encodeRef(m.Objects[0].Ref)...))
	}
	fields = append(fields, encodeLayers(m.Data.Layers))
	if m.Kind != Get {
		fields = append(fields, axdr.Octets(m.Data.Content))
	}
	return axdr.Structure(fields...)
}

func encodeRef(r apdu.Ref) []axdr.Data {
	return []axdr.Data{axdr.Number(axdr.TypeUint16, uint64(r.Class)), axdr.Octets(r.Name[:]), axdr.Number(axdr.TypeInt8, uint64(r.Index))}
}

// Parse reads a message of a known kind. It has 1 to [protect.MaxLayers] layers.
func Parse(kind Kind, d axdr.Data) (Message, error) {
	size := 3
	if kind == Result || kind == Get {
		size = 2
	}
	fields, err := d.AsStructure(size)
	if err != nil {
		return Message{}, err
	}
	m := Message{Kind: kind}
	if kind != Result {
		m.Objects, err = parseTarget(kind, fields[0])
		if err != nil {
			return Message{}, err
		}
		fields = fields[1:]
	}
	m.Data.Layers, err = parseLayers(fields[0])
	if err != nil {
		return Message{}, fmt.Errorf("protection_parameters: %w", err)
	}
	if kind != Get {
		m.Data.Content, err = fields[1].AsOctets()
		if err != nil {
			return Message{}, fmt.Errorf("the protected data: %w", err)
		}
	}
	return m, nil
}

// parseTarget reads the attributes or the method that a request names.
func parseTarget(kind Kind, d axdr.Data) ([]Object, error) {
	if kind == Invoke {
		ref, _, err := parseRef(d, 3)
		if err != nil {
			return nil, fmt.Errorf("object_method: %w", err)
		}
		return []Object{{Ref: ref}}, nil
	}
	entries, err := arrayOf(d, MaxObjects)
	if err != nil {
		return nil, fmt.Errorf("object_list: %w", err)
	}
	objects := make([]Object, len(entries))
	for i, entry := range entries {
		objects[i], err = parseObject(entry)
		if err != nil {
			return nil, fmt.Errorf("object_list: entry %d: %w", i+1, err)
		}
	}
	return objects, nil
}

// arrayOf returns the members of an array that has 1 to limit.
func arrayOf(d axdr.Data, limit int) ([]axdr.Data, error) {
	entries, err := d.AsArray()
	if err == nil && (len(entries) == 0 || len(entries) > limit) {
		return nil, fmt.Errorf("the array has %d entries, not 1 to %d", len(entries), limit)
	}
	return entries, err
}

// parseRef reads the first three members of a structure, and returns the others.
func parseRef(d axdr.Data, size int) (apdu.Ref, []axdr.Data, error) {
	fields, err := d.AsStructure(size)
	if err != nil {
		return apdu.Ref{}, nil, err
	}
	class, classErr := fields[0].AsUint()
	name, nameErr := fields[1].AsOctets()
	if errors.Join(classErr, nameErr) != nil || class > math.MaxUint16 || len(name) != len(apdu.Ref{}.Name) || fields[2].Type != axdr.TypeInt8 {
		return apdu.Ref{}, nil, errors.New("it does not begin with a class, a logical name and an index")
	}
	return apdu.Ref{Class: uint16(class), Name: [6]byte(name), Index: fields[2].Bytes[0]}, fields[3:], nil
}

func parseObject(d axdr.Data) (Object, error) {
	const restrictionByEntry = 2
	ref, rest, err := parseRef(d, 5)
	if err != nil {
		return Object{}, err
	}
	dataIndex, err := rest[0].AsUint()
	if err != nil || dataIndex > math.MaxUint16 {
		return Object{}, errors.New("data_index is not a number from 0 to 65535")
	}
	restriction, _, err := parseChoice(rest[1], restrictionByEntry)
	if err != nil {
		return Object{}, fmt.Errorf("restriction: %w", err)
	}
	return Object{Ref: ref, DataIndex: uint16(dataIndex), Restricted: restriction != 0}, nil
}

// parseChoice reads a structure of an enum up to highest, and the value that the enum describes.
func parseChoice(d axdr.Data, highest byte) (byte, axdr.Data, error) {
	fields, err := d.AsStructure(2)
	if err != nil {
		return 0, axdr.Data{}, err
	}
	choice, err := parseEnum(fields[0], highest)
	return choice, fields[1], err
}

func parseEnum(d axdr.Data, highest byte) (byte, error) {
	n, err := d.AsEnum()
	if err == nil && n > highest {
		return 0, fmt.Errorf("enum %d is unknown", n)
	}
	return n, err
}
