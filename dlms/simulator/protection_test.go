package simulator

import (
	"bytes"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

const tagGloGetRequest = 0xC8

// cipherAs protects an APDU under the rig's keys, with a counter above all used.
func (r *fixture) cipherAs(sender systitle.Title, plain []byte, layer protect.Layer) []byte {
	party := &security.Party{
		Suite: security.Suite(r.config.Model.Suite), Title: sender, Secrets: security.Secrets(r.config.Secrets),
		Counter: security.CounterFunc(func() (uint32, error) { return 10_000, nil }),
	}
	return must(protect.Apply(party, "", plain, layer))
}

func wantHint(t *testing.T, err error, want string) {
	t.Helper()
	if !strings.Contains(cli.Hint(err), want) {
		t.Errorf("%v: the hint is %q, want %q in it", err, cli.Hint(err), want)
	}
}

func TestClientWithTheMetersTitleSendsNothing(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	var trace bytes.Buffer
	r.client.Trace = &trace
	r.client.Title = meterTitle
	r.client.MeterTitle = &meterTitle
	_, err := dlms.Dial(t.Context(), r.client)
	testenv.WantError(t, err, "both have the system title")
	if trace.Len() > 0 {
		t.Errorf("the client sent:\n%s", &trace)
	}
}

func TestBroadcastKeyIsRefusedInAnAssociation(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	broadcast := protect.Layer{Key: protect.Broadcast, Protection: security.Authenticated | security.Encrypted}
	r.meddle(func(request, reply []byte) []byte {
		if request[0] == tagGloGetRequest {
			return r.cipherAs(meterTitle, append(testenv.Hex(t, "C401C1000908"), meterTitle[:]...), broadcast)
		}
		return reply
	})
	testenv.WantError(t, r.readTitle(t.Context()), "ciphered under the broadcast key")

	a := &association{meter: r.meter, ciphered: true, client: clientTitle, party: security.Party{Suite: security.Suite0, Title: meterTitle}}
	r.meter.mu.Lock()
	defer r.meter.mu.Unlock()
	_, err := a.open(r.cipherAs(clientTitle, testenv.Hex(t, "C001C1004000002B0000FF0500"), broadcast), 0, false)
	testenv.WantError(t, err, "ciphered under the broadcast key")
}

func TestDedicatedKeyTravelsAuthenticatedAndEncrypted(t *testing.T) {
	for _, protection := range []string{"encrypted", "authenticated"} {
		r := newFixture(t, dlms.Suite0, "dedicated_key: true\nprotection: "+protection).start()
		var trace bytes.Buffer
		r.client.Trace = &trace
		r.ok(r.readTitle(t.Context()))
		if !strings.Contains(trace.String(), "< ded-get-response: "+protection+"\n") {
			t.Errorf("%s: no dedicated key was used:\n%s", protection, &trace)
		}
		r.client.Model.Protection = 0
		testenv.WantError(t, r.readTitle(t.Context()), "a dedicated key needs ciphering")
	}

	r := newFixture(t, dlms.Suite0, "protection: encrypted\nmechanism: none").start()
	initiate := apdu.Initiate{Version: apdu.Version, Conformance: apdu.AllServices, MaxPDU: 1024, DedicatedKey: security.Suite0.NewKey()}
	user := r.cipherAs(clientTitle, initiate.MarshalRequest(), protect.Layer{Protection: security.Encrypted})
	r.meter.mu.Lock()
	a, _ := r.meter.associate(1, apdu.AARQ{Party: apdu.Party{Context: apdu.CipheredContext, Title: clientTitle[:], User: user}}.Marshal())
	r.meter.mu.Unlock()
	if a != nil {
		t.Error("the meter accepted a dedicated key without a tag")
	}
	r.refused(nil, "", "must be authenticated and encrypted")
}

func TestGeneralProtectionMustBeAgreed(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "conformance: 0x201C19").start()
	r.client.Model = dlms.NewModel(dlms.Suite0)
	r.client.Model.Ciphering = dlms.GeneralGloCiphering
	err := r.readTitle(t.Context())
	testenv.WantError(t, err, "its conformance block lacks general-protection")
	wantHint(t, err, "--ciphering service-specific")

	a := &association{meter: r.meter, ciphered: true, client: clientTitle, party: security.Party{Suite: security.Suite0, Title: meterTitle}}
	a.negotiated = apdu.Initiate{Conformance: apdu.CanGet, MaxPDU: 1024}
	general := protect.Layer{Kind: protect.GeneralGloDed, Protection: security.Authenticated | security.Encrypted}
	r.meter.mu.Lock()
	reply := a.serve(r.cipherAs(clientTitle, testenv.Hex(t, "C001C1004000002B0000FF0500"), general))
	r.meter.mu.Unlock()
	r.refused(apdu.Refusal(reply), "service-not-supported", "general protection was not agreed")
}

