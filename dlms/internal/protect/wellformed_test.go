package protect

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func isExactlyOneAPDU(t *testing.T, b []byte) {
	t.Helper()
	if !WellFormed(b) || WellFormed(b[:len(b)-1]) || WellFormed(append(bytes.Clone(b), 0)) {
		t.Errorf("%X should be well formed, but not with a byte less or more", b)
	}
}

func TestWellFormed(t *testing.T) {
	for _, text := range []string{
		"01000000065f1f040060fedfffff", "0800065f1f0400601add01000007", // the HLS-GMAC walk-through
		"D9200003EB00010300700000130A00FF01010500124F80", "DA200003EB0000010001 0300", // GBCS
		// The response of IEC 62056-5-3 annex I.
		"da400000000000000409083030303030303031090c07dc030c07161e0000ff88800000040100010002000200",
		"05 01 02 FA00", "06 01 02 FA00 01 1107", "0C 01 00 1107", "0D 01 00", "0E 010601", "18 00 01 02 FA00 01 1107",
		"0F 00000001 00 0202 1107 0901AA", "0F 00000001 090C 07DC030C07161E0000FF8880 1107",
		"C1 01 C1 0008 0000010000FF 02 00 1107", "C2 00 0008 0000010000FF 02 1107", "C4 02 C1 00 00000001 00 02 AABB",
		"C5 01 C1 00", "D8 01 06 00000009", "E0 81 0001 0000 01 C0", "C8 06 20 00000001 AA",
	} {
		isExactlyOneAPDU(t, testenv.Hex(t, text))
	}
}

func TestGuruxPlaintextsAreWellFormed(t *testing.T) {
	for _, trace := range recorded.Traces(t) {
		for _, e := range trace.Exchanges {
			for _, plain := range [][]byte{e.PlainRequest, e.PlainReply} {
				// An ACTION's response without return parameters may lack its last byte.
				if len(plain) == 5 && plain[0] == 0xC7 {
					if !WellFormed(plain) {
						t.Errorf("%X should be well formed", plain)
					}
					plain = plain[:len(plain)-1]
					if !WellFormed(plain) || WellFormed(plain[:len(plain)-1]) {
						t.Errorf("%X should be well formed, but not with a byte less", plain)
					}
				} else if len(plain) > 0 {
					isExactlyOneAPDU(t, plain)
				}
			}
		}
	}
}

func TestWrongKeyWithoutATagGivesNoPlaintext(t *testing.T) {
	random := rand.NewChaCha8([32]byte{5})
	p := &security.Party{Title: clientTitle, Secrets: security.Secrets{GUEK: make([]byte, 16)}, Counter: security.NewCounter(1)}
	capture := Expect{Capture: true, Peer: clientTitle}
	for _, kind := range []Kind{ServiceSpecific, GeneralGloDed} {
		apdu := apply(t, p, "", getRequest, Layer{Kind: kind, Protection: encrypted})
		opens(t, p, capture, apdu, getRequest)
		for range 2000 {
			_, _ = random.Read(p.Secrets.GUEK)
			refuses(t, p, capture, apdu, security.ErrVerify, "it has no tag")
		}
	}
}

func TestOwnCounterIsNotSpentTwice(t *testing.T) {
	client, _, third := parties(t, security.Suite1)
	client.Counter = security.CounterFunc(func() (uint32, error) { return 1, nil })
	outer := Layer{Kind: GeneralGloDed, Protection: both}
	for _, inner := range [][]Layer{
		{{Protection: authenticated}}, {outer}, {outer, {Kind: GeneralSigning}}, {{Kind: GeneralCiphering, Protection: encrypted}},
	} {
		_, err := Apply(client, "", apply(t, client, "", getRequest, inner...), outer)
		testenv.WantError(t, err, "already has the invocation counter 1")
	}
	// Another title or another key has counters of its own.
	apply(t, client, "", apply(t, third, "", getRequest, outer), outer)
	apply(t, client, "", getRequest, Layer{Kind: GeneralGloDed, Key: Broadcast, Protection: both}, outer)
}

func TestGeneralWithAnEmptyTitle(t *testing.T) {
	client, meter, _ := parties(t, security.Suite0)
	apdu := apply(t, client, "", getRequest, Layer{Kind: GeneralGloDed, Protection: both})
	apdu = slices.Concat([]byte{tagGeneralGlo, 0}, apdu[2+len(clientTitle):])
	opens(t, meter, fromClient, apdu, getRequest)
	refuses(t, meter, Expect{Capture: true}, apdu, security.ErrMissing, "system title is needed")
	refuses(t, meter, Expect{Peer: thirdTitle}, apdu, security.ErrVerify, "the sender's system title")
}

func TestRefusalInPlaceOfAResponse(t *testing.T) {
	client, meter, _ := parties(t, security.Suite0)
	exception, want := []byte{tagException, 1, 1}, Expect{Peer: meterTitle}
	ciphered := apply(t, meter, "", exception, Layer{Kind: GeneralGloDed, Protection: both})[2+len(meterTitle):]
	opens(t, client, want, append([]byte{0xcc}, ciphered...), exception)
	refuses(t, client, want, append([]byte{0xc8}, ciphered...), security.ErrVerify, "announces get-request, but it holds exception-response")
}

func TestSignatureInASuiteThatHasNone(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	meter.Suite = security.Suite0
	refuses(t, meter, fromClient, apply(t, client, "", getRequest, Layer{Kind: GeneralSigning, Recipient: meterTitle}), security.ErrPolicy, "suite 0 is expected")
}

func TestWhatGBCSSigns(t *testing.T) {
	supplier, device, _ := parties(t, security.Suite1)
	signature := gbcsLayers(2, clientTitle)[0]
	zigbee := []byte{1, 9, 0, 0x27, 1}
	if name := opens(t, supplier, Expect{Peer: meterTitle}, apply(t, device, GBCS, zigbee, signature), zigbee).Name; name != "" {
		t.Errorf("a ZigBee payload is called %s", name)
	}
	// No tag escapes its check by standing under a GBCS signature.
	inner := apply(t, device, "", getResponse, Layer{Kind: GeneralGloDed, Protection: both})
	inner[len(inner)-1] ^= 1
	refuses(t, supplier, Expect{Peer: meterTitle, Dialect: GBCS}, apply(t, device, GBCS, inner, signature), security.ErrVerify, "tag is wrong")
}

func TestShortHeaderInventsNoFields(t *testing.T) {
	r, err := Open(new(security.Party), fromClient, []byte{0xc8, 1, 0x31})
	if testenv.WantError(t, err, "too few for a security header"); len(r.Layers) != 0 {
		t.Errorf("the layers are %+v", r.Layers)
	}
}

func FuzzWellFormed(f *testing.F) {
	f.Add(getRequest)
	f.Add(getResponse)
	f.Fuzz(func(t *testing.T, b []byte) {
		if WellFormed(b) && Name(b) == "" {
			t.Errorf("%X is well formed, but has no name", b)
		}
	})
}
