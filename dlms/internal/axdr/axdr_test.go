package axdr

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestLength(t *testing.T) {
	for n, text := range map[int]string{0: "00", 127: "7F", 128: "8180", 255: "81FF", 256: "820100", 65536: "83010000", 1<<31 - 1: "847FFFFFFF"} {
		want := testenv.Hex(t, text)
		if got := AppendLength(nil, n); !bytes.Equal(got, want) || LengthSize(n) != len(want) {
			t.Errorf("%d is written %X in %d bytes, want %s", n, got, LengthSize(n), text)
		}
		r := NewReader(want)
		if got := r.Length("n"); got != n || r.End() != nil {
			t.Errorf("%s is read as %d (%v), want %d", text, got, r.Err(), n)
		}
	}
}

func TestReaderKeepsFirstError(t *testing.T) {
	r := NewReader([]byte{1, 2, 3})
	if r.Uint16("class") != 0x0102 || r.Uint32("counter") != 0 || r.Byte("later") != 0 {
		t.Error("a failed Reader returned data")
	}
	testenv.WantError(t, r.End(), "counter needs 4 bytes at byte 2, and 1 are left")
	if !errors.Is(r.Err(), ErrShort) {
		t.Error("the error is not ErrShort")
	}
}

var values = map[string]string{
	"00":                        "null-data",
	"0301":                      "boolean true",
	"040AFFC0":                  "bit-string 1111111111",
	"05FFFFFFFE":                "double-long -2",
	"0600000100":                "double-long-unsigned 256",
	"0A02411B":                  `visible-string "A\x1b"`,
	"0F80":                      "integer -128",
	"173FC00000":                "float32 1.5",
	"1302021112 03 010002":      "compact-array{structure{unsigned 1, long-unsigned 2}}",
	"0101 0202 1600 0903AABBCC": "array{structure{enum 0, octet-string AABBCC}}",
}

func TestData(t *testing.T) {
	for text, want := range values {
		b := testenv.Hex(t, text)
		d, err := ParseData(b)
		if err != nil || d.String() != want || !bytes.Equal(d.Encode(), b) {
			t.Errorf("%s: %v, encoded %X (%v); want %s", text, d, d.Encode(), err, want)
		}
	}
	built := Array(Structure(Enum(1), Octets([]byte{7}), Data{Type: TypeInt8, Bytes: []byte{0xFF}},
		Data{Type: TypeUint8, Bytes: []byte{2}}, Data{Type: TypeUint16, Bytes: []byte{0, 3}}, Uint32(4)))
	if got, want := built.Encode(), testenv.Hex(t, "0101 0206 1601 090107 0FFF 1102 120003 0600000004"); !bytes.Equal(got, want) {
		t.Errorf("got %X, want %X", got, want)
	}
}

func TestAccessorsCheckTheType(t *testing.T) {
	_, err := Enum(1).AsOctets()
	testenv.WantError(t, err, "enum, not an octet-string")
	_, err = Data{Type: TypeInt8, Bytes: []byte{1}}.AsUint()
	testenv.WantError(t, err, "integer, not an unsigned number")
	_, err = Data{Type: TypeUint8, Bytes: []byte{1}}.AsEnum()
	testenv.WantError(t, err, "unsigned, not an enum")
	_, err = Structure().AsArray()
	testenv.WantError(t, err, "structure, not an array")
	_, err = Structure(Enum(1)).AsStructure(2)
	testenv.WantError(t, err, "1 members, not 2")
}

func TestBadData(t *testing.T) {
	for _, c := range [][2]string{
		{"", "ends too soon"},
		{"07", "07 at byte 0 is not a data type"},
		{"0980", "does not begin a length"},
		{"0984FFFFFFFF", "too large"},
		{"01847FFFFFFF", "2147483647 items"},
		{"110100", "1 bytes follow"},
		{strings.Repeat("0101", 17) + "00", "nested more than 16"},
		{"13" + strings.Repeat("010001", 17) + "1100", "nested more than 16"},
		{"0183010000" + strings.Repeat("00", 65536), "more than 65536 values"},
	} {
		_, err := ParseData(testenv.Hex(t, c[0]))
		testenv.WantError(t, err, c[1])
	}
}

func FuzzParseData(f *testing.F) {
	for text := range values {
		f.Add(testenv.Hex(f, text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		d, err := ParseData(b)
		if err != nil {
			return
		}
		if again, err := ParseData(d.Encode()); err != nil || !reflect.DeepEqual(d, again) {
			t.Errorf("%v became %v (%v)", d, again, err)
		}
	})
}
