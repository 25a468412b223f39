package simulator

import (
	"encoding/binary"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const wrapperHeaderSize = 8

func wrapperMessage(from, to uint16, content []byte) []byte {
	var b []byte
	for _, field := range []uint16{1, from, to, uint16(len(content))} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	return append(b, content...)
}

func readWrapperMessage(r io.Reader) ([]byte, error) {
	header := make([]byte, wrapperHeaderSize)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, err
	}
	content := make([]byte, binary.BigEndian.Uint16(header[6:]))
	_, err := io.ReadFull(r, content)
	return append(header, content...), err
}

// rewriteReplies puts a proxy for one connection before the meter. The client
// receives what rewrite returns in place of each wrapper message.
func (r *fixture) rewriteReplies(rewrite func(message []byte) []byte) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	meter := must(net.Dial("tcp", strings.TrimPrefix(r.meter.Address(), "tcp://")))
	r.Cleanup(func() { _ = listener.Close() })
	r.Cleanup(func() { _ = meter.Close() })
	r.client.Address = "tcp://" + listener.Addr().String()
	go func() {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		defer client.Close()
		go func() { _, _ = io.Copy(meter, client) }()
		for {
			message, err := readWrapperMessage(meter)
			if err != nil {
				return
			}
			_, _ = client.Write(rewrite(message))
		}
	}()
}

func TestClientSkipsUnsolicitedMessages(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "ciphering: general-glo").start()
	push := testenv.Hex(t, "0F00000001000201110A")
	meter := &security.Party{Title: meterTitle, Secrets: security.Secrets(r.config.Secrets)}
	meter.Counter = security.CounterFunc(func() (uint32, error) { return 1 << 30, nil })
	layer := protect.Layer{Kind: protect.GeneralGloDed, Key: protect.Unicast, Protection: security.Authenticated | security.Encrypted}
	ciphered := must(protect.Apply(meter, protect.Dialect(r.config.Model.Dialect), push, layer))

	for name, message := range map[string][]byte{
		"push to another client": wrapperMessage(1, 102, push),
		"push to this client":    wrapperMessage(1, 1, push),
		"ciphered push":          wrapperMessage(1, 1, ciphered),
		"another server's reply": wrapperMessage(2, 1, testenv.Hex(t, "C401C1001105")),
		"empty message":          wrapperMessage(1, 1, nil),
	} {
		r.rewriteReplies(func(reply []byte) []byte { return append(message[:len(message):len(message)], reply...) })
		if err := r.readTitle(t.Context()); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestClientContinuesAfterAFailedRelease(t *testing.T) {
	t.Parallel() // it waits out the release timeout
	r := newFixture(t, dlms.Suite0, "").start()
	r.client.Model.Timeout = time.Minute
	var late []byte
	releases := 0
	r.rewriteReplies(func(reply []byte) []byte {
		if reply[wrapperHeaderSize] != apdu.TagRLRE {
			reply = append(late, reply...)
			late = nil
			return reply
		}
		releases++
		if releases > 1 {
			return wrapperMessage(1, 1, []byte("garbage"))
		}
		late = wrapperMessage(1, 1, reply[wrapperHeaderSize:])
		return nil
	})
	c := r.dial()
	_, err := c.ReadTitle(t.Context())
	r.ok(err)
	r.ok(c.Close())
}

func TestClientIgnoresTheMechanismNameOfTheAARE(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	rewriteAARE := func(change func(*apdu.AARE)) {
		r.rewriteReplies(func(reply []byte) []byte {
			aare, err := apdu.ParseAARE(reply[wrapperHeaderSize:])
			if err != nil || aare.Mechanism == 0 {
				return reply
			}
			change(&aare)
			return wrapperMessage(1, 1, aare.Marshal())
		})
	}
	for _, mechanism := range []byte{0, 1, 0x85} {
		rewriteAARE(func(a *apdu.AARE) { a.Mechanism = mechanism })
		r.ok(r.readTitle(t.Context()))
	}

	// An AARE cannot switch the authentication off.
	rewriteAARE(func(a *apdu.AARE) {
		a.Mechanism = 1
		a.Value = nil
	})
	testenv.WantError(t, r.readTitle(t.Context()), "authenticate by gmac", "names the mechanism lls", "challenge")
}
