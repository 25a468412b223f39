package security_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	. "github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

var (
	clientTitle = systitle.Title([]byte("client01"))
	serverTitle = systitle.Title([]byte("server01"))
	keySuites   = []Suite{Suite1, Suite2, Suite9}
)

func parties(t testing.TB, s Suite) (client, server *Party) {
	secrets := Secrets{GUEK: s.NewKey(), GAK: s.NewKey(), KEK: s.NewKey(), HLSSecret: s.NewKey(), Password: []byte("12345678")}
	party := func(title systitle.Title) *Party {
		return &Party{Suite: s, Title: title, Secrets: secrets, Counter: NewCounter(5), KEKCounter: NewCounter(7), ReplayWindow: new(ReplayWindow)}
	}
	client, server = party(clientTitle), party(serverTitle)
	if curve, err := s.Curve(); err == nil {
		for _, use := range []Usage{Signing, KeyAgreement} {
			addKey(client, server, use, sectest.Key(t, curve))
			addKey(server, client, use, sectest.Key(t, curve))
		}
	}
	return client, server
}

func wantKind(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	testenv.WantError(t, err, words...)
	if !errors.Is(err, kind) {
		t.Errorf("%q is not of the kind %q", err, kind)
	}
}

// refusesEveryByte changes one bit in each byte of data in turn.
func refusesEveryByte(t *testing.T, what string, data []byte, accept func([]byte) error) {
	t.Helper()
	for i := range data {
		changed := bytes.Clone(data)
		changed[i] ^= 1 << (i % 8)
		if err := accept(changed); !errors.Is(err, ErrVerify) && !errors.Is(err, ErrPolicy) {
			t.Fatalf("%s with byte %d changed: %v", what, i, err)
		}
	}
}

func TestCounterNeverRepeatsAndStops(t *testing.T) {
	c := NewCounter(math.MaxUint32 - 1000)
	var seen sync.Map
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for range 250 {
				n, err := c.Next()
				if _, again := seen.LoadOrStore(n, true); again || err != nil {
					t.Errorf("got %d again (%v)", n, err)
				}
			}
		})
	}
	group.Wait()
	for range 2 {
		_, err := c.Next()
		wantKind(t, err, ErrExhausted, "must be replaced")
	}
	careless := &Party{Counter: CounterFunc(func() (uint32, error) { return math.MaxUint32, nil })}
	_, err := careless.NextHeader(0x30)
	wantKind(t, err, ErrExhausted)
}

func TestReplayWindow(t *testing.T) {
	var g ReplayWindow
	use := func(sender systitle.Title, key string, n uint32) CounterUse {
		return CounterUse{Sender: sender, Key: []byte(key), Counter: n}
	}
	for _, u := range []CounterUse{use(clientTitle, "a", 0), use(clientTitle, "a", 9), use(clientTitle, "b", 0), use(serverTitle, "a", 0)} {
		sectest.Check(t, g.Accept(u))
	}
	err := g.Accept(use(clientTitle, "b", 50), use(clientTitle, "a", 9))
	if stale, _ := errors.AsType[*StaleError](err); stale == nil || *stale != (StaleError{Got: 9, Want: 10}) {
		t.Errorf("a replay gives %v", err)
	}
	g.RaiseLowest(clientTitle, []byte("b"), 0)
	if lowest := g.LowestAcceptable(clientTitle, []byte("b")); lowest != 1 {
		t.Errorf("a refused message or a lower value moved the floor to %d", lowest)
	}
	wantKind(t, g.Accept(use(clientTitle, "a", math.MaxUint32)), ErrExhausted)

	for i := range MaxEphemeral + 1 {
		sectest.Check(t, g.Accept(CounterUse{Key: fmt.Append(nil, i), Ephemeral: true}))
	}
	if g.LowestAcceptable(systitle.Title{}, []byte("0")) != 0 || g.LowestAcceptable(systitle.Title{}, []byte("1")) != 1 || g.LowestAcceptable(clientTitle, []byte("a")) != 10 {
		t.Error("the ReplayWindow must forget the oldest ephemeral key, and nothing else")
	}
}

