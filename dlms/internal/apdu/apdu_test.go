package apdu

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// reencode reads any plain APDU and writes it anew.
func reencode(b []byte) ([]byte, error) {
	if len(b) == 0 {
		return nil, errors.New("empty")
	}
	switch b[0] {
	case TagAARQ:
		a, err := ParseAARQ(b)
		return a.Marshal(), err
	case TagAARE:
		a, err := ParseAARE(b)
		return a.Marshal(), err
	case TagRLRQ, TagRLRE:
		user, err := ParseRelease(b[0], b)
		return MarshalRelease(b[0], user), err
	case TagInitiateRequest:
		i, err := ParseInitiateRequest(b)
		return i.MarshalRequest(), err
	case TagInitiateResponse:
		i, err := ParseInitiateResponse(b)
		return i.MarshalResponse(), err
	case TagGeneralBlock:
		g, err := parseGeneralBlock(b)
		return g.marshal(), err
	case byte(Get), byte(Set), byte(Action):
		m, err := ParseRequest(b)
		return m.MarshalRequest(), err
	}
	m, err := ParseResponse(b)
	return m.MarshalResponse(), err
}

func TestRecordedAPDUs(t *testing.T) {
	const wrapperHeader = 8
	count := 0
	for _, trace := range recorded.Traces(t) {
		if trace.HDLC {
			continue // it has no plain text; the client's test replays it
		}
		for _, e := range trace.Exchanges {
			if e.PlainRequest == nil {
				e.PlainRequest, e.PlainReply = e.Request[wrapperHeader:], e.Reply[wrapperHeader:]
			}
			for _, b := range [][]byte{e.PlainRequest, e.PlainReply} {
				got, err := reencode(b)
				if b[0] == TagRLRE && err == nil {
					got[1], got[6] = b[1], b[6] // the two lengths that Gurux gets wrong
				}
				if err != nil || !bytes.Equal(got, b) {
					t.Errorf("%s, %s: got %X, %v; want %X", trace.Name, e.Step, got, err, b)
				}
				count++
			}
		}
	}
	if count < 150 {
		t.Errorf("only %d APDUs", count)
	}
}

// These encodings are worked out from the standard's ASN.1.
var messages = []struct {
	hex     string
	request bool
	Message
}{
	{"C002C1 00000007", true, Message{Service: Get, Form: Next, Number: 7}},
	{"C101C1 0001 000000000000 02 00 1105", true, Message{Service: Set, Form: Normal, Ref: Ref{Class: 1, Index: 2}, Data: []byte{0x11, 5}}},
	{"C102C1 0001 000000000000 02 00 00 00000001 01AA", true, Message{Service: Set, Form: FirstBlock, Ref: Ref{Class: 1, Index: 2}, Number: 1, Data: []byte{0xAA}}},
	{"C103C1 01 00000002 01AA", true, Message{Service: Set, Form: Block, Last: true, Number: 2, Data: []byte{0xAA}}},
	{"C301C1 0040 000000000000 06 00", true, Message{Service: Action, Form: Normal, Ref: Ref{Class: 64, Index: 6}}},
	{"C304C1 0040 000000000000 06 00 00000001 01AA", true, Message{Service: Action, Form: FirstBlock, Ref: Ref{Class: 64, Index: 6}, Number: 1, Data: []byte{0xAA}}},
	{"C306C1 01 00000002 01AA", true, Message{Service: Action, Form: Block, Last: true, Number: 2, Data: []byte{0xAA}}},
	{"C302C1 00000001", true, Message{Service: Action, Form: Next, Number: 1}},
	{"C401C1 01 03", false, Message{Service: Get, Form: Normal, Result: Denied}},
	{"C402C1 00 00000001 00 01AA", false, Message{Service: Get, Form: Block, Number: 1, Data: []byte{0xAA}}},
	{"C402C1 01 00000001 01 10", false, Message{Service: Get, Form: Block, Last: true, Number: 1, Result: noLongTransfer}},
	{"C501C1 00", false, Message{Service: Set, Form: Normal}},
	{"C502C1 00000001", false, Message{Service: Set, Form: Next, Number: 1}},
	{"C503C1 03 00000002", false, Message{Service: Set, Form: LastAck, Result: Denied, Number: 2}},
	{"C702C1 00 00000001 01AA", false, Message{Service: Action, Form: Block, Number: 1, Data: []byte{0xAA}}},
	{"C704C1 00000001", false, Message{Service: Action, Form: Next, Number: 1}},
}

