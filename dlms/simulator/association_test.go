package simulator

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

func TestEverySuiteAndMechanism(t *testing.T) {
	for suite, mechanisms := range map[dlms.Suite]string{
		dlms.Suite0: "none lls md5 sha1 gmac sha256",
		dlms.Suite1: "gmac sha256",
		dlms.Suite2: "gmac sha256",
		dlms.Suite8: "none lls cmac",
		dlms.Suite9: "streebog",
	} {
		for _, mechanism := range strings.Fields(mechanisms) {
			for _, protection := range []string{"none", "authenticated,encrypted"} {
				t.Run(fmt.Sprint(suite, " ", mechanism, " ", protection), func(t *testing.T) {
					t.Parallel()
					newFixture(t, suite, "mechanism: "+mechanism+"\nprotection: "+protection).start().exercise()
				})
			}
		}
	}
}

func TestEveryFormOfRequest(t *testing.T) {
	for _, model := range []string{
		"ciphering: service-specific",
		"ciphering: general-glo",
		"ciphering: general-glo\nhandshake_ciphering: service-specific",
		"ciphering: general-ciphering",
		"ciphering: general-ciphering\ndialect: gurux",
		"dedicated_key: true",
		"dedicated_key: true\nciphering: general-glo",
		"protection: authenticated",
		"protection: encrypted",
		"conformance: 0x600019", // general blocks alone
		"conformance: 0x001C19", // the services' own blocks alone
		"max_pdu: 32",
		"client_address: 48\npublic_address: 17\nserver_address: 300\nsecurity_setup: 0.0.43.0.3.255\ncounter_object: 0.0.43.1.3.255\nassociation_object: 0.0.40.0.3.255",
	} {
		for _, suite := range []dlms.Suite{dlms.Suite0, dlms.Suite8} {
			t.Run(fmt.Sprint(suite, " ", model), func(t *testing.T) {
				t.Parallel()
				newFixture(t, suite, model).start().exercise()
			})
		}
	}
}

func TestSignatures(t *testing.T) {
	for suite, mechanism := range map[dlms.Suite]dlms.Mechanism{dlms.Suite1: dlms.HLSECDSA, dlms.Suite2: dlms.HLSECDSA, dlms.Suite9: dlms.HLSGOST} {
		t.Run(suite.String(), func(t *testing.T) {
			t.Parallel()
			r := newFixture(t, suite, "max_pdu: 128\nsigning_address: 2").start()
			all := dlms.Authenticated | dlms.Encrypted | dlms.Signed
			c := r.dial()
			r.refused(c.ActivatePolicy(t.Context(), all, all), "denied", "before the meter has a signing key")
			r.ok(c.Close())

			r.personalise()
			r.client.Model.Mechanism, r.client.Model.SignHLS = &mechanism, true
			c = r.dial()
			r.ok(c.TryAgreedKey(t.Context()))
			r.refused(c.ActivatePolicy(t.Context(), dlms.Authenticated, dlms.Authenticated), "denied", "policy")
			r.ok(c.ActivatePolicy(t.Context(), all, all))
			_, err := c.Certificates(t.Context())
			r.refused(err, "operation-not-possible", "the policy demands authenticated,encrypted,signed")
			r.ok(c.Close())

			r.client.Model.Protection, r.client.Model.SignedReplies = all, true
			r.exercise()
			r.client.Model.SigningAddress = 0
			_, err = dlms.Dial(t.Context(), r.client)
			r.refused(err, "mechanism not recognised", "client 1 may not use the mechanism")
		})
	}
}