func TestKeyTransport(t *testing.T) {
	for _, s := range Suites {
		client, server := parties(t, s)
		key := s.NewKey()
		wrapped := ok(client.WrapKey(key))
		unwrap := func(b []byte) error { _, err := server.UnwrapKey(clientTitle, b); return err }
		refusesEveryByte(t, "the wrapped key", wrapped, unwrap)
		testenv.WantError(t, unwrap(wrapped[1:]), "the wrapped key has")
		if got := ok(server.UnwrapKey(clientTitle, wrapped)); !bytes.Equal(got, key) || len(wrapped) != s.WrappedSize() {
			t.Errorf("suite %d: another key came out", s)
		}
		if s.IsGOST() {
			wantKind(t, unwrap(wrapped), ErrPolicy, "counter 7 is stale")
		}
		_, err := client.WrapKey(key[1:])
		testenv.WantError(t, err, "but suite")
	}
}

func TestEveryMechanismInItsSuites(t *testing.T) {
	want := map[Suite]string{0: "[md5 sha1 gmac sha256]", 1: "[md5 sha1 gmac sha256 ecdsa]", 2: "[md5 sha1 gmac sha256 ecdsa]", 8: "[cmac]", 9: "[streebog gost]"}
	for _, s := range Suites {
		var worked []string
		for m := HLSMD5; m <= HLSGOST; m++ {
			client, server := parties(t, s)
			ctos, stoc := m.NewChallenge(), m.NewChallenge()
			c, err := client.NewHLS(Client, m, serverTitle, ctos, stoc)
			if err != nil {
				wantKind(t, err, ErrPolicy, "is not allowed in suite")
				continue
			}
			v, answer := ok(server.NewHLS(Server, m, clientTitle, stoc, ctos)), ok(c.Answer())
			refusesEveryByte(t, m.String(), answer, v.Verify)
			wantKind(t, v.Verify(nil), ErrVerify)
			wantKind(t, c.Verify(answer), ErrVerify) // its own answer, sent back
			_, err = v.Answer()
			testenv.WantError(t, err, "only after it has verified")
			sectest.Check(t, v.Verify(answer))
			sectest.Check(t, c.Verify(ok(v.Answer())))
			worked = append(worked, m.String())
		}
		if got := fmt.Sprint(worked); got != want[s] {
			t.Errorf("suite %d has %s, want %s", s, got, want[s])
		}
	}
}

func TestHLSRules(t *testing.T) {
	client, _ := parties(t, Suite1)
	good, of := HLSECDSA.NewChallenge(), func(n int) []byte { return make([]byte, n) }
	for _, c := range []struct {
		m         Mechanism
		peer      systitle.Title
		challenge []byte
		want      string
	}{
		{HLSGMAC, serverTitle, of(7), "needs 8 to 64"},
		{HLSGMAC, serverTitle, of(65), "needs 8 to 64"},
		{HLSECDSA, serverTitle, of(31), "needs 32 to 64"},
		{HLSMD5, serverTitle, good, "challenges are equal"},
		{HLSSHA256, clientTitle, of(8), "same system title"},
		{11, serverTitle, of(8), "mechanism 11 is unsupported"},
		{LLS, serverTitle, of(8), "no challenges"},
	} {
		_, err := client.NewHLS(Client, c.m, c.peer, good, c.challenge)
		testenv.WantError(t, err, c.want)
	}
	for m, want := range map[Mechanism]string{LLS: "password", HLSGMAC: "guek", HLSSHA256: "hls_secret", HLSECDSA: "private signing key"} {
		wantKind(t, (&Party{Suite: Suite1}).CheckMechanism(m), ErrMissing, want)
	}
	testenv.WantError(t, (&Party{Suite: Suite9, Secrets: Secrets{HLSSecret: of(15)}}).CheckMechanism(HLSStreebog), "16 or more")
	sectest.Check(t, client.CheckPassword([]byte("12345678")))
	wantKind(t, client.CheckPassword([]byte("1234567")), ErrVerify, "password is wrong")
}

func TestHLSCounter(t *testing.T) {
	client, server := parties(t, Suite8)
	ctos, stoc := HLSCMAC.NewChallenge(), HLSCMAC.NewChallenge()
	answer := ok(ok(client.NewHLS(Client, HLSCMAC, serverTitle, ctos, stoc)).Answer())
	v := ok(server.NewHLS(Server, HLSCMAC, clientTitle, stoc, ctos))
	server.ReplayWindow.RaiseLowest(clientTitle, server.Secrets.GUEK, 7) // the APDU around the answer had 6
	sectest.Check(t, v.Verify(answer))
	wantKind(t, ok(server.NewHLS(Server, HLSCMAC, clientTitle, stoc, ctos)).Verify(answer), ErrPolicy, "counter 5 is stale")
}

