package dlms

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

// This conversation is made without any of the meter's keys. Suite 9 has no gak,
// so its tag rests on the dedicated key alone.
func TestUnencryptedDedicatedKeyVerifiesNothing(t *testing.T) {
	client := systitle.Title(testenv.Hex(t, "4D4D4D0000000001"))
	dedicated := bytes.Repeat([]byte{0x5A}, Suite9.KeySize())
	aarq := apdu.AARQ{Party: apdu.Party{
		Context: apdu.PlainContext, Title: client[:],
		User: apdu.Initiate{DedicatedKey: dedicated, Version: apdu.Version}.MarshalRequest(),
	}}
	plain := testenv.Hex(t, "C001C1 0008 0000010000FF 02 00")
	request, err := Protect(plain, ProtectOptions{
		Suite: Suite9, Title: client, Dedicated: dedicated,
		Layers:      []Layer{{Key: DedicatedKey, Protection: Authenticated | Encrypted}},
		NextCounter: func() (uint32, error) { return 1, nil },
	})
	sectest.Check(t, err)
	log := fmt.Appendf(nil, "%X\n%X\n", aarq.Marshal(), request)

	o := OpenOptions{Secrets: Secrets{GUEK: bytes.Repeat([]byte{0x11}, Suite9.KeySize())}}
	c, err := OpenCapture(log, o)
	sectest.Check(t, err)
	testenv.WantError(t, c.APDUs[1].Err, "dedicated")
	if notes := strings.Join(c.APDUs[0].Notes, "; "); !strings.Contains(notes, "not trusted") {
		t.Errorf("the notes are %q", notes)
	}

	o.Unverified = true
	c, err = OpenCapture(log, o)
	sectest.Check(t, err)
	if opened := c.APDUs[1]; !bytes.Equal(opened.Plain, plain) {
		t.Errorf("unverified, it opens to %X (%v)", opened.Plain, opened.Err)
	}
}
