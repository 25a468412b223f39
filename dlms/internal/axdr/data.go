package axdr

import (
	"encoding/binary"
	"fmt"
	"math"
)

// Limits on one Data value.
const (
	MaxDepth  = 16      // arrays and structures inside one another
	MaxValues = 1 << 16 // values in all, containers included
)

// A Type is the tag of a COSEM Data value.
type Type byte

// The types of the Data choice.
const (
	TypeNull         Type = 0
	TypeArray        Type = 1
	TypeStructure    Type = 2
	TypeBool         Type = 3
	TypeBits         Type = 4
	TypeInt32        Type = 5
	TypeUint32       Type = 6
	TypeOctets       Type = 9
	TypeVisible      Type = 10
	TypeUTF8         Type = 12
	TypeBCD          Type = 13
	TypeInt8         Type = 15
	TypeInt16        Type = 16
	TypeUint8        Type = 17
	TypeUint16       Type = 18
	TypeCompactArray Type = 19
	TypeInt64        Type = 20
	TypeUint64       Type = 21
	TypeEnum         Type = 22
	TypeFloat32      Type = 23
	TypeFloat64      Type = 24
	TypeDateTime     Type = 25
	TypeDate         Type = 26
	TypeTime         Type = 27
	TypeDontCare     Type = 255
)

// variable is the size of a type whose values differ in length.
const variable = -1

var types = map[Type]struct {
	name string
	size int
}{
	TypeNull:         {"null-data", 0},
	TypeArray:        {"array", variable},
	TypeStructure:    {"structure", variable},
	TypeBool:         {"boolean", 1},
	TypeBits:         {"bit-string", variable},
	TypeInt32:        {"double-long", 4},
	TypeUint32:       {"double-long-unsigned", 4},
	TypeOctets:       {"octet-string", variable},
	TypeVisible:      {"visible-string", variable},
	TypeUTF8:         {"utf8-string", variable},
	TypeBCD:          {"bcd", 1},
	TypeInt8:         {"integer", 1},
	TypeInt16:        {"long", 2},
	TypeUint8:        {"unsigned", 1},
	TypeUint16:       {"long-unsigned", 2},
	TypeCompactArray: {"compact-array", variable},
	TypeInt64:        {"long64", 8},
	TypeUint64:       {"long64-unsigned", 8},
	TypeEnum:         {"enum", 1},
	TypeFloat32:      {"float32", 4},
	TypeFloat64:      {"float64", 8},
	TypeDateTime:     {"date-time", 12},
	TypeDate:         {"date", 5},
	TypeTime:         {"time", 4},
	TypeDontCare:     {"dont-care", 0},
}

// String returns the type's name in the standard.
func (t Type) String() string {
	if info, ok := types[t]; ok {
		return info.name
	}
	return fmt.Sprintf("type %d", byte(t))
}

// Data is a COSEM value. The zero Data is null-data.
type Data struct {
	Type Type
	// Bytes is the content of a string or of a number, without tag or
	// length. For a bit-string or a compact-array it is all that follows
	// the tag.
	Bytes []byte
	// Items are the members of an array or a structure.
	Items []Data
}

// Array returns an array.
func Array(items ...Data) Data { return Data{Type: TypeArray, Items: items} }

// Structure returns a structure.
func Structure(items ...Data) Data { return Data{Type: TypeStructure, Items: items} }

// Octets returns an octet-string.
func Octets(b []byte) Data { return Data{Type: TypeOctets, Bytes: b} }

// Enum returns an enum.
func Enum(v byte) Data { return Data{Type: TypeEnum, Bytes: []byte{v}} }

// Uint32 returns a double-long-unsigned.
func Uint32(v uint32) Data {
	return Data{Type: TypeUint32, Bytes: binary.BigEndian.AppendUint32(nil, v)}
}

// Number returns a value of a fixed-size type from the low bytes of bits.
func Number(t Type, bits uint64) Data {
	b := binary.BigEndian.AppendUint64(nil, bits)
	return Data{Type: t, Bytes: b[len(b)-types[t].size:]}
}

// AsOctets returns the content of an octet-string or of a text.
func (d Data) AsOctets() ([]byte, error) {
	if d.Type != TypeOctets && d.Type != TypeVisible && d.Type != TypeUTF8 {
		return nil, d.isNot("an octet-string")
	}
	return d.Bytes, nil
}

// AsUint returns the value of an enum or of an unsigned number of any size.
func (d Data) AsUint() (uint64, error) {
	switch d.Type {
	case TypeEnum, TypeUint8, TypeUint16, TypeUint32, TypeUint64:
		return bigEndian(d.Bytes), nil
	}
	return 0, d.isNot("an unsigned number")
}