func TestEncodings(t *testing.T) {
	for _, c := range messages {
		c.Invoke = 0xC1
		parse, marshal := ParseResponse, c.MarshalResponse
		if c.request {
			parse, marshal = ParseRequest, c.MarshalRequest
		}
		b := testenv.Hex(t, c.hex)
		if got, err := parse(b); err != nil || !reflect.DeepEqual(got, c.Message) || !bytes.Equal(marshal(), b) {
			t.Errorf("%s: read %+v, %v; wrote %X", c.hex, got, err, marshal())
		}
	}
}

func TestRejectionWithoutUserInformation(t *testing.T) {
	a, err := ParseAARE(testenv.Hex(t, "6117 A109060760857405080101 A203020101 A305A10302010D"))
	if err != nil || !a.Rejected || a.Diagnostic != AuthenticationFailure || a.User != nil {
		t.Errorf("got %+v, %v", a, err)
	}
}

func TestRefusal(t *testing.T) {
	for text, want := range map[string]string{
		"D80106 00000065": "invocation-counter-error and expects 101 or more",
		"D80106":          "invocation-counter-error",
		"D80105":          "deciphering-error",
		"0E010603":        "pdu-size-too-short",
	} {
		testenv.WantError(t, Refusal(testenv.Hex(t, text)), want)
	}
}

// TestBlocksBothWays sends each service through its own blocks, through general
// ones, and through both, at every size around a block's edge.
func TestBlocksBothWays(t *testing.T) {
	for _, limits := range []struct{ maxSize, size int }{{MinRoom, 1000}, {140, 1000}, {1000, 20}, {1000, 140}, {100, 40}} {
		var responder Responder
		var general GeneralTransfer
		var stored []byte
		perform := func(m Message) ([]byte, Result) {
			if m.Service != Get {
				stored = m.Data
			}
			if m.Service == Set {
				return nil, Success
			}
			return stored, Success
		}
		wire := func(b []byte) ([]byte, error) {
			whole, answer, err := general.Receive(b, limits.size)
			if whole != nil {
				m, err := ParseRequest(whole)
				reply := responder.Answer(m, limits.maxSize, perform).MarshalResponse()
				if err != nil || max(len(whole), len(reply)) > limits.maxSize {
					t.Fatalf("%+v: %X, %X: %v", limits, whole, reply, err)
				}
				answer = general.Send(reply, limits.size)
			}
			if max(len(b), len(answer)) > limits.size {
				t.Fatalf("%+v: too long: %X, %X", limits, b, answer)
			}
			return answer, err
		}
		exchange := func(b []byte) ([]byte, error) { return Transfer(wire, b, limits.size) }
		for n := range 420 {
			value := axdr.Octets(bytes.Repeat([]byte{byte(n), 1, 2}, n)[:n]).Encode()
			for _, step := range []struct {
				service  Service
				in, want []byte
			}{{Set, value, nil}, {Get, nil, value}, {Action, value, value}} {
				got, err := Call(exchange, Message{Service: step.service, Invoke: 0xC1, Data: step.in}, limits.maxSize)
				if err != nil || !bytes.Equal(got, step.want) {
					t.Fatalf("%+v: %v of %d bytes: got %X, %v", limits, step.service, n, got, err)
				}
			}
		}
	}
}

