package protect

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// noChangeIsAccepted flips each bit of an APDU in turn, from byte first on.
// Where each try costs curve arithmetic, it flips one random bit of each byte.
func noChangeIsAccepted(t *testing.T, p *security.Party, want Expect, apdu []byte, first int, slow bool, random *rand.Rand) {
	t.Helper()
	for i := first; i < len(apdu); i++ {
		bits := []int{0, 1, 2, 3, 4, 5, 6, 7}
		if slow {
			bits = []int{random.IntN(8)}
		}
		for _, bit := range bits {
			changed := bytes.Clone(apdu)
			changed[i] ^= 1 << bit
			if r, err := Open(p, want, changed); err == nil || r.Plain != nil {
				t.Fatalf("bit %d of byte %d in %X may change", bit, i, apdu)
			}
		}
	}
}

// Capture accepts any title and suite, so only cryptography refuses these.
func TestNoChangedBitIsAccepted(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	for _, s := range security.Suites {
		client, meter, _ := parties(t, s)
		for _, p := range []security.Protection{authenticated, both} {
			for _, l := range everyLayer(s, p) {
				if l.Kind == GeneralSigning && p == both {
					continue
				}
				t.Run(fmt.Sprintf("suite %d kind %d key %d %v", s, l.Kind, l.Key, l.Protection), func(t *testing.T) {
					plain := []byte{0xc0}
					for range random.IntN(40) {
						plain = append(plain, byte(random.Uint32()))
					}
					apdu, want := apply(t, client, "", plain, l), Expect{Capture: true, AnySuite: true, Peer: clientTitle, Protection: l.Protection}
					opens(t, meter, want, apdu, plain)
					noChangeIsAccepted(t, meter, want, apdu, 0, l.Key >= OnePass || l.Kind == GeneralSigning, random)
				})
			}
		}
	}
	t.Run("GBCS", func(t *testing.T) {
		supplier, device, _ := parties(t, security.Suite1)
		apdu, want := apply(t, device, GBCS, getResponse, gbcsLayers(2, clientTitle)...), Expect{Capture: true, Dialect: GBCS, Protection: authenticated}
		opens(t, supplier, want, apdu, getResponse)
		noChangeIsAccepted(t, supplier, want, apdu, 0, false, random)
	})
	for d, first := range map[Dialect]int{Values: 0, Gurux: 1 + 3*9 + 1 + 1} { // Gurux leaves the header open
		t.Run(string(d), func(t *testing.T) {
			client, meter, _ := parties(t, security.Suite1)
			want := Expect{Capture: true, Dialect: d, Protection: both}
			noChangeIsAccepted(t, meter, want, apply(t, client, d, getRequest, Layer{Kind: GeneralCiphering, Protection: both}), first, false, random)
			want.Protection = signed
			noChangeIsAccepted(t, meter, want, apply(t, client, d, getRequest, Layer{Kind: GeneralSigning}), 0, true, random)
		})
	}
}

func TestPolicyAndParties(t *testing.T) {
	client, meter, third := parties(t, security.Suite1)
	meter.ReplayWindow = new(security.ReplayWindow)
	general := Layer{Kind: GeneralGloDed, Protection: both}
	strict := Expect{Peer: clientTitle, Protection: both}
	refuses(t, meter, strict, getRequest, security.ErrPolicy, "protection is none, but the policy demands authenticated,encrypted")
	refuses(t, meter, strict, apply(t, client, "", getRequest, Layer{Protection: encrypted}), security.ErrPolicy, "protection is encrypted")
	refuses(t, meter, strict, apply(t, third, "", getRequest, general), security.ErrPolicy, "not from "+clientTitle.String())
	refuses(t, meter, Expect{Peer: meterTitle}, apply(t, meter, "", getRequest, general), security.ErrPolicy, "recipient's own system title")
	unprotected := apply(t, client, "", getRequest, Layer{Kind: GeneralCiphering, Recipient: meterTitle})
	refuses(t, meter, strict, unprotected, security.ErrPolicy, "protection is none")
	opens(t, meter, fromClient, unprotected, getRequest)

	client.Suite = security.Suite0
	refuses(t, meter, strict, apply(t, client, "", getRequest, general), security.ErrPolicy, "suite 0, but suite 1 is expected")
	if floor := meter.ReplayWindow.LowestAcceptable(clientTitle, meter.Secrets.GUEK); floor != 0 {
		t.Errorf("refused APDUs raised the floor to %d", floor)
	}
	client.Counter = security.NewCounter(math.MaxUint32)
	_, err := Apply(client, "", getRequest, general)
	testenv.WantError(t, err, "reached its maximum")
}

