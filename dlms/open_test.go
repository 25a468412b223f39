package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

// traceOptions returns what opens a trace's requests and its replies.
func traceOptions(t *testing.T, trace recorded.Trace) (requests, replies OpenOptions) {
	field := func(pattern string) string {
		return regexp.MustCompile(pattern + `(\w+)`).FindStringSubmatch(trace.Header)[1]
	}
	suite, err := ParseSuite(field("suite "))
	sectest.Check(t, err)
	requests = OpenOptions{Suite: &suite, Secrets: Secrets{GUEK: testenv.Hex(t, field("GUEK=")), GAK: testenv.Hex(t, field("GAK="))}}
	replies = requests
	requests.Sender, replies.Sender = systitle.Title(testenv.Hex(t, field("client="))), systitle.Title(testenv.Hex(t, field("server=")))
	return requests, replies
}

// opensAsRecorded returns 1 if the frame is ciphered. Protecting its plaintext
// with its counter must then give Gurux's bytes again.
func opensAsRecorded(t *testing.T, frame, plain []byte, o OpenOptions) int {
	opened, err := Open(frame, o)
	if err != nil || plain != nil && !bytes.Equal(opened.Plain, plain) {
		t.Fatalf("%X opens to %X (%v), want %X", frame, opened.Plain, err, plain)
	}
	if len(opened.Layers) == 0 {
		return 0
	}
	l := opened.Layers[0]
	again, err := Protect(opened.Plain, ProtectOptions{
		Suite: *o.Suite, Title: o.Sender, Secrets: o.Secrets, Layers: []Layer{l.Layer},
		NextCounter: func() (uint32, error) { return l.Counter, nil },
	})
	if err != nil || opened.Protection != Authenticated|Encrypted || opened.Carriers[0] == "wrapper" && !bytes.HasSuffix(frame, again) {
		t.Fatalf("%X is protected as %X (%v)", frame, again, err)
	}
	return 1
}

func TestOpenGuruxWrapperTraces(t *testing.T) {
	ciphered, compared := 0, 0
	for _, trace := range recorded.Traces(t) {
		if trace.HDLC {
			continue
		}
		requests, replies := traceOptions(t, trace)
		for _, e := range trace.Exchanges {
			ciphered += opensAsRecorded(t, e.Request, e.PlainRequest, requests) + opensAsRecorded(t, e.Reply, e.PlainReply, replies)
			compared += min(1, len(e.PlainRequest)) + min(1, len(e.PlainReply))
		}
	}
	// The rest are inside association and release APDUs.
	if ciphered != 164 || compared != 144 {
		t.Errorf("%d APDUs are ciphered and %d have a plaintext beside them, want 164 and 144", ciphered, compared)
	}
}

func TestOpenGuruxHDLCSegments(t *testing.T) {
	traces := recorded.Traces(t)
	trace := traces[slices.IndexFunc(traces, func(t recorded.Trace) bool { return t.HDLC })]
	requests, replies := traceOptions(t, trace)
	var frames [2][]byte
	ciphered, longest := 0, 0
	for _, e := range trace.Exchanges {
		for side, frame := range [][]byte{e.Request, e.Reply} {
			frames[side] = append(frames[side], frame...)
			const controlAt, segmented = 5, 0x08
			if frame[controlAt]&1 == 0 && frame[1]&segmented == 0 {
				ciphered += opensAsRecorded(t, frames[side], nil, []OpenOptions{requests, replies}[side])
				longest = max(longest, len(frames[side]))
			}
			if frame[1]&segmented == 0 {
				frames[side] = nil
			}
		}
	}
	if ciphered < 40 || longest < 400 {
		t.Errorf("%d APDUs opened, the longest in %d bytes of frames", ciphered, longest)
	}
}