// AsInt returns the value of a signed number of any size.
func (d Data) AsInt() (int64, error) {
	switch d.Type {
	case TypeInt8, TypeInt16, TypeInt32, TypeInt64:
		spare := 64 - 8*types[d.Type].size
		return int64(bigEndian(d.Bytes)<<spare) >> spare, nil
	}
	return 0, d.isNot("a signed number")
}

// AsFloat returns the value of a float32 or a float64.
func (d Data) AsFloat() (float64, error) {
	switch d.Type {
	case TypeFloat32:
		return float64(math.Float32frombits(uint32(bigEndian(d.Bytes)))), nil
	case TypeFloat64:
		return math.Float64frombits(bigEndian(d.Bytes)), nil
	}
	return 0, d.isNot("a floating-point number")
}

// AsBool returns the value of a boolean.
func (d Data) AsBool() (bool, error) {
	if d.Type != TypeBool {
		return false, d.isNot("a boolean")
	}
	return bigEndian(d.Bytes) != 0, nil
}

// AsEnum returns the value of an enum.
func (d Data) AsEnum() (byte, error) {
	if d.Type != TypeEnum {
		return 0, d.isNot("an enum")
	}
	return byte(bigEndian(d.Bytes)), nil
}

// AsArray returns the members of an array.
func (d Data) AsArray() ([]Data, error) {
	if d.Type != TypeArray {
		return nil, d.isNot("an array")
	}
	return d.Items, nil
}

// AsStructure returns the members of a structure that has exactly n.
func (d Data) AsStructure(n int) ([]Data, error) {
	if d.Type != TypeStructure {
		return nil, d.isNot("a structure")
	}
	if len(d.Items) != n {
		return nil, fmt.Errorf("the structure has %d members, not %d", len(d.Items), n)
	}
	return d.Items, nil
}

func (d Data) isNot(want string) error {
	return fmt.Errorf("the value is of type %v, not %s", d.Type, want)
}

// Encode returns the value's encoding.
func (d Data) Encode() []byte { return d.Append(nil) }

// Append appends the value's encoding to b.
func (d Data) Append(b []byte) []byte {
	b = append(b, byte(d.Type))
	switch d.Type {
	case TypeArray, TypeStructure:
		b = AppendLength(b, len(d.Items))
		for _, item := range d.Items {
			b = item.Append(b)
		}
		return b
	case TypeOctets, TypeVisible, TypeUTF8:
		return AppendOctets(b, d.Bytes)
	}
	return append(b, d.Bytes...)
}

// ParseData reads one value that fills b.
func ParseData(b []byte) (Data, error) {
	r := NewReader(b)
	d := r.Data("the value")
	if err := r.End(); err != nil {
		return Data{}, err
	}
	return d, nil
}

// Data reads one value, within [MaxDepth] and [MaxValues].
func (r *Reader) Data(field string) Data {
	p := dataParser{Reader: r, field: field}
	if d := p.value(0); r.err == nil {
		return d
	}
	return Data{}
}

type dataParser struct {
	*Reader
	field  string
	values int
}

// tag reads the type of a value, and counts the value against the limits.
func (p *dataParser) tag(depth int) Type {
	t := Type(p.Byte(p.field))
	p.values++
	switch _, known := types[t]; {
	case !known:
		p.Failf("%s: %02X at byte %d is not a data type", p.field, byte(t), p.pos-1)
	case depth > MaxDepth:
		p.Failf("%s is nested more than %d deep", p.field, MaxDepth)
	case p.values > MaxValues:
		p.Failf("%s holds more than %d values", p.field, MaxValues)
	}
	return t
}

func (p *dataParser) value(depth int) Data {
	d := Data{Type: p.tag(depth)}
	body := p.rest
	start := p.pos
	switch d.Type {
	case TypeArray, TypeStructure:
		for n := p.Count(p.field); n > 0 && p.err == nil; n-- {
			d.Items = append(d.Items, p.value(depth+1))
		}
		return d
	case TypeOctets, TypeVisible, TypeUTF8:
		d.Bytes = p.Octets(p.field)
		return d
	case TypeBits:
		p.Bytes(p.field, int((uint(p.Length(p.field))+7)/8))
	case TypeCompactArray:
		p.description(depth + 1)
		p.Octets(p.field)
	default:
		p.Bytes(p.field, types[d.Type].size)
	}
	if n := p.pos - start; n > 0 {
		d.Bytes = body[:n:n]
	}
	return d
}

// description skips the TypeDescription of a compact-array.
func (p *dataParser) description(depth int) {
	switch t := p.tag(depth); {
	case p.err != nil:
	case t == TypeArray:
		p.Uint16(p.field)
		p.description(depth + 1)
	case t == TypeStructure:
		for n := p.Count(p.field); n > 0 && p.err == nil; n-- {
			p.description(depth + 1)
		}
	}
}
