package simulator

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A meddler is the meter behind a function that may change its replies, or
// hang up by returning nil.
type meddler struct {
	*connection
	change func(request, reply []byte) []byte
}

func (m meddler) Handle(client uint16, request []byte) ([]byte, error) {
	reply, err := m.connection.Handle(client, request)
	if reply = m.change(request, reply); reply == nil {
		err = io.EOF
	}
	return reply, err
}

func (r *fixture) meddle(change func(request, reply []byte) []byte) {
	listener := must(link.Listen(link.Address{Host: "127.0.0.1:0"}))
	r.Cleanup(func() { _ = listener.Close() })
	r.client.Address = listener.Address.String()
	go func() {
		for s, err := listener.Accept(); err == nil; s, err = listener.Accept() {
			_ = link.Serve(s, false, 1, meddler{&connection{meter: r.meter, stream: s, associations: map[uint16]*association{}}, change})
			_ = s.Close()
		}
	}()
}

func (r *fixture) readTitle(ctx context.Context) error {
	c, err := dlms.Dial(ctx, r.client)
	if err != nil {
		return err
	}
	defer c.Close()
	title, err := c.ReadTitle(ctx)
	if err == nil && title != meterTitle {
		r.Errorf("the client believed the title %v", title)
	}
	return err
}

func TestMeterThatHangsUpOnRelease(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	r.meddle(func(request, reply []byte) []byte {
		if request[0] == apdu.TagRLRQ {
			return nil
		}
		return reply
	})
	r.ok(r.readTitle(t.Context()))
}

func TestClientRefusesBadReplies(t *testing.T) {
	const gloGetRequest = 0xC8
	r := newFixture(t, dlms.Suite0, "").start()
	var earlier []byte
	for want, change := range map[string]func(reply []byte) []byte{
		"the authentication tag is wrong": func(reply []byte) []byte { reply[10] ^= 1; return reply },
		"protection is none":              func([]byte) []byte { return testenv.Hex(t, "C401C1000908 4D4D4D0000000005") },
		"the blocks do not end":           func([]byte) []byte { return testenv.Hex(t, "E0 01 0001 0000 01AA") },
		"connection was closed":           func([]byte) []byte { return nil },
	} {
		r.meddle(func(request, reply []byte) []byte {
			if request[0] == gloGetRequest || request[0] == apdu.TagGeneralBlock {
				return change(reply)
			}
			return reply
		})
		testenv.WantError(t, r.readTitle(t.Context()), want)
	}

	r.meddle(func(request, reply []byte) []byte {
		if request[0] != gloGetRequest {
			return reply
		}
		if earlier == nil {
			earlier = reply
		}
		return earlier
	})
	r.ok(r.readTitle(t.Context()))
	testenv.WantError(t, r.readTitle(t.Context()), "the meter's reply", "counter")
}

// TestClientSurvivesDamage spoils one reply of each conversation at random.
func TestClientSurvivesDamage(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "max_counter_jump: 1000").start()
	random, left, failures := rand.New(rand.NewPCG(6, 0)), 0, 0
	r.meddle(func(_, reply []byte) []byte {
		if left--; left >= 0 {
			return reply
		}
		left = random.IntN(12)
		at := random.IntN(len(reply))
		if random.IntN(2) == 0 {
			return append(bytes.Clone(reply[:at]), byte(random.Uint32()))
		}
		reply[at] ^= 1 << random.IntN(8)
		return reply
	})
	for range 200 {
		if r.readTitle(t.Context()) != nil {
			failures++
		}
	}
	if failures < 50 || failures == 200 {
		t.Errorf("%d of 200 conversations failed", failures)
	}
}

// TestHeldBackReply forges a refusal, and gives the true reply to the next request.
func TestHeldBackReply(t *testing.T) {
	const gloGetRequest = 0xC8
	r := newFixture(t, dlms.Suite0, "").start()
	forged := apdu.Exception{Reason: apdu.NotPossible}.Marshal()
	held := forged
	r.meddle(func(request, reply []byte) []byte {
		if request[0] == gloGetRequest {
			reply, held = held, reply
		}
		return reply
	})
	c := r.dial()
	_, err := c.ReadTitle(t.Context())
	testenv.WantError(t, err, "exception")
	_, err = c.Get(t.Context(), labelValue)
	testenv.WantError(t, err, "answered GET 2 with the response to GET 1")
	r.ok(c.Close())

	r.meddle(func(request, reply []byte) []byte {
		if request[0] == gloGetRequest {
			return forged
		}
		return reply
	})
	c = r.dial()
	defer c.Close()
	for range 16 {
		_, err = c.ReadTitle(t.Context())
	}
	testenv.WantError(t, err, "15 refusals without protection")
}

// TestEndlessBlocksInBlocks sends each block of a GET in 100 general blocks.
func TestEndlessBlocksInBlocks(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	sent := 0
	r.meddle(func(request, reply []byte) []byte {
		if request[0] == apdu.TagAARQ {
			return reply
		}
		sent++
		if n := byte(sent % 100); n != 0 {
			return []byte{apdu.TagGeneralBlock, 0x01, 0, n, 0, n - 1, 0}
		}
		return []byte{apdu.TagGeneralBlock, 0x81, 0, 100, 0, 99, 11, 0xC4, 0x02, 0xC1, 0, 0, 0, 0, byte(sent / 100), 0, 1, 0xAA}
	})
	err := r.readTitle(t.Context())
	if testenv.WantError(t, err, "the blocks do not end"); !strings.Contains(hint.Of(err), "firmware") {
		t.Errorf("the hint is %q", hint.Of(err))
	}
}
