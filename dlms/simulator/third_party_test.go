package simulator

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	thirdNumber = 2
	ciphering   = dlms.Authenticated | dlms.Encrypted
)

var (
	thirdTitle  = catest.Title(thirdNumber)
	labelRef    = apdu.Ref{Class: labelValue.Class, Name: labelValue.Object, Index: labelValue.Index}
	getLabel    = apdu.Message{Service: apdu.Get, Form: apdu.Normal, Invoke: 0xC7, Ref: labelRef}.MarshalRequest()
	signedLayer = dlms.Layer{Kind: dlms.GeneralSigning, Protection: dlms.Signed, Recipient: meterTitle}
)

func setLabel(text []byte) []byte {
	return apdu.Message{Service: apdu.Set, Form: apdu.Normal, Invoke: 0xC7, Ref: labelRef, Data: axdr.Octets(text).Encode()}.MarshalRequest()
}

func cipheredLayer(key dlms.KeySource) dlms.Layer {
	return dlms.Layer{Kind: dlms.GeneralCiphering, Key: key, Protection: ciphering, Recipient: meterTitle}
}

// A thirdParty has its own key pairs. Of the symmetric keys it has only the gak.
type thirdParty struct {
	*fixture
	keys         []*keys.PrivateKey
	certificates []*cert.Certificate
}

// newThirdParty personalises the meter, and gives it a third party's certificates.
func (r *fixture) newThirdParty() *thirdParty {
	r.personalise()
	p := &thirdParty{fixture: r, certificates: slices.Clone(r.client.Certificates)}
	c := r.dial()
	for _, template := range []string{"client-datasign", "client-keyagree"} {
		key := catest.Key(r, keys.Suite(r.config.Model.Suite))
		certificate := r.issue(key, thirdNumber, template)
		r.ok(c.ImportCertificate(r.Context(), certificate))
		p.keys = append(p.keys, key)
		p.certificates = append(p.certificates, certificate)
	}
	r.ok(c.Close())
	return p
}

func (p *thirdParty) protect(plain []byte, layers ...dlms.Layer) []byte {
	return must(dlms.Protect(plain, dlms.ProtectOptions{
		Suite: p.config.Model.Suite, Title: thirdTitle, Layers: layers,
		Secrets: dlms.Secrets{GAK: p.config.Secrets.GAK}, Keys: p.keys, Certificates: p.certificates,
		NextCounter: func() (uint32, error) { return 0, nil }, // each key is new
	}))
}

func (p *thirdParty) open(reply []byte) dlms.Opened {
	p.Helper()
	opened, err := dlms.Open(reply, dlms.OpenOptions{Secrets: dlms.Secrets{GAK: p.config.Secrets.GAK}, Keys: p.keys, Certificates: p.certificates})
	p.ok(err)
	return opened
}

// relay sends a request through a new association.
func (p *thirdParty) relay(request []byte) ([]byte, error) {
	c := p.dial()
	defer c.Close()
	return c.Relay(p.Context(), thirdTitle, request)
}

func (r *fixture) activate(request, response dlms.Protection) {
	c := r.dial()
	r.ok(c.ActivatePolicy(r.Context(), request, response))
	_ = c.Close() // the release may already fall short of the new policy
}

func TestBrokerCannotReadAThirdPartysReply(t *testing.T) {
	secret := bytes.Repeat([]byte("for the third party only"), 80) // longer than a PDU
	for _, suite := range []dlms.Suite{dlms.Suite1, dlms.Suite2, dlms.Suite9} {
		r := newFixture(t, suite, "").start()
		p := r.newThirdParty()
		r.agreementKeyFor(clientNumber)
		r.activate(ciphering, ciphering|dlms.Signed)
		var trace bytes.Buffer
		r.client.Trace = &trace
		for _, key := range []dlms.KeySource{dlms.OnePassKey, dlms.StaticKey} {
			_, err := p.relay(p.protect(setLabel(secret), signedLayer, cipheredLayer(key)))
			r.ok(err)
			reply, err := p.relay(p.protect(getLabel, signedLayer, cipheredLayer(key)))
			r.ok(err)

			opened := p.open(reply)
			want := slices.Concat(testenv.Hex(t, "C401C700"), axdr.Octets(secret).Encode())
			if !bytes.Equal(opened.Plain, want) || opened.Protection != ciphering|dlms.Signed || opened.Layers[0].Key != key {
				t.Errorf("suite %v, %v: the third party read %+v", suite, key, opened)
			}

			// The client tries all that it has, with every certificate.
			clients := dlms.OpenOptions{Secrets: r.client.Secrets, Keys: r.client.Keys, Certificates: slices.Concat(r.client.Certificates, p.certificates)}
			_, err = dlms.Open(reply, clients)
			testenv.WantError(t, err, "the private key-agreement key of "+thirdTitle.String()+" is needed")
			// Without its own certificates, its private keys are tried as the third party's.
			clients.Keys = r.client.Keys[1:]
			clients.Certificates = p.certificates
			if _, err := dlms.Open(reply, clients); !errors.Is(err, dlms.ErrVerify) {
				t.Errorf("suite %v, %v: opening with the client's key gave %v", suite, key, err)
			}
		}
		if strings.Contains(strings.ToLower(trace.String()), hex.EncodeToString(secret[:8])) {
			t.Errorf("suite %v: the client saw the plaintext", suite)
		}
	}
}

