package dlms

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// A Value is a COSEM Data value: what [Client.Get] returns and [Client.Set] takes,
// decoded. The zero Value is null-data.
//
// A decoded or parsed Value is nested at most 16 deep and holds at most 65,536 values.
type Value struct{ data axdr.Data }

// DecodeValue reads one A-XDR value that fills b.
func DecodeValue(b []byte) (Value, error) {
	data, err := axdr.ParseData(bytes.Clone(b))
	return Value{data}, err
}

// ParseValue reads the notation of [Value.String], such as
//
//	structure{enum 1, long-unsigned 900, octet-string 0A0B, visible-string "abc"}
//
// The text may have 1 MiB. An error never quotes it, because it may be a secret.
func ParseValue(text string) (Value, error) {
	data, err := axdr.ParseText(text)
	return Value{data}, err
}

// NewValue returns the value of the COSEM type that matches T. A []byte is an
// octet-string, and a string is a visible-string if it is printable ASCII and a
// utf8-string if not. A time is an octet-string that holds a date-time, as a Clock
// takes it. [ParseValue] builds the remaining types.
func NewValue[T bool | int8 | int16 | int32 | int64 | uint8 | uint16 | uint32 | uint64 | float32 | float64 | []byte | string | time.Time](v T) Value {
	var data axdr.Data
	switch v := any(v).(type) {
	case bool:
		data = axdr.Number(axdr.TypeBool, 0)
		if v {
			data = axdr.Number(axdr.TypeBool, 1)
		}
	case int8:
		data = axdr.Number(axdr.TypeInt8, uint64(v))
	case int16:
		data = axdr.Number(axdr.TypeInt16, uint64(v))
	case int32:
		data = axdr.Number(axdr.TypeInt32, uint64(v))
	case int64:
		data = axdr.Number(axdr.TypeInt64, uint64(v))
	case uint8:
		data = axdr.Number(axdr.TypeUint8, uint64(v))
	case uint16:
		data = axdr.Number(axdr.TypeUint16, uint64(v))
	case uint32:
		data = axdr.Uint32(v)
	case uint64:
		data = axdr.Number(axdr.TypeUint64, v)
	case float32:
		data = axdr.Number(axdr.TypeFloat32, uint64(math.Float32bits(v)))
	case float64:
		data = axdr.Number(axdr.TypeFloat64, math.Float64bits(v))
	case []byte:
		data = axdr.Octets(bytes.Clone(v))
	case string:
		data = axdr.Data{Type: axdr.TypeVisible, Bytes: []byte(v)}
		if strings.ContainsFunc(v, func(r rune) bool { return r < ' ' || r > '~' }) {
			data.Type = axdr.TypeUTF8
		}
	case time.Time:
		data = axdr.Octets(axdr.DateTime(v))
	}
	return Value{data}
}

// NewEnum returns an enum.
func NewEnum(n uint8) Value { return Value{axdr.Enum(n)} }

// NewArray returns an array.
func NewArray(items ...Value) Value { return Value{axdr.Array(dataOf(items)...)} }

// NewStructure returns a structure.
func NewStructure(items ...Value) Value { return Value{axdr.Structure(dataOf(items)...)} }

func dataOf(values []Value) []axdr.Data {
	items := make([]axdr.Data, len(values))
	for i, v := range values {
		items[i] = v.data
	}
	return items
}

// Encode returns the value in A-XDR.
func (v Value) Encode() []byte { return v.data.Encode() }

// Type returns the standard's name of the value's type, such as "long-unsigned".
func (v Value) Type() string { return v.data.Type.String() }

// Items returns the members of an array, a structure or a compact-array.
func (v Value) Items() ([]Value, error) {
	members, ok := v.data.Members()
	if !ok {
		return nil, fmt.Errorf("the value is of type %v, and has no members that can be read", v.data.Type)
	}
	items := make([]Value, len(members))
	for i, member := range members {
		items[i] = Value{member}
	}
	return items, nil
}

// Bool returns a boolean.
func (v Value) Bool() (bool, error) { return v.data.AsBool() }

// Int returns a whole number of any type, or an enum, if it fits.
func (v Value) Int() (int64, error) {
	n, err := v.data.AsUint()
	if err != nil {
		return v.data.AsInt()
	}
	if n > math.MaxInt64 {
		return 0, fmt.Errorf("%d does not fit in an int64", n)
	}
	return int64(n), nil
}

// Uint returns an unsigned number of any size, or an enum.
func (v Value) Uint() (uint64, error) { return v.data.AsUint() }

// Float returns a float32 or a float64.
func (v Value) Float() (float64, error) { return v.data.AsFloat() }

// Bytes returns the content of an octet-string, a visible-string or a utf8-string.
func (v Value) Bytes() ([]byte, error) {
	b, err := v.data.AsOctets()
	return bytes.Clone(b), err
}

// Time returns a date-time, or an octet-string that holds one. The deviation is read
// as the minutes from local time to UTC, so -60 is UTC+1. If the value has none, the
// time is in local, which must not be nil.
func (v Value) Time(local *time.Location) (time.Time, error) { return v.data.AsTime(local) }

// String returns one line that is safe for a terminal. [ParseValue] reads it, unless
// it has a compact-array.
func (v Value) String() string { return v.data.String() }

// Lines is like [Value.String], but gives each member of a long array or structure
// its own indented line.
func (v Value) Lines() []string { return v.data.Lines() }

// valueJSON is a Value as [Value.MarshalJSON] writes it.
type valueJSON struct {
	Type string `json:"type"`
	// Value is nil, a bool, a json.Number, a string or a []valueJSON.
	Value any    `json:"value"`
	Text  string `json:"text,omitempty"`
	Time  string `json:"time,omitempty"`
}

// MarshalJSON writes an object with "type" and "value". Binary content is in hex, with
// "text" or "time" beside it where it can be read as such.
func (v Value) MarshalJSON() ([]byte, error) {
	encoded, err := json.Marshal(newValueJSON(v.data))
	if err != nil {
		return nil, err
	}
	// encoding/json leaves C1 controls and direction overrides as they are, and a
	// terminal would act on them.
	var safe []byte
	for _, r := range string(encoded) {
		if unicode.IsGraphic(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe, nil
}

func newValueJSON(d axdr.Data) valueJSON {
	return valueJSON{Type: d.Type.String(), Value: jsonContent(d), Text: d.PrintableText(), Time: d.TimeText()}
}

func jsonContent(d axdr.Data) any {
	if members, ok := d.Members(); ok {
		items := make([]valueJSON, len(members))
		for i, member := range members {
			items[i] = newValueJSON(member)
		}
		return items
	}
	switch d.Type {
	case axdr.TypeNull, axdr.TypeDontCare:
		return nil
	case axdr.TypeBool:
		return d.Bytes[0] != 0
	case axdr.TypeVisible, axdr.TypeUTF8:
		return string(d.Bytes)
	case axdr.TypeBits:
		return d.Bits()
	case axdr.TypeOctets, axdr.TypeBCD, axdr.TypeDateTime, axdr.TypeDate, axdr.TypeTime, axdr.TypeCompactArray:
		return fmt.Sprintf("%X", d.Bytes)
	}
	if f, err := d.AsFloat(); err == nil && (math.IsNaN(f) || math.IsInf(f, 0)) {
		return d.Content() // JSON has no such numbers
	}
	return json.Number(d.Content())
}
