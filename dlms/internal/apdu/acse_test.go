package apdu

import (
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// The Elster EK240 sends this AARE. Its outer, AA and BE lengths are too short.
const shortLengths = "6141 A109060760857405080101 A203020100 A305A103020100 88020780 890760857405080201" +
	"AA02 8008 3132333435363738 BE0F 040E 0800065F1F040000001D02000007"

func TestAAREWithWrongOuterLengths(t *testing.T) {
	b := testenv.Hex(t, shortLengths)
	a, err := ParseAARE(b)
	if err != nil || a.Rejected || a.Mechanism != 1 || string(a.Value) != "12345678" {
		t.Fatalf("got %+v, %v", a, err)
	}
	terms, err := ParseInitiateResponse(a.User)
	if err != nil || terms.MaxPDU != 0x200 {
		t.Errorf("got %+v, %v", terms, err)
	}
	_, err = ParseAARE(b[:len(b)-1])
	testenv.WantError(t, err, "malformed AARE")
}

func TestAAREWithForeignMechanismName(t *testing.T) {
	a, err := ParseAARE(testenv.Hex(t, "611B A109060760857405080101 A203020100 A305A103020100 89022A03"))
	if err != nil || a.Mechanism != 0 {
		t.Errorf("got %+v, %v", a, err)
	}
}
