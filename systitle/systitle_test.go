package systitle_test

import (
	"fmt"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

var greenBook = systitle.Title{0x4D, 0x4D, 0x4D, 0, 0, 0xBC, 0x61, 0x4E}

func Example() {
	title, _ := systitle.Parse("4d:4d:4d:00:00:bc:61:4e")
	fmt.Println(title, title.Manufacturer())
	// Output: 4D4D4D0000BC614E MMM
}

func TestParseTakesWhatPeopleType(t *testing.T) {
	for _, s := range []string{
		"4D4D4D0000BC614E", "4d4d4d0000bc614e", " 4D 4D 4D 00 00 BC 61 4E\n",
		"4D-4D-4D-00-00-BC-61-4E", "4D4D4D\u20130000\u00A0BC614E",
	} {
		if got, err := systitle.Parse(s); err != nil || got != greenBook {
			t.Errorf("Parse(%q) = %v, %v", s, got, err)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for s, want := range map[string]string{
		"":                   "0 hex digits",
		"4D4D4D0000BC614":    "15 hex digits",
		"4D4D4D0000BC614E00": "18 hex digits",
		"4D4D4D0000BC614O":   "'O' is not a hex digit",
		"4.4E+15":            "'.' is not a hex digit",
	} {
		_, err := systitle.Parse(s)
		testenv.WantError(t, err, want)
	}
	_, err := systitle.FromBytes(make([]byte, 7))
	testenv.WantError(t, err, "8 bytes, not 7")
}

func TestAnEUI64HasNoManufacturerCode(t *testing.T) {
	if got := (systitle.Title{0x90, 0xB3, 0xD5}).Manufacturer(); got != "" {
		t.Errorf("Manufacturer = %q", got)
	}
}

func TestPrefix(t *testing.T) {
	for s, want := range map[string]bool{"4": true, "4d:4d:4": true, "4D4D4D0000BC614E": true, "4D4D5": false, "D": false} {
		p, err := systitle.ParsePrefix(s)
		if err != nil || p.Matches(greenBook) != want {
			t.Errorf("prefix %q: matches = %v, error %v", s, !want, err)
		}
	}
	_, err := systitle.ParsePrefix(" ")
	testenv.WantError(t, err, "0 hex digits")
}