func TestRefusedAssociations(t *testing.T) {
	wrong := bytes.Repeat([]byte{7}, 16)
	for _, c := range []struct {
		meter, client       string // changes to the model
		change              func(*dlms.Config)
		answer, fix, reason string
	}{
		{"", "", func(c *dlms.Config) { c.Secrets.GUEK = wrong }, "associate: the meter refused the association", "wrong key", "is wrong"},
		{"", "", func(c *dlms.Config) { c.Secrets.GAK = wrong }, "deciphering-error", "wrong key", "is wrong"},
		{"", "mechanism: sha256", func(c *dlms.Config) { c.Secrets.HLSSecret = wrong }, "authenticate by", "hls_secret", "digest is wrong"},
		{"mechanism: lls", "mechanism: lls", func(c *dlms.Config) { c.Secrets.Password = wrong }, "authentication failure", "the keys", "password is wrong"},
		{"", "", func(c *dlms.Config) { c.Title = meterTitle }, "title is not recognised", "--client-title", "the meter's own"},
		{"", "", func(c *dlms.Config) { c.MeterTitle = new(catest.Title(5)) }, "title is 4D4D4D00000003E8, not 4D4D4D0000000005", "right meter", ""},
		{"", "suite: 1", nil, "refused the association", "--suite", "suite 1, but suite 0"},
		{"", "mechanism: md5", nil, "mechanism not recognised", "--mechanism", "may not use"},
		{"", "mechanism: lls", nil, "mechanism not recognised", "--mechanism", "may not use"},
		{"", "mechanism: none", nil, "mechanism is required", "--mechanism", "may not use"},
		{"", "protection: none", nil, "context not supported", "--protection", "application context 1"},
		{"", "protection: authenticated", nil, "refused the association", "", "the policy demands"},
		{"ciphering: general-glo", "", nil, "refused the association", "--ciphering", "accepts only general-glo"},
		{"", "client_address: 5", nil, "refused the association", "client address (5)", "no client address 5"},
		{"", "counter_object: 0.0.43.1.9.255", nil, "read the invocation counter: the meter answered object-undefined", "--counter-object", "no such object"},
		{"", "server_address: 2\ntimeout: 50ms", nil, "read the invocation counter: no answer", "server address", ""},
		{"", "deadline: 1ns", nil, "time allowed for one meter is up", "--deadline", ""},
	} {
		t.Run(c.meter+c.client+c.answer, func(t *testing.T) {
			t.Parallel()
			r := newFixture(t, dlms.Suite0, c.meter).start()
			if r.client.Model = dlms.NewModel(dlms.Suite0); c.client != "" {
				r.ok(r.client.Model.Load([]byte(c.client)))
			}
			if c.change != nil {
				c.change(&r.client)
			}
			_, err := dlms.Dial(t.Context(), r.client)
			if r.refused(err, c.answer, c.reason); !strings.Contains(cli.Hint(err), c.fix) {
				t.Errorf("hint: %s", cli.Hint(err))
			}
		})
	}
}

func TestPublicClient(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	r.ok(r.client.Model.Load([]byte("client_address: 16\nmechanism: none\nprotection: none")))
	c := r.dial()
	if name, err := c.Get(t.Context(), dlms.Member{Class: 1, Object: deviceName, Index: 2}); err != nil || string(name) != "\x09\x10MMM0000000001000" {
		t.Errorf("the name is %q: %v", name, err)
	}
	_, err := c.Certificates(t.Context())
	r.refused(err, "denied", "the public client may only read")
	r.refused(c.Set(t.Context(), dlms.Member{Class: 1, Object: r.config.Model.CounterObject, Index: 2}, []byte{6, 0, 0, 0, 0}), "denied", "the public client")
}

func TestCounters(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	first := r.dial()
	r.client.Title = catest.Title(2)
	r.exercise() // overtakes the first client
	_, err := first.Get(t.Context(), labelValue)
	if r.refused(err, "invocation-counter-error and expects", "counter"); !strings.Contains(cli.Hint(err), "stale") {
		t.Errorf("hint: %s", cli.Hint(err))
	}

	// A new station that may not read the counter learns it from the refusal.
	r.client.Counters, r.client.Model.CounterObject = dlms.OpenCounters(t.TempDir()), dlms.ObjectName{}
	r.meter.mu.Lock()
	r.meter.state.Floor = 5000
	r.meter.mu.Unlock()
	r.client.Model.MaxCounterJump = 100
	_, err = dlms.Dial(t.Context(), r.client)
	testenv.WantError(t, err, "associate: the meter wants an invocation counter of 5000")
	r.client.Model.MaxCounterJump = 5000
	r.exercise()
}

func TestMeterThatRepeatsCounters(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "")
	r.config.Faults = []Fault{RepeatsCounter}
	_, err := dlms.Dial(t.Context(), r.start().client)
	testenv.WantError(t, err, "uses one invocation counter")

	r.config.Faults = nil
	_, err = dlms.Dial(t.Context(), r.start().client) // it has started again from 1
	if !errors.Is(err, dlms.ErrPolicy) || !strings.Contains(cli.Hint(err), "reuses_counters") {
		t.Errorf("got %v: %s", err, cli.Hint(err))
	}
	r.client.Model.ReusesCounters, r.config.Faults = true, []Fault{RepeatsCounter}
	r.start().exercise()
}