func TestGuruxHLSAnswersVerify(t *testing.T) {
	var verified []security.Mechanism
	for _, trace := range recorded.Traces(t) {
		requests, replies := traceOptions(t, trace)
		var certs []*cert.Certificate
		for _, m := range regexp.MustCompile(`# \w+ cert (\w+)`).FindAllSubmatch(testenv.ReadFile(t, testenv.Corpus(t, "gurux/traces", trace.Name)), -1) {
			if c, err := cert.Decode(m[1]); err == nil {
				certs = append(certs, c...)
			}
		}
		for i, e := range trace.Exchanges {
			if trace.HDLC || e.Step != "HLS pass 3/4" {
				continue
			}
			aarq, err1 := apdu.ParseAARQ(trace.Exchanges[i-1].Request[8:])
			aare, err2 := apdu.ParseAARE(trace.Exchanges[i-1].Reply[8:])
			sectest.Check(t, errors.Join(err1, err2))
			m := security.Mechanism(aarq.Mechanism)
			check := func(own, peer systitle.Title, ownChallenge, peerChallenge, answer []byte) {
				p := &security.Party{Suite: security.Suite(*requests.Suite), Title: own, Secrets: security.Secrets(requests.Secrets), Ring: security.NewKeyRing(nil, certs)}
				if curve, _ := p.Suite.Curve(); m.Signs() {
					p.Ring.Private = append(p.Ring.Private, sectest.Key(t, curve))
				}
				h, err := p.NewHLS(security.Client, m, peer, ownChallenge, peerChallenge)
				sectest.Check(t, err)
				sectest.Check(t, h.Verify(answer))
			}
			check(replies.Sender, requests.Sender, aare.Value, aarq.Value, e.PlainRequest[15:])
			check(requests.Sender, replies.Sender, aarq.Value, aare.Value, e.PlainReply[8:])
			verified = append(verified, m)
		}
	}
	if len(verified) != 5 || !slices.Contains(verified, security.HLSECDSA) {
		t.Errorf("verified %v, want four of gmac and one of ecdsa", verified)
	}
}

func TestOpenBadCarriers(t *testing.T) {
	for text, want := range map[string]string{
		"0001 0001 0001 0005 C0":                                "the length in the wrapper header",
		"0001 0001 0001 0001 C0 C0":                             "the length in the wrapper header",
		"7EA0070321930F017E":                                    "no whole APDU",
		"7EA0070321930F007E":                                    "frame is truncated, or its checksum is wrong",
		"E0 01 0001 0000 01 C0":                                 "its last block is missing",
		"E0 01 0001 0000 01 C0 E0 81 0003 0000 01 01":           "found block 3 where block 2 was expected",
		"E0 81 0001 0000 01 C0 E0":                              "general-block-transfer: the data ends too soon",
		"C0010000080000010000FF0200 C0010000080000010000FF0200": "holds 2 APDUs",
		"68 05 05 69 53 FF":                                     "no xDLMS APDU begins with 68",
		"01 25 16 7E A0":                                        "not a well-formed APDU",
		"6203800100":                                            "rlrq carries no xDLMS APDU",
	} {
		_, err := Open(testenv.Hex(t, text), OpenOptions{})
		testenv.WantError(t, err, want)
	}
}

func TestPrintedOptionsHideTheDedicatedKey(t *testing.T) {
	key := []byte("sixteen byte key")
	if got := fmt.Sprintf("%+v %#v", OpenOptions{Dedicated: key}, &ProtectOptions{Dedicated: key}); got != "(secrets) (secrets)" {
		t.Errorf("they print as %s", got)
	}
}

func FuzzOpenCapture(f *testing.F) {
	for _, seed := range []string{
		"7EA0070321930F017E", "6207BE050403210130", "E0 01 0001 0000 01 C8 E0 81 0002 0000 01 00",
		"0001000100010020 c81e3001234567411312ff935a47566827c467bc7d825c3be4a77c3fcc056b6b",
	} {
		f.Add(testenv.Hex(f, seed))
	}
	f.Fuzz(func(t *testing.T, capture []byte) {
		if opened, err := Open(capture, OpenOptions{Require: Authenticated}); err == nil || opened.Plain != nil {
			t.Errorf("%X opens without a key", capture)
		}
	})
}