// These are the two examples of Green Book 9.2.7.3.
func TestReplyToASignedThirdPartyRequest(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "protection: authenticated").start()
	p := r.newThirdParty()
	reply, err := p.relay(p.protect(getLabel, signedLayer))
	r.ok(err)
	opened := p.open(reply)
	if len(opened.Layers) != 1 || opened.Layers[0].Kind != dlms.GeneralCiphering || opened.Protection != 0 || opened.Layers[0].Recipient != thirdTitle {
		t.Errorf("example 2: %+v", opened)
	}

	r.activate(dlms.Authenticated, dlms.Authenticated|dlms.Signed)
	reply, err = p.relay(p.protect(getLabel, signedLayer))
	r.ok(err)
	opened = p.open(reply)
	if len(opened.Layers) != 1 || opened.Protection != dlms.Signed || opened.Layers[0].Recipient != thirdTitle {
		t.Errorf("example 1: %+v", opened)
	}
}

func TestThirdPartysReplayIsRefusedAfterARestart(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "")
	r.config.State = t.TempDir()
	p := r.start().newThirdParty()
	signed := p.protect(getLabel, signedLayer)
	requests := [][]byte{signed, p.protect(getLabel, cipheredLayer(dlms.OnePassKey)), p.protect(getLabel, cipheredLayer(dlms.StaticKey))}
	for _, request := range requests {
		_, err := p.relay(request)
		r.ok(err)
	}
	r.ok(r.meter.Close())
	r.start()
	for _, request := range append(requests, p.protect(signed, cipheredLayer(dlms.OnePassKey))) {
		_, err := p.relay(request)
		r.refused(err, "operation-not-possible", "the request of "+thirdTitle.String()+" is a replay")
	}
}

func TestRelayRefusals(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "").start()
	p := r.newThirdParty()
	c := r.dial()
	defer c.Close()
	toAnother := signedLayer
	toAnother.Recipient = catest.Title(7)
	sent := c.RoundTrips()
	for want, request := range map[string][]byte{
		"does not name its originator": getLabel,
		"general-signing: ":            p.protect(getLabel, signedLayer)[:30],
		"is addressed to":              p.protect(getLabel, toAnother),
		"no protection by the third":   p.protect(getLabel, dlms.Layer{Kind: dlms.GeneralCiphering, Recipient: meterTitle}),
	} {
		_, err := c.Relay(t.Context(), thirdTitle, request)
		testenv.WantError(t, err, want)
	}
	_, err := c.Relay(t.Context(), catest.Title(7), p.protect(getLabel, signedLayer))
	testenv.WantError(t, err, "not from the third party")
	if c.RoundTrips() != sent {
		t.Error("the client relayed a request that it refused")
	}

	forged := p.protect(setLabel([]byte("forged")), signedLayer)
	forged[len(forged)-1] ^= 1
	_, err = c.Relay(t.Context(), thirdTitle, forged)
	r.refused(err, "deciphering-error", "the signature of "+thirdTitle.String()+" is wrong")
	// That refusal has no tag, so the true reply may still come.
	_, err = c.Get(t.Context(), labelValue)
	testenv.WantError(t, err, "no authenticated reply")

	untagged := cipheredLayer(dlms.StaticKey)
	untagged.Protection = dlms.Encrypted
	_, err = p.relay(p.protect(getLabel, untagged))
	r.refused(err, "operation-not-possible", "neither authenticated nor signed")

	nextBlock := apdu.Message{Service: apdu.Get, Form: apdu.Next, Number: 1}.MarshalRequest()
	_, err = p.relay(p.protect(nextBlock, signedLayer))
	r.refused(err, "service-not-supported", "must be whole")
}

func TestRequestIsNotCarriedOutIfItsReplyCannotBeProtected(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "").start()
	p := r.newThirdParty()
	c := r.dial()
	defer c.Close()
	agreement, _ := listed(t, c, p.certificates[len(p.certificates)-1])
	r.ok(c.RemoveCertificate(t.Context(), agreement))

	_, err := p.relay(p.protect(setLabel([]byte("changed")), cipheredLayer(dlms.OnePassKey)))
	r.refused(err, "other-reason", "the key-agreement certificate of "+thirdTitle.String()+" is needed")
	r.wantLabel("")
}

func (r *fixture) wantLabel(want string) {
	r.Helper()
	r.meter.mu.Lock()
	defer r.meter.mu.Unlock()
	if got := string(r.meter.state.Label); got != want {
		r.Errorf("the label is %q, want %q", got, want)
	}
}

func TestRelayOverUDP(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "ciphering: general-glo").startUDP(deliver)
	p := r.newThirdParty()
	reply, err := p.relay(p.protect(getLabel, signedLayer))
	r.ok(err)
	if got := p.open(reply).Plain; !bytes.Equal(got, testenv.Hex(t, "C401C7000900")) {
		t.Errorf("the reply is %X", got)
	}
}

func TestSend(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	c := r.dial()
	defer c.Close()
	reply, err := c.Send(t.Context(), setLabel([]byte("sent")))
	r.ok(err)
	if !bytes.Equal(reply, testenv.Hex(t, "C501C700")) {
		t.Errorf("the reply is %X", reply)
	}
	r.wantLabel("sent")
	_, err = c.Send(t.Context(), reply)
	testenv.WantError(t, err, "not a well-formed GET, SET, ACTION or ACCESS request")

	// The meter has no lists, but it has deciphered the request.
	_, err = c.Send(t.Context(), testenv.Hex(t, "C003C101000100002A0000FF0200"))
	r.refused(err, "service-not-supported", "C0 03 is not a single GET")
}