func TestBadBlocks(t *testing.T) {
	reply := func(f func(n uint32) Message) Exchange {
		n := uint32(0)
		return func([]byte) ([]byte, error) { n++; return f(n).MarshalResponse(), nil }
	}
	general := func(f func(n uint16) generalBlock) Exchange {
		n := uint16(0)
		return func(b []byte) ([]byte, error) {
			return Transfer(func([]byte) ([]byte, error) { n++; return f(n).marshal(), nil }, b, 128)
		}
	}
	for want, exchanges := range map[string][]Exchange{
		"do not end": {
			reply(func(n uint32) Message { return Message{Service: Get, Form: Block, Number: n} }),
			reply(func(n uint32) Message { return Message{Service: Get, Form: Block, Number: n, Data: make([]byte, 9000)} }),
			general(func(n uint16) generalBlock { return generalBlock{number: n, ack: n - 1, data: []byte{1}} }),
			general(func(uint16) generalBlock { return generalBlock{number: 1, data: []byte{1}} }),
		},
		"block 1 came in place of block 2": {reply(func(uint32) Message { return Message{Service: Get, Form: Block, Number: 1} })},
		"block 3 came in place of block 2": {general(func(n uint16) generalBlock { return generalBlock{number: 2 * n, data: []byte{1}} })},
		"response to SET":                  {reply(func(uint32) Message { return Message{Service: Set, Form: Normal} })},
		"without data":                     {general(func(n uint16) generalBlock { return generalBlock{control: lastBit, number: n} })},
		"sent invalid data":                {func([]byte) ([]byte, error) { return []byte("hello"), nil }},
	} {
		for _, exchange := range exchanges {
			_, err := Call(exchange, Message{Service: Get}, 128)
			testenv.WantError(t, err, want)
		}
	}
}

// Gurux's Java server sets the streaming bit from its second block on, and still
// waits for an acknowledgement of each.
func TestTransferAcknowledgesStreamedBlocks(t *testing.T) {
	replies := map[string]string{
		"C0":             "E0 01 0001 0000 01 AA",
		"E0810001000100": "E0 41 0002 0001 01 BB",
		"E0810002000200": "E0 81 0003 0002 01 CC",
	}
	whole, err := Transfer(func(b []byte) ([]byte, error) {
		return testenv.Hex(t, replies[fmt.Sprintf("%X", b)]), nil
	}, []byte{0xC0}, 128)
	if err != nil || !bytes.Equal(whole, []byte{0xAA, 0xBB, 0xCC}) {
		t.Errorf("got %X (%v)", whole, err)
	}
}

func TestResponderRefusesStrayBlocks(t *testing.T) {
	for _, m := range []Message{
		{Service: Get, Form: Next, Number: 1},
		{Service: Action, Form: Block, Number: 1, Last: true},
		{Service: Set, Form: FirstBlock, Number: 2, Last: true},
	} {
		reply := new(Responder).Answer(m, 128, func(Message) ([]byte, Result) {
			t.Errorf("%+v was performed", m)
			return nil, Success
		})
		if got, err := ParseResponse(reply.MarshalResponse()); err != nil || got.Result == Success {
			t.Errorf("%+v: got %+v, %v", m, got, err)
		}
	}
}

func FuzzAPDU(f *testing.F) {
	for _, c := range messages {
		f.Add(testenv.Hex(f, c.hex))
	}
	terms := Initiate{DedicatedKey: []byte{1}, Version: Version, Conformance: AllServices}
	party := Party{CipheredContext, []byte("title"), []byte("certificate"), 5, []byte("challenge"), terms.MarshalRequest()}
	for _, b := range [][]byte{AARQ{Party: party, UserID: new(uint8(200))}.Marshal(), AARE{Party: party}.Marshal(), MarshalRelease(TagRLRQ, []byte{1}),
		terms.MarshalRequest(), terms.MarshalResponse(), generalBlock{data: []byte{1}}.marshal()} {
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_ = Refusal(b)
		_, _ = Call(func([]byte) ([]byte, error) { return b, nil }, Message{Service: Action, Data: b}, MinRoom)
		once, err := reencode(b)
		if err != nil {
			return
		}
		if twice, err := reencode(once); err != nil || !bytes.Equal(once, twice) {
			t.Errorf("%X became %X, then %X: %v", b, once, twice, err)
		}
	})
}
