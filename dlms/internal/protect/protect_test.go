package protect

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	authenticated = security.Authenticated
	encrypted     = security.Encrypted
	signed        = security.Signed
	both          = authenticated | encrypted
)

var (
	getRequest  = []byte{0xc0, 1, 0, 0, 8, 0, 0, 1, 0, 0, 0xff, 2, 0}
	getResponse = []byte{0xc4, 1, 0, 0, 0x11, 7}
	clientTitle = systitle.Title([]byte("client01"))
	meterTitle  = systitle.Title([]byte("meter001"))
	thirdTitle  = systitle.Title([]byte("third001"))
	fromClient  = Expect{Peer: clientTitle}
)

// parties returns three parties who share their symmetric keys and know one
// another's certificates.
func parties(t testing.TB, s security.Suite) (client, meter, third *security.Party) {
	secrets, dedicated := security.Secrets{GUEK: s.NewKey(), GBEK: s.NewKey(), GAK: s.NewKey(), KEK: s.NewKey()}, s.NewKey()
	var all []*security.Party
	var certified []security.Certified
	for _, title := range []systitle.Title{clientTitle, meterTitle, thirdTitle} {
		p := &security.Party{Suite: s, Title: title, Secrets: secrets, Dedicated: dedicated, Counter: security.NewCounter(1), KEKCounter: security.NewCounter(1)}
		if curve, err := s.Curve(); err == nil {
			for _, use := range []security.Usage{security.Signing, security.KeyAgreement} {
				key := sectest.Key(t, curve)
				p.Ring.Private = append(p.Ring.Private, key)
				certified = append(certified, security.Certified{Title: title, Usage: use, Key: key.Public()})
			}
		}
		all = append(all, p)
	}
	for _, p := range all {
		p.Ring.Certified = slices.Clip(certified)
	}
	return all[0], all[1], all[2]
}

// everyLayer returns each kind of APDU that a suite has, to the meter.
func everyLayer(s security.Suite, p security.Protection) (layers []Layer) {
	for _, kind := range []Kind{ServiceSpecific, GeneralGloDed} {
		for _, key := range []KeySource{Unicast, Broadcast, Dedicated} {
			layers = append(layers, Layer{Kind: kind, Key: key, Protection: p})
		}
	}
	addressed := func(kind Kind, key KeySource, p security.Protection) {
		layers = append(layers, Layer{Kind: kind, Key: key, Protection: p, Recipient: meterTitle, DateTime: make([]byte, 12), OtherInformation: []byte{1, 2}})
	}
	for _, key := range []KeySource{Unicast, Broadcast, Wrapped} {
		addressed(GeneralCiphering, key, p)
	}
	if _, err := s.Curve(); err == nil {
		addressed(GeneralCiphering, OnePass, p)
		addressed(GeneralCiphering, Static, p)
		addressed(GeneralSigning, 0, signed)
	}
	return layers
}

func apply(t testing.TB, p *security.Party, d Dialect, apdu []byte, layers ...Layer) []byte {
	t.Helper()
	protected, err := Apply(p, d, apdu, layers...)
	sectest.Check(t, err)
	return protected
}

func opens(t *testing.T, p *security.Party, want Expect, apdu, plain []byte) Result {
	t.Helper()
	r, err := Open(p, want, apdu)
	if err != nil || !bytes.Equal(r.Plain, plain) {
		t.Fatalf("%X opens to %X (%v), want %X", apdu, r.Plain, err, plain)
	}
	return r
}

func refuses(t *testing.T, p *security.Party, want Expect, apdu []byte, kind error, words ...string) {
	t.Helper()
	r, err := Open(p, want, apdu)
	testenv.WantError(t, err, words...)
	if r.Plain != nil || kind != nil && !errors.Is(err, kind) {
		t.Errorf("%q: the plaintext is %X, and the kind should be %q", err, r.Plain, kind)
	}
}