func TestWrongKeysGiveNoPlaintext(t *testing.T) {
	for _, s := range security.Suites {
		client, _, _ := parties(t, s)
		_, stranger, _ := parties(t, s)
		for _, l := range everyLayer(s, both) {
			refuses(t, stranger, fromClient, apply(t, client, "", getRequest, l), security.ErrVerify)
			refuses(t, &security.Party{Suite: s, Title: meterTitle}, fromClient, apply(t, client, "", getRequest, l), security.ErrMissing, "is needed")
		}
	}
}

func TestEncryptionAlone(t *testing.T) {
	p := &security.Party{Title: clientTitle, Secrets: security.Secrets{GUEK: make([]byte, 16)}, Counter: security.NewCounter(1)}
	capture := Expect{Capture: true, Peer: clientTitle}
	refuses(t, p, Expect{Capture: true, Peer: thirdTitle}, apply(t, p, "", getRequest, Layer{Protection: encrypted}), security.ErrVerify, "does not decrypt to the expected kind of APDU")
	apdu := apply(t, p, "", getRequest, Layer{Protection: both})
	apdu[2] &^= 0x10
	refuses(t, p, capture, apdu, security.ErrVerify, "ends in a valid tag")
}

func TestMalformed(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	header := "00 08" + clientTitle.String() + "08" + meterTitle.String() + "00 00"
	for text, want := range map[string]string{
		"":                                      "the APDU is empty",
		"C8 06 23 00000001 00":                  "suite 3 is unknown",
		"C8 06 01 00000001 C0":                  "neither authenticated nor encrypted",
		"C8 04 31 000000":                       "too few for a security header",
		"C8 06 31 00000001 00":                  "too short for its authentication tag",
		"C8 05 21 00000001":                     "holds no APDU",
		"C8 84 7FFFFFFF 31":                     "ends too soon",
		"C8 05 21 00000001 FF":                  "1 bytes follow",
		"DB 02 AABB 05 2100000001":              "system-title: a system title has 8 bytes",
		"DD" + header + "00 06 2100000001 C0":   "no key-info",
		"DD" + header + "01 00 02":              "key-id has the unknown value 02",
		"DD" + header + "01 02 01 03 00 00":     "key-parameters is 03",
		"DF" + header[:len(header)-5] + "01 00": "date-time has 1 bytes",
	} {
		refuses(t, meter, fromClient, testenv.Hex(t, text), nil, want)
	}
	refuses(t, meter, fromClient, make([]byte, MaxSize+1), nil, "the limit is 1048576")

	general := Layer{Kind: GeneralGloDed, Protection: authenticated}
	deepest := apply(t, client, "", getRequest, slices.Repeat([]Layer{general}, MaxLayers)...)
	opens(t, meter, fromClient, deepest, getRequest)
	refuses(t, meter, fromClient, apply(t, client, "", deepest, general), nil, "more than 8 layers")

	for want, l := range map[string]Layer{
		"only general-ciphering can":        {Kind: GeneralGloDed, Key: Wrapped, Protection: both},
		"cannot name the dedicated key":     {Kind: GeneralCiphering, Key: Dedicated, Protection: both},
		"authenticated, encrypted or both":  {Kind: GeneralGloDed},
		"no service-specific ciphered form": {Protection: both},
		"date-time has 3 bytes":             {Kind: GeneralSigning, DateTime: make([]byte, 3)},
		"needs the dialect gbcs":            {Kind: GBCSMAC},
	} {
		_, err := Apply(client, "", []byte{0xd9, 0}, l)
		testenv.WantError(t, err, want)
	}
}

func FuzzOpen(f *testing.F) {
	var meters []*security.Party
	for i, s := range security.Suites {
		client, meter, _ := parties(f, s)
		meters = append(meters, meter)
		for _, l := range everyLayer(s, both) {
			f.Add(uint8(i), apply(f, client, "", getRequest, l))
		}
		if s == security.Suite1 {
			f.Add(uint8(i), apply(f, client, GBCS, getRequest, gbcsLayers(1, meterTitle)...))
		}
	}
	f.Fuzz(func(t *testing.T, i uint8, apdu []byte) {
		meter := meters[int(i)%len(meters)]
		for _, want := range []Expect{fromClient, {Capture: true, AnySuite: true, Dialect: GBCS}} {
			r, err := Open(meter, want, apdu)
			if err != nil && r.Plain != nil || r.Protection&(authenticated|signed) != 0 && !bytes.Equal(r.Plain, getRequest) {
				t.Errorf("%X opens to %X (%v)", apdu, r.Plain, err)
			}
		}
		_, _ = Apply(meter, "", apdu, Layer{Protection: both})
	})
}