func TestMeterCertificateInTheAARE(t *testing.T) {
	for _, suite := range []dlms.Suite{dlms.Suite1, dlms.Suite9} {
		r := newFixture(t, suite, "").start()
		r.personalise()
		r.client.Model.Mechanism = new(dlms.HLSECDSA)
		if suite == dlms.Suite9 {
			r.client.Model.Mechanism = new(dlms.HLSGOST)
		}
		own := r.client.Certificates[1]
		r.client.Certificates = []*cert.Certificate{own, r.chain[0]}
		r.ok(r.readTitle(t.Context()))

		r.client.Certificates = []*cert.Certificate{own}
		testenv.WantError(t, r.readTitle(t.Context()), "in the AARE cannot be validated", "no CA certificate")
		r.client.Certificates = newFixture(t, suite, "").chain
		r.client.Certificates = append(r.client.Certificates, own)
		testenv.WantError(t, r.readTitle(t.Context()), "in the AARE cannot be validated")

		// A certificate that the caller gave is not overridden by the meter's.
		pinned := r.issue(catest.Key(t, keys.Suite(suite)), meterNumber, "meter-datasign")
		r.client.Certificates = []*cert.Certificate{own, r.chain[0], pinned}
		testenv.WantError(t, r.readTitle(t.Context()), "signature", "is wrong")
	}
}

func TestGuruxDialectSignsOutside(t *testing.T) {
	const generalSigning = 0xDF
	for dialect, want := range map[string]byte{"gurux": generalSigning, "iec": tagGloGetRequest} {
		r := newFixture(t, dlms.Suite1, "dialect: "+dialect).start()
		r.personalise()
		r.client.Model.Protection |= dlms.Signed
		tags := make(chan byte, 16)
		r.meddle(func(request, reply []byte) []byte {
			tags <- request[0]
			return reply
		})
		r.client.Model.CounterObject = dlms.ObjectName{}
		r.ok(r.readTitle(t.Context()))
		<-tags // the AARQ
		hls := <-tags
		get := <-tags
		if get != want || (hls == generalSigning) != (want == generalSigning) {
			t.Errorf("%s: HLS has the tag %02X and GET %02X", dialect, hls, get)
		}
	}
}

func TestCurvesOfTable33(t *testing.T) {
	r := newFixture(t, dlms.Suite2, "").start()
	c := r.dial()
	r.ok(c.ImportCertificate(t.Context(), r.chain[0]))
	r.ok(c.ImportCertificate(t.Context(), r.issue(catest.Key(t, keys.P256), 2, "client-datasign")))
	r.ok(c.Close())

	suite1 := newFixture(t, dlms.Suite1, "")
	suite1.config.Anchors = r.config.Anchors
	c = suite1.start().dial()
	defer c.Close()
	suite1.refused(c.ImportCertificate(t.Context(), r.chain[0]), "other-reason", "Table 33")
}

func TestRefusalsNameTheLikelySetting(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "").start()
	r.personalise()
	answer := func(tag byte, answer []byte) {
		r.meddle(func(request, reply []byte) []byte {
			if request[0] == tag {
				return answer
			}
			return reply
		})
	}
	r.client.Model.CounterObject = dlms.ObjectName{}

	answer(apdu.TagAARQ, apdu.Exception{Reason: apdu.DecipheringError}.Marshal())
	wantHint(t, r.readTitle(t.Context()), "--suite")

	answer(apdu.TagAARQ, apdu.AARE{Party: apdu.Party{Context: apdu.CipheredContext}, Rejected: true, Diagnostic: apdu.ContextNotSupported}.Marshal())
	wantHint(t, r.readTitle(t.Context()), "--protection")
	r.client.Model.Mechanism = new(dlms.HLSECDSA)
	wantHint(t, r.readTitle(t.Context()), "--signing-address")
	r.client.Model.Mechanism = nil

	r.client.Model.ReusesCounters = true
	denied := r.cipherAs(meterTitle, testenv.Hex(t, "C401C10103"), protect.Layer{Protection: security.Authenticated | security.Encrypted})
	answer(tagGloGetRequest, denied)
	c := r.dial()
	defer c.Close()
	_, err := c.ReadTitle(t.Context())
	wantHint(t, err, "--security-setup")
	_, err = c.ReadTitle(t.Context())
	wantHint(t, err, "within one association")
}
