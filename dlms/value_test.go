package dlms

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func ExampleDecodeValue() {
	// The scaler_unit of a Register, as Client.Get returns it.
	value, err := DecodeValue([]byte{0x02, 0x02, 0x0F, 0xFD, 0x16, 0x1E})
	if err != nil {
		panic(err)
	}
	items, _ := value.Items()
	scaler, _ := items[0].Int()
	fmt.Println(value, scaler)
	fmt.Printf("%X\n", NewStructure(NewValue(int8(-3)), NewEnum(30)).Encode())
	// Output:
	// structure{integer -3, enum 30} -3
	// 02020FFD161E
}

func TestNewValue(t *testing.T) {
	noon := time.Date(2027, 1, 31, 12, 0, 0, 0, time.FixedZone("", 3600))
	got := NewArray(NewValue(true), NewValue(int16(-2)), NewValue(int32(-2)), NewValue(int64(-2)),
		NewValue(uint8(1)), NewValue(uint16(1)), NewValue(uint32(1)), NewValue(uint64(1)), NewValue(float32(1)), NewValue(1.0),
		NewValue([]byte{7}), NewValue("a"), NewValue("é"), NewValue(noon)).Encode()
	want := testenv.Hex(t, "010E 0301 10FFFE 05FFFFFFFE 14FFFFFFFFFFFFFFFE 1101 120001 0600000001 150000000000000001"+
		"173F800000 183FF0000000000000 090107 0A0161 0C02C3A9 090C07EB011F070C000000FFC4FF")
	if !bytes.Equal(got, want) {
		t.Errorf("got  %X\nwant %X", got, want)
	}
	_, err := NewValue(uint64(math.MaxUint64)).Int()
	testenv.WantError(t, err, "does not fit")
	_, err = NewEnum(1).Items()
	testenv.WantError(t, err, "enum, and has no members")
}

func TestValueJSON(t *testing.T) {
	for text, want := range map[string]string{
		"null-data":                            `{"type":"null-data","value":null}`,
		"array{}":                              `{"type":"array","value":[]}`,
		"structure{boolean true}":              `{"type":"structure","value":[{"type":"boolean","value":true}]}`,
		"long64-unsigned 18446744073709551615": `{"type":"long64-unsigned","value":18446744073709551615}`,
		"float32 0.1":                          `{"type":"float32","value":0.1}`,
		"float64 NaN":                          `{"type":"float64","value":"NaN"}`,
		"bit-string 101":                       `{"type":"bit-string","value":"101"}`,
		`octet-string "AB"`:                    `{"type":"octet-string","value":"4142","text":"AB"}`,
		"date 2027-01-31":                      `{"type":"date","value":"07EB011F07","time":"2027-01-31"}`,
		`utf8-string "Ж\x1b\u009b\u202e"`:      `{"type":"utf8-string","value":"Ж\u001b\u009b\u202e"}`,
	} {
		value, err := ParseValue(text)
		if err != nil {
			t.Fatal(err)
		}
		got, err := json.Marshal(value)
		if err != nil || string(got) != want {
			t.Errorf("%s is %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestParseMember(t *testing.T) {
	got, err := ParseMember("3/1-0:1.8.0*255/-1")
	if want := (Member{3, ObjectName{1, 0, 1, 8, 0, 255}, 255}); err != nil || got != want {
		t.Errorf("got %v, %v", got, err)
	}
	for text, want := range map[string]string{
		"0.0.42.0.0.255":         "CLASS/OBIS/INDEX",
		"65536/0.0.42.0.0.255/2": "the class",
		"1/0.0.42/2":             "six numbers",
		"1/0.0.42.0.0.255/256":   "the index",
	} {
		_, err := ParseMember(text)
		testenv.WantError(t, err, want)
	}
}
