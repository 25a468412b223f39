package axdr

import (
	"bytes"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// texts has, for each text, its encoding worked out from the ASN.1 of Data.
var texts = map[string]string{
	"null-data":                              "00",
	"Boolean TRUE":                           "0301",
	"bit-string 1010000011":                  "040A A0C0",
	`bit-string ""`:                          "0400",
	"integer -128":                           "0F80",
	"long -0x10":                             "10FFF0",
	"unsigned 010":                           "110A",
	"long64-unsigned 18446744073709551615":   "15 FFFFFFFFFFFFFFFF",
	"float32 0.1":                            "17 3DCCCCCD",
	"float64 -1":                             "18 BFF0000000000000",
	"bcd 42":                                 "0D42",
	"octet-string 01 0203":                   "0903 010203",
	`octet-string ""`:                        "0900",
	`octet-string "a)\"{"`:                   "0904 6129227B",
	"octet-string 0.0.43.0.0.255":            "0906 00002B0000FF",
	"octet-string 2027-01-31T12:00:05+01:00": "090C 07EB011F07 0C000500 FFC4 FF",
	"date-time FFFF03FE07 02000000 8000 00":  "19 FFFF03FE07 02000000 8000 00",
	"date 2027-02-01":                        "1A 07EB020101",
	"time 23:59:58.25":                       "1B 173B3A19",
	`visible-string "\x1b[2J\xff"`:           "0A05 1B5B324AFF",
	`utf8-string "Ж\u202e"`:                  "0C05 D096E280AE",
	"array{}":                                "0100",
	"structure {\r\n enum 1 (why),\r\n a-xdr 1102,\r\n}\r\n": "0202 1601 1102",
}

func TestParseText(t *testing.T) {
	for text, encoding := range texts {
		want := testenv.Hex(t, encoding)
		d, err := ParseText(text)
		if err != nil || !bytes.Equal(d.Encode(), want) {
			t.Errorf("%q is %X, %v; want %X", text, d.Encode(), err, want)
		}
		again, err := ParseText(d.String())
		if err != nil || !bytes.Equal(again.Encode(), want) {
			t.Errorf("%q prints as %q, which is %X, %v", text, d, again.Encode(), err)
		}
	}
}

func TestBadText(t *testing.T) {
	for text, want := range map[string]string{
		"":                           "line 1, column 1: expected a type",
		"SECRET":                     "expected a type",
		"unsigned":                   "expected a value after unsigned",
		"unsigned 256":               "column 10: unsigned takes a whole number from 0 to 255",
		"long 32768":                 "from -32768 to 32767",
		"float32 1e39":               "within its range",
		"float32 1,5":                "more text follows",
		"octet-string SECRET":        "column 14: octet-string takes an even number",
		"octet-string 1 2":           "even number",
		`octet-string "SECRET`:       "no closing quote",
		`octet-string "SECRET\q"`:    "invalid escape",
		"visible-string SECRET":      "double quotes",
		`visible-string "é"`:         "only ASCII",
		"bit-string 12":              "digits 0 and 1",
		"date 2027-02-30":            "the form 2027-01-31, or 10 hex digits",
		"array{enum 1\n enum 2}":     "line 2, column 2: expected a comma",
		"array{enum 1":               "expected a comma or }",
		"enum 1 (SECRET":             "more text follows",
		"a-xdr 0902AA":               "not one complete A-XDR value",
		strings.Repeat("array{", 99): "nested more than 16",
		"array{a-xdr " + strings.Repeat("0101", 16) + "00}":      "nested more than 16",
		"array{" + strings.Repeat("null-data,", MaxValues) + "}": "more than 65536 values",
		strings.Repeat(" ", MaxText+1):                           "more than 1048576 bytes",
	} {
		_, err := ParseText(text)
		testenv.WantError(t, err, want)
		if err != nil && strings.Contains(err.Error(), "SECRET") {
			t.Errorf("the error quotes the value: %v", err)
		}
	}
}

func TestReadableText(t *testing.T) {
	for encoding, want := range map[string]string{
		"0903 4D4D4D":                      `octet-string 4D4D4D ("MMM")`,
		"0902 1B63":                        "octet-string 1B63",
		"090C 07EB011F07 0C0005FF FFC4 00": "octet-string 07EB011F070C0005FFFFC400 (2027-01-31 12:00:05, deviation -60 min)",
		"1A FFFF0C19FF":                    "date FFFF0C19FF (*-12-25)",
		"13 010002 09 05 0141 024243":      `compact-array{array{octet-string 41 ("A"), octet-string 4243 ("BC")}}`,
		"13 12 03 000100":                  "compact-array 1203000100",   // the contents end inside a value
		"13 01FFFF00 01 00":                "compact-array 01FFFF000100", // elements without bytes
	} {
		d, err := ParseData(testenv.Hex(t, encoding))
		if err != nil || d.String() != want {
			t.Errorf("%s is %v, %v; want %s", encoding, d, err, want)
		}
	}
}

func TestAsTime(t *testing.T) {
	local := time.FixedZone("", 3*60*60)
	for encoding, want := range map[string]string{
		"07EB011F07 0C000519 FFC4 00": "2027-01-31T11:00:05.25Z",
		"07EB011FFF 0C00FFFF 8000 FF": "2027-01-31T09:00:00Z",
		"07EB021EFF 0C000000 0000 00": "",
		"FFFF011FFF 0C000000 0000 00": "",
	} {
		got, err := Octets(testenv.Hex(t, encoding)).AsTime(local)
		if want == "" {
			testenv.WantError(t, err, "wildcard or an invalid field")
		} else if err != nil || got.UTC().Format(time.RFC3339Nano) != want {
			t.Errorf("%s is %v, %v; want %s", encoding, got, err, want)
		}
	}
}

// FuzzText takes its input both as text and as an encoding.
func FuzzText(f *testing.F) {
	for text, encoding := range texts {
		f.Add([]byte(text))
		f.Add(testenv.Hex(f, encoding))
	}
	f.Add(testenv.Hex(f, "13 010002 09 05 0141 024243"))
	f.Fuzz(func(t *testing.T, b []byte) {
		d, err := ParseText(string(b))
		if err != nil {
			d, _ = ParseData(b)
		}
		text := d.String()
		if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("%q is not safe for a terminal", text)
		}
		if strings.Contains(text, "compact-array") || len(b) > 1<<12 {
			return
		}
		again, err := ParseText(strings.Join(d.Lines(), "\n"))
		if err != nil || again.String() != text {
			t.Errorf("%s became %v, %v", text, again, err)
		}
	})
}
