package simulator

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const publicClient = "client_address: 16\nmechanism: none\nprotection: none"

// TestObjectListStatesTheRealRights tries to read and to write every attribute
// in the list, and to call every method that it forbids.
func TestObjectListStatesTheRealRights(t *testing.T) {
	const meter = "association_object: 0.0.40.0.3.255"
	for client, wantReadable := range map[string]int{meter: 37, publicClient: 18} {
		r := newFixture(t, dlms.Suite1, meter).start()
		r.ok(r.client.Model.Load([]byte(client)))
		c := r.dial()
		list := must(axdr.ParseData(must(c.Get(t.Context(), dlms.Member{Class: 15, Object: currentAssociation, Index: 2}))))
		readable := 0
		check := func(m dlms.Member, allowed bool, err error) {
			if allowed && err != nil || !allowed && !errors.Is(err, apdu.Denied) {
				t.Errorf("%q: %+v: allowed is %v, but got %v", client, m, allowed, err)
			}
		}
		for _, element := range list.Items {
			m := dlms.Member{Class: uint16(must(element.Items[0].AsUint())), Object: dlms.ObjectName(element.Items[2].Bytes)}
			rights := element.Items[3]
			for _, attribute := range rights.Items[0].Items {
				m.Index = attribute.Items[0].Bytes[0]
				mode := must(attribute.Items[1].AsEnum())
				value, err := c.Get(t.Context(), m)
				check(m, mode&1 != 0, err)
				if err != nil {
					value = []byte{9, 0}
				}
				check(m, mode&2 != 0, c.Set(t.Context(), m, value))
				readable += int(mode & 1)
			}
			for _, method := range rights.Items[1].Items {
				m.Index = method.Items[0].Bytes[0]
				if must(method.Items[1].AsEnum()) == 0 {
					_, err := c.Action(t.Context(), m, nil)
					check(m, false, err)
				}
			}
		}
		if len(list.Items) != 7 || readable != wantReadable {
			t.Errorf("%q: %d objects with %d readable attributes", client, len(list.Items), readable)
		}
		r.ok(c.Close())
	}
}

func TestAssociationAttributes(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	c := r.dial()
	defer c.Close()
	for index, want := range map[byte]string{
		2: "0204 120001 1100 090600002A0000FF 0202 0102 02030F01160100 02030F02160100 0100", // the device name's entry
		3: "0202 0F01 120001",
		4: "0207 1102 1110 1202F4 1105 1108 1101 1103",
		5: "0206 0418601C19 120400 120400 1106 0F00 0900",
		6: "0207 1102 1110 1202F4 1105 1108 1102 1105",
		8: "1602",
		9: "0906 00002B0000FF",
	} {
		got, err := c.Get(t.Context(), dlms.Member{Class: 15, Object: currentAssociation, Index: index})
		if err != nil || !bytes.Contains(got, testenv.Hex(t, want)) {
			t.Errorf("attribute %d is %X: %v", index, got, err)
		}
	}
}

// connect returns a connection to the meter that needs no link.
func (r *fixture) connect() *connection {
	return &connection{meter: r.meter, associations: map[uint16]*association{}}
}

func TestSlightlyLongRequestIsTolerated(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "max_pdu: 256").start()
	c := r.connect()
	for size, want := range map[int]byte{257: apdu.TagGeneralBlock, 272: apdu.TagGeneralBlock, 273: apdu.TagException} {
		c.answer(16, testenv.Hex(t, "601DA109060760857405080101BE10040E01000000065F1F0400621E5DFFFF"))
		const headerSize = 9
		block := testenv.Hex(t, fmt.Sprintf("E0 01 0001 0000 82%04X", size-headerSize))
		block = append(block, make([]byte, size-headerSize)...)
		if got := c.answer(16, block); got[0] != want {
			t.Errorf("%d bytes: got %X", len(block), got)
		}
		r.refused(nil, "", fmt.Sprintf("an APDU has %d bytes, and the limit is 256", len(block)))
	}
}

func TestFirstCounterAndPlainRelease(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "")
	r.config.Secrets = dlms.Secrets{GUEK: testenv.Hex(t, "000102030405060708090A0B0C0D0E0F"), GAK: testenv.Hex(t, "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF")}
	c := r.start().connect()
	aare := c.answer(1, testenv.Hex(t, "605DA109060760857405080103A60A04084D4D4D00000000018A0207808B0760857405080205"+
		"AC12801037713C274B094E31774C4B18231C6F30BE230421211F31000000658503BEFB2EF8F2733CE98F7994A52F3464C175B01CD3371ADB0B"))
	if !bytes.Contains(aare, testenv.Hex(t, "281F31 00000001")) {
		t.Errorf("the first AARE is %X", aare)
	}

	forged := apdu.MarshalRelease(apdu.TagRLRQ, append(testenv.Hex(t, "211F31 00000066"), make([]byte, 26)...))
	r.refused(apdu.Refusal(c.answer(1, forged)), "deciphering-error", "tag is wrong")

	got := c.answer(1, testenv.Hex(t, "6203800100"))
	if !bytes.Equal(got, testenv.Hex(t, "6303800100")) || c.associations[1] != nil {
		t.Errorf("a plain RLRQ got %X", got)
	}
	r.refused(nil, "", "tolerated: the RLRQ of a ciphered association is not ciphered")
}