func TestNames(t *testing.T) {
	for text, want := range map[string]Mechanism{"HLS-GMAC": HLSGMAC, "5": HLSGMAC, "sha-1": HLSSHA1, "md5": HLSMD5, "aes-ecb": HLSAESECB, "lls": LLS, "10": HLSGOST} {
		if got := ok(ParseMechanism(text)); got != want {
			t.Errorf("%s is %v", text, got)
		}
	}
	for text, want := range map[string]string{"3": "by its name, md5", "4": "by its name, sha1", "2": "by its name, aes-ecb", "11": "not an authentication mechanism"} {
		_, err := ParseMechanism(text)
		testenv.WantError(t, err, want)
	}
	for text, want := range map[string]Suite{"0": Suite0, "p256": Suite1, "P384": Suite2, "8": Suite8, "gost": Suite9} {
		if got := ok(ParseSuite(text)); got != want || got.Mechanism().IsWeak() {
			t.Errorf("%s is suite %d, with %v", text, got, got.Mechanism())
		}
	}
	_, err := ParseSuite("3")
	testenv.WantError(t, err, "suite 3 is unknown")
	if text := fmt.Sprintf("%v %+v %#v %x", Secrets{GUEK: []byte{171}}, Secrets{}, Secrets{}, Secrets{}); text != "(secrets) (secrets) (secrets) (secrets)" {
		t.Errorf("secrets print as %s", text)
	}
}

func TestPolicy(t *testing.T) {
	p := NewPolicy(ok(ParseProtection("authenticated, Signed")), Encrypted)
	if p != 0x54 || p.Request() != Authenticated|Signed || p.Response().String() != "encrypted" {
		t.Errorf("the policy is %02X", byte(p))
	}
	sectest.Check(t, p.CheckChange(0xfc))
	wantKind(t, p.CheckChange(0x50), ErrPolicy, "only grow stricter")
	testenv.WantError(t, p.CheckChange(0x55), "unused")
}

func TestCertificateServesOnlyItsKeyUsage(t *testing.T) {
	key, message := sectest.Key(t, keys.P256), []byte("message")
	signature := ok(key.SignRaw(message))
	tls := cert.Extension{ID: cert.OIDExtendedKeyUsage(), Value: der.Sequence(cert.OIDServerAuth().Marshal())}
	ca := cert.Extension{ID: cert.OIDBasicConstraints(), Value: der.Sequence([]byte{1, 1, 0xff})}
	for name, c := range map[string]struct {
		usage         cert.KeyUsage
		more          []cert.Extension
		signs, agrees bool
	}{
		"signing":   {cert.DigitalSignature, nil, true, false},
		"agreement": {cert.KeyAgreement, nil, false, true},
		"TLS":       {cert.DigitalSignature | cert.KeyAgreement, []cert.Extension{tls}, false, false},
		"CA":        {cert.DigitalSignature | cert.KeyCertSign, []cert.Extension{ca}, false, false},
	} {
		certs := []*cert.Certificate{sectest.Certificate(t, serverTitle, c.usage, key.Public(), c.more...)}
		owner := &Party{Suite: Suite1, Title: serverTitle, Ring: NewKeyRing([]*keys.PrivateKey{key}, certs)}
		peer := &Party{Suite: Suite1, Title: clientTitle, Ring: NewKeyRing([]*keys.PrivateKey{sectest.Key(t, keys.P256)}, certs)}
		_, signErr := owner.Sign(message)
		_, _, agreeErr := peer.SendKey(OnePass, Message{Originator: clientTitle, Recipient: serverTitle})
		verifyErr := peer.Verify(serverTitle, message, signature)
		if (signErr == nil) != c.signs || (verifyErr == nil) != c.signs || (agreeErr == nil) != c.agrees {
			t.Errorf("%s: sign: %v; verify: %v; agree: %v", name, signErr, verifyErr, agreeErr)
		}
		testenv.WantError(t, errors.Join(verifyErr, agreeErr), "key usage")
	}
}

func TestKeyRingRejectsAmbiguousKeys(t *testing.T) {
	client, server := parties(t, Suite1)
	addKey(server, client, KeyAgreement, sectest.Key(t, keys.P256))
	_, _, err := client.SendKey(OnePass, Message{Originator: clientTitle, Recipient: serverTitle})
	wantKind(t, err, ErrMissing, "2 key-agreement certificates")
	client.Ring.Certified = nil
	_, err = client.Sign(nil)
	wantKind(t, err, ErrMissing, "2 private keys could be")
	server.Suite = Suite2
	wantKind(t, server.Verify(clientTitle, nil, nil), ErrPolicy, "not of suite 2")
}