// TestGuruxClient gives the meter what the recorded client sent, as far as that
// does not depend on the meter's challenge.
func TestGuruxClient(t *testing.T) {
	const wrapperHeader = 8
	for _, trace := range recorded.Traces(t) {
		if trace.HDLC || !strings.Contains(trace.Header, "suite 1") {
			continue
		}
		r := newFixture(t, dlms.Suite1, "")
		r.config.Title = must(systitle.Parse("4D4D4D0000BC614E"))
		r.config.Secrets = dlms.Secrets{GUEK: testenv.Hex(t, "000102030405060708090A0B0C0D0E0F"), GAK: testenv.Hex(t, "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF")}
		r.start().meter.state.Floor = 101
		c := &connection{meter: r.meter, associations: map[uint16]*association{}}
		send := func(i int) []byte {
			return c.answer(uint16(trace.Exchanges[i].Request[3]), trace.Exchanges[i].Request[wrapperHeader:])
		}
		send(0)
		if got := send(1); !bytes.Equal(got, trace.Exchanges[1].Reply[wrapperHeader:]) {
			t.Errorf("the counter: %X", got)
		}
		must(apdu.ParseRelease(apdu.TagRLRE, send(2)))
		got, want := must(apdu.ParseAARE(send(3))), must(apdu.ParseAARE(trace.Exchanges[3].Reply[wrapperHeader:]))
		if got.Value, got.User = want.Value, want.User; !bytes.Equal(got.Marshal(), want.Marshal()) {
			t.Errorf("the AARE: %+v", got)
		}
		send(5) // a GET, with the challenge unanswered
		r.refused(nil, "", "has not answered the challenge")
		r.refused(apdu.Refusal(send(5)), "expects 104", "counter")
		r.refused(apdu.Refusal(send(3)), "expects 104", "counter")
	}
}

func TestTraceHasNoSecrets(t *testing.T) {
	for _, model := range []string{"mechanism: lls\nprotection: none", "mechanism: sha256\ndedicated_key: true"} {
		r := newFixture(t, dlms.Suite0, model).start()
		var trace strings.Builder
		r.client.Trace = &trace
		c := r.dial()
		must(c.ReadTitle(t.Context()))
		var fresh []byte
		r.ok(c.TransferKey(t.Context(), dlms.GBEK, nil, func(key []byte) error { fresh = key; return nil }))
		s := r.client.Secrets
		for _, secret := range [][]byte{fresh, s.GUEK, s.GAK, s.KEK, s.HLSSecret, s.Password, []byte("\x01\x01\x02\x02\x16\x01\x09")} {
			if strings.Contains(trace.String(), fmt.Sprintf("%X", secret)) {
				t.Errorf("the trace shows %X:\n%s", secret, &trace)
			}
		}
		if !strings.Contains(trace.String(), "> GET class 64, 0.0.43.0.0.255, index 5") {
			t.Errorf("the trace:\n%s", &trace)
		}
	}
}

// FuzzMeter sends a message to a meter whose management client needs no keys.
func FuzzMeter(f *testing.F) {
	r := newFixture(f, dlms.Suite1, "mechanism: none\nprotection: none\nmax_pdu: 600")
	r.config.Log = nil
	r.start()
	initiate := apdu.Initiate{Version: apdu.Version, Conformance: apdu.AllServices}.MarshalRequest()
	aarq := apdu.AARQ{Party: apdu.Party{Context: apdu.PlainContext, User: initiate}}.Marshal()
	f.Add(aarq)
	f.Add(apdu.MarshalRelease(apdu.TagRLRQ, initiate))
	for i, parameter := range []string{"1600", "0101020216000901AA", "0101020216000901AA", "1600", "1600",
		fmt.Sprintf("0982%04X%X", len(r.chain[0].Raw()), r.chain[0].Raw()), "0202160002031600160009084D4D4D00000003E8", "020216010202090101090100"} {
		f.Add(testenv.Hex(f, fmt.Sprintf("C301C1004000002B0000FF%02X01%s", i+1, parameter)))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		r.meter.state = state{secrets: r.meter.state.secrets}
		c := &connection{meter: r.meter, associations: map[uint16]*association{}}
		if c.answer(1, aarq); c.associations[1] == nil {
			t.Fatal("no association")
		}
		if reply := c.answer(1, message); len(reply) > 600 {
			t.Errorf("the reply has %d bytes", len(reply))
		}
		_, _ = parseState(message, 1)
	})
}