func TestEveryKindInEverySuite(t *testing.T) {
	long := append(slices.Clone(getRequest), make([]byte, 300)...)
	for _, s := range security.Suites {
		client, meter, _ := parties(t, s)
		meter.ReplayWindow = new(security.ReplayWindow)
		for _, p := range []security.Protection{authenticated, encrypted, both} {
			for _, l := range everyLayer(s, p) {
				t.Run(fmt.Sprintf("suite %d kind %d key %d %v", s, l.Kind, l.Key, p), func(t *testing.T) {
					apdu := apply(t, client, "", long, l)
					if added, most := len(apdu)-len(long), Overhead(s, l); added > most || added < most && l.Protection != encrypted {
						t.Errorf("the overhead is %d, not %d", added, most)
					}
					if bytes.Contains(apdu, getRequest) == l.Protection.Has(encrypted) {
						t.Errorf("the APDU is %X", apdu)
					}
					r := opens(t, meter, fromClient, apdu, long)
					if got := r.Layers[0]; r.Protection != l.Protection || got.Kind != l.Kind || got.Key != l.Key || !got.Passed {
						t.Errorf("the layer is read as %+v", got)
					}
					if l.Kind != GeneralSigning {
						refuses(t, meter, fromClient, apdu, security.ErrPolicy, "stale or replayed")
					}
					opens(t, client, Expect{Peer: meterTitle, Protection: l.Protection}, apply(t, meter, "", getResponse, ReplyLayers(r.Layers)...), getResponse)
				})
			}
		}
	}
}

func TestLayersOfSeveralParties(t *testing.T) {
	for _, s := range []security.Suite{security.Suite1, security.Suite2, security.Suite9} {
		client, meter, third := parties(t, s)
		meter.ReplayWindow = new(security.ReplayWindow)
		inner := apply(t, third, "", getRequest, Layer{Kind: GeneralSigning, Recipient: meterTitle}, Layer{Kind: GeneralCiphering, Key: OnePass, Protection: both, Recipient: meterTitle})
		apdu := apply(t, client, "", inner, Layer{Kind: GeneralGloDed, Protection: encrypted}, Layer{Kind: GeneralGloDed, Protection: authenticated})

		refuses(t, meter, fromClient, apdu, security.ErrPolicy, "it comes from "+thirdTitle.String())
		// The third party's signature is not the client's.
		refuses(t, meter, Expect{Peer: clientTitle, ThirdParties: true, Protection: signed}, apdu, security.ErrPolicy, "policy demands signed")
		r := opens(t, meter, Expect{Peer: clientTitle, ThirdParties: true, Protection: both}, apdu, getRequest)

		reply := ReplyLayers(r.Layers)
		forThird := apply(t, meter, "", getResponse, reply[:2]...)
		opens(t, third, Expect{Peer: meterTitle, Protection: both | signed}, forThird, getResponse)
		refuses(t, client, Expect{Peer: meterTitle}, apply(t, meter, "", forThird, reply[2:]...), security.ErrPolicy, "addressed to "+thirdTitle.String())
	}
}

func TestSignedInsideServiceSpecific(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	apdu := apply(t, client, "", getRequest, Layer{Kind: GeneralSigning, Recipient: meterTitle}, Layer{Protection: both})
	if r := opens(t, meter, fromClient, apdu, getRequest); r.Layers[0].Name != "glo-get-request" || r.Protection != both|signed {
		t.Errorf("it is read as %+v", r)
	}
}

