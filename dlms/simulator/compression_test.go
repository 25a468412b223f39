package simulator

import (
	"bytes"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// bytesOnTheLink writes and reads a repetitive value, and counts the bytes of the APDUs.
func (r *fixture) bytesOnTheLink() (sent, received int) {
	r.meddle(func(request, reply []byte) []byte {
		r.log.Lock()
		defer r.log.Unlock()
		sent += len(request)
		received += len(reply)
		return reply
	})
	r.exercise()
	return sent, received
}

func TestCompression(t *testing.T) {
	const valueSize = 1280
	for _, suite := range []dlms.Suite{dlms.Suite1, dlms.Suite2} {
		for _, model := range []string{"dedicated_key: true", "ciphering: general-ciphering", "protection: authenticated", "dialect: gurux"} {
			r := newFixture(t, suite, model).start()
			r.client.Model.Compression = true
			if sent, received := r.bytesOnTheLink(); sent > valueSize || received > valueSize {
				t.Errorf("suite %v, %s: %d bytes were sent and %d received", suite, model, sent, received)
			}
		}
	}
}

func TestOnlyTheMeterCompresses(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "{compression: true, ciphering: general-glo}").start()
	r.client.Model.Compression = false
	if sent, received := r.bytesOnTheLink(); sent < 1280 || received > 1280 {
		t.Errorf("%d bytes were sent and %d received", sent, received)
	}
}

func TestCompressedBlocksFitThePDU(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "{compression: true, max_pdu: 200, conformance: 0x401C19}").start()
	var text []byte
	for n := range 1000 {
		text = append(text, byte(n*n>>3))
	}
	value := dlms.NewValue(text).Encode()
	c := r.dial()
	defer c.Close()
	r.ok(c.Set(t.Context(), labelValue, value))
	if got := must(c.Get(t.Context(), labelValue)); !bytes.Equal(got, value) {
		t.Errorf("the label is %X", got)
	}
}

func TestCompressionNeedsItsSuiteAndForm(t *testing.T) {
	r := newFixture(t, dlms.Suite8, "compression: true")
	_, err := Start("tcp://127.0.0.1:0", r.config)
	testenv.WantError(t, err, "suite 8 has no V.44 compression")

	r = newFixture(t, dlms.Suite1, "ciphering: service-specific").start()
	r.client.Model.Compression = true
	_, err = dlms.Dial(t.Context(), r.client)
	testenv.WantError(t, err, "needs the form general-glo")
}
