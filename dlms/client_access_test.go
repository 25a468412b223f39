package dlms

import (
	"maps"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// associationEntry is an object list with one Association LN, whose attribute 2 has the
// mode 6 and whose method 1 has the mode 2.
func associationEntry(t testing.TB, version string) []byte {
	return testenv.Hex(t, "0101 0204 12000F 11"+version+" 09060000280000FF 0202 0101 0203 0F02 1606 00 0101 0202 0F01 1602")
}

func TestAccessModesDependOnTheAssociationsVersion(t *testing.T) {
	attribute := accessTarget{apdu.Ref{Class: 15, Name: currentAssociation, Index: 2}, false}
	method := accessTarget{apdu.Ref{Class: 15, Name: currentAssociation, Index: 1}, true}
	authenticated := security.NewPolicy(security.Authenticated, 0)
	for version, want := range map[string]accessRights{
		"01": {attribute: authenticated, method: authenticated},
		"03": {attribute: authenticated}, // Table 35: 6 is write access with an authenticated request
	} {
		list, err := axdr.ParseData(associationEntry(t, version))
		if err != nil {
			t.Fatal(err)
		}
		got, err := parseAccessRights(list.Items)
		if err != nil || !maps.Equal(got, want) {
			t.Errorf("version %s: %v, %v", version, got, err)
		}
	}
}

// FuzzUnprotectedReaders covers what a client reads of access rights, pushes and a third
// party's APDUs.
func FuzzUnprotectedReaders(f *testing.F) {
	f.Add(associationEntry(f, "03"))
	f.Add(testenv.Hex(f, "0F00000001 00 0201 1105"))
	f.Add(testenv.Hex(f, "DD 0101 084D4D4D0000000002 084D4D4D0000BC614E 00 00 010000 06 2000000001 C0"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if list, err := axdr.ParseData(b); err == nil {
			rights, _ := parseAccessRights(list.Items)
			for target, required := range rights {
				if required == 0 || required&accessBits != 0 {
					t.Errorf("%v requires %02X", target, required)
				}
			}
		}
		if _, err := PushedValue(b); err == nil && protect.Name(b) != "data-notification" {
			t.Error("another APDU was read as a push")
		}
		if _, err := protect.ReadEnvelope(b); err == nil && !protect.IsProtected(b) {
			t.Error("a plain APDU has an envelope")
		}
	})
}