// The expected bytes are spelt out, since both ends share the code.
func TestWhatEachDialectCovers(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	const lengths, values = "\x02id\x08client01\x08meter001\x00\x01x", "idclient01meter001x"
	for d, want := range map[Dialect]struct{ tag, signature, others string }{
		IEC:    {lengths, lengths + "\x01\xc0", "dialect iec"},
		Values: {values, values + "\xc0", "dialect values"},
		Gurux:  {"", lengths + "\xc0", "dialect gurux"},
	} {
		l := Layer{Kind: GeneralSigning, Protection: both, Recipient: meterTitle, TransactionID: []byte("id"), OtherInformation: []byte("x")}
		signedAPDU := apply(t, client, d, []byte{0xc0}, l)
		sectest.Check(t, meter.Verify(clientTitle, []byte(want.signature), signedAPDU[len(signedAPDU)-64:]))

		l.Kind = GeneralCiphering
		ciphered := apply(t, client, d, []byte{0xc0}, l)
		header, body, err := security.ParseHeader(ciphered[len(ciphered)-18:])
		sectest.Check(t, err)
		_, err = security.Cipher{Header: header, Sender: clientTitle, Key: client.Secrets.GUEK, AuthKey: client.Secrets.GAK, Fields: []byte(want.tag)}.Open(body)
		sectest.Check(t, err)

		for _, other := range slices.DeleteFunc([]Dialect{IEC, Values, Gurux}, func(o Dialect) bool { return o == d }) {
			for _, apdu := range [][]byte{signedAPDU, ciphered} {
				refuses(t, meter, Expect{Peer: clientTitle, Dialect: other}, apdu, security.ErrVerify, "would pass in the "+want.others)
			}
		}
	}
	if Dialect("").For(security.Suite2) != IEC || Dialect("").For(security.Suite8) != Values {
		t.Error("a default dialect is wrong")
	}
}

func gbcsLayers(flag byte, to systitle.Title) []Layer {
	return []Layer{{Kind: GeneralSigning, Protection: signed, Recipient: to, TransactionID: []byte{flag, 0, 0, 0, 0, 0, 0, 0, 1}}, {Kind: GBCSMAC}}
}

func TestGBCS(t *testing.T) {
	supplier, device, broker := parties(t, security.Suite1)
	want := Expect{Peer: clientTitle, Dialect: GBCS, Protection: authenticated | signed}
	layers := gbcsLayers(1, meterTitle)
	// An ASN.1 payload may begin with any byte, such as a ciphered APDU's tag.
	payload := []byte{0x21, 0}
	command := apply(t, broker, GBCS, apply(t, supplier, GBCS, payload, layers[0]), layers[1])
	if name := opens(t, device, want, command, payload).Name; name != "" {
		t.Errorf("the payload is called %s", name)
	}
	refuses(t, device, fromClient, command, security.ErrPolicy, "would pass in the dialect gbcs")
	refuses(t, supplier, Expect{Capture: true, Dialect: GBCS}, command, security.ErrVerify, "tag is wrong")

	layers = gbcsLayers(2, clientTitle)
	layers[0].Protection = 0
	response := apply(t, device, GBCS, getResponse, layers...)
	opens(t, supplier, Expect{Peer: meterTitle, Dialect: GBCS, Protection: authenticated}, response, getResponse)
	refuses(t, supplier, Expect{Peer: meterTitle, Dialect: GBCS, Protection: signed}, response, security.ErrPolicy, "demands signed")
	refuses(t, supplier, Expect{Peer: meterTitle}, apply(t, device, GBCS, getResponse, layers[0]), security.ErrVerify, "signature is empty")
}

func TestCaptureWithSeveralKeys(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	l := Layer{Kind: GeneralCiphering, Key: Static, Protection: both, Recipient: meterTitle}
	apdu, capture := apply(t, client, "", getRequest, l), Expect{Capture: true, AnySuite: true}
	opens(t, client, capture, apdu, getRequest) // the sender's key opens it too

	reader := &security.Party{Secrets: meter.Secrets}
	reader.Ring.Private = append([]*keys.PrivateKey{sectest.Key(t, keys.GOST)}, meter.Ring.Private...)
	reader.Ring.Certified = meter.Ring.Certified[:2]
	opens(t, reader, capture, apdu, getRequest)
	l.Protection = encrypted
	refuses(t, reader, capture, apply(t, client, "", getRequest, l), security.ErrMissing, "no tag to tell them apart")
}
