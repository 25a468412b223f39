package simulator

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

const authenticatedEncrypted = dlms.Authenticated | dlms.Encrypted

var (
	labelObject = dataprotection.Object{Ref: apdu.Ref{Class: 1, Name: label, Index: 2}}
	guekLayer   = protect.Layer{Kind: protect.GeneralCiphering, Protection: security.Authenticated | security.Encrypted, Recipient: meterTitle}
)

func dataProtectionMember(index byte) dlms.Member {
	return dlms.Member{Class: dataprotection.Class, Object: dataprotection.DefaultName, Index: index}
}

func (r *fixture) setupMember(index byte) dlms.Member {
	return dlms.Member{Class: setup.Class, Object: r.config.Model.SecuritySetup, Index: index}
}

// agreementKeyFor certifies a key-agreement key, and gives the meter the certificate.
func (r *fixture) agreementKeyFor(holder int) {
	key := catest.Key(r, keys.Suite(r.config.Model.Suite))
	certificate := r.issue(key, holder, "client-keyagree")
	c := r.dial()
	r.ok(c.ImportCertificate(r.Context(), certificate))
	r.ok(c.Close())
	r.client.Keys = append(r.client.Keys, key)
	r.client.Certificates = append(r.client.Certificates, certificate)
}

// callDataProtection sends a message that the test has built.
func callDataProtection(r *fixture, c *dlms.Client, m dataprotection.Message) ([]byte, error) {
	return c.Action(r.Context(), dataProtectionMember(byte(m.Kind)), m.Encode().Encode())
}

// setMessage protects values under the client's keys, with a given counter.
func (r *fixture) setMessage(counter uint32, objects []dataprotection.Object, values ...axdr.Data) dataprotection.Message {
	party := &security.Party{
		Suite: security.Suite(r.config.Model.Suite), Title: clientTitle, Secrets: security.Secrets(r.config.Secrets), Counter: security.NewCounter(counter),
	}
	return dataprotection.Message{Kind: dataprotection.Set, Objects: objects, Data: must(protect.ApplyData(party, "", axdr.Structure(values...), guekLayer))}
}

func TestDataProtectionInEverySuite(t *testing.T) {
	for _, suite := range []dlms.Suite{dlms.Suite0, dlms.Suite1, dlms.Suite2, dlms.Suite8, dlms.Suite9} {
		t.Run(suite.String(), func(t *testing.T) {
			// The APDUs are not encrypted, so the trace shows what data protection hides.
			r := newFixture(t, suite, "protection: authenticated").start()
			cases := []dlms.DataProtection{
				{Protection: dlms.Authenticated}, {Protection: dlms.Encrypted}, {Protection: authenticatedEncrypted},
				{Protection: authenticatedEncrypted, Key: dlms.WrappedKey},
			}
			if r.pki != nil {
				r.personalise()
				r.agreementKeyFor(clientNumber)
				cases = append(cases,
					dlms.DataProtection{Protection: dlms.Signed},
					dlms.DataProtection{Protection: authenticatedEncrypted, Key: dlms.OnePassKey},
					dlms.DataProtection{Protection: authenticatedEncrypted | dlms.Signed, Key: dlms.StaticKey})
			}
			var trace bytes.Buffer
			r.client.Trace = &trace
			c := r.dial()
			defer c.Close()
			for _, protection := range cases {
				trace.Reset()
				r.useThreeMethods(c, protection)
				if isVisible := strings.Contains(trace.String(), fmt.Sprintf("%X", "labellabel")); isVisible == protection.Protection.Has(dlms.Encrypted) {
					t.Errorf("%+v: the value is visible on the link: %v", protection, isVisible)
				}
			}
		})
	}
}

func (r *fixture) useThreeMethods(c *dlms.Client, protection dlms.DataProtection) {
	p := must(c.WithDataProtection(protection))
	value := dlms.NewValue(fmt.Appendf(nil, "%+v%s", protection, strings.Repeat("label", 250))).Encode()
	r.ok(p.Set(r.Context(), labelValue, value))
	got, err := p.Get(r.Context(), labelValue)
	r.ok(err)
	if !bytes.Equal(got, value) {
		r.Errorf("%+v: the label is %X", protection, got)
	}
	policy := must(c.Get(r.Context(), r.setupMember(setup.Policy)))
	result, err := p.Action(r.Context(), r.setupMember(setup.Activate), policy)
	r.ok(err)
	if result != nil {
		r.Errorf("%+v: security_activate returned %X", protection, result)
	}
	if r.pki != nil {
		signingKey := axdr.Enum(0).Encode()
		r.ok(c.GenerateKeyPair(r.Context(), dlms.SigningKey))
		result, err = p.Action(r.Context(), r.setupMember(setup.GenerateCSR), signingKey)
		r.ok(err)
		_, err = csr.Parse(must(must(dlms.DecodeValue(result)).Bytes()))
		r.ok(err)
	}
}

func TestRequiredProtection(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	c := r.dial()
	defer c.Close()
	required := dataProtectionMember(dataprotection.RequiredProtection)
	weak := must(c.WithDataProtection(dlms.DataProtection{Protection: dlms.Authenticated}))
	value := axdr.Octets([]byte("a")).Encode()

	r.ok(c.Set(t.Context(), required, axdr.Enum(0x40).Encode())) // encrypted responses
	r.ok(weak.Set(t.Context(), labelValue, value))
	_, err := weak.Get(t.Context(), labelValue)
	r.refused(err, "read-write-denied", "required_protection demands encrypted")

	r.ok(c.Set(t.Context(), required, axdr.Enum(0x48).Encode())) // and requests
	r.refused(weak.Set(t.Context(), labelValue, value), "read-write-denied", "required_protection demands encrypted")
	r.refused(c.Set(t.Context(), required, axdr.Enum(0).Encode()), "read-write-denied", "is weaker than 48")
}

func TestProtectedDataIsAcceptedOnce(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "")
	r.config.State = t.TempDir()
	c := r.start().dial()
	m := r.setMessage(1, []dataprotection.Object{labelObject}, axdr.Octets([]byte("a")))
	_, err := callDataProtection(r, c, m)
	r.ok(err)
	_, err = callDataProtection(r, c, m)
	r.refused(err, "read-write-denied", "counter 1 is stale or replayed")
	r.ok(c.Close())

	r.ok(r.meter.Close())
	c = r.start().dial()
	defer c.Close()
	_, err = callDataProtection(r, c, m)
	r.refused(err, "read-write-denied", "counter 1 is stale or replayed")
}

func TestRefusedDataChangesNothing(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	c := r.dial()
	defer c.Close()
	text := axdr.Octets([]byte("a"))
	name := dataprotection.Object{Ref: apdu.Ref{Class: 1, Name: deviceName, Index: 2}}
	_, err := callDataProtection(r, c, r.setMessage(1, []dataprotection.Object{labelObject, name}, text, text))
	r.refused(err, "read-write-denied", "no client has that access")
	_, err = callDataProtection(r, c, r.setMessage(2, []dataprotection.Object{labelObject}, text, text))
	r.refused(err, "type-unmatched", "2 members, not 1")
	for reason, change := range map[string]func(*dataprotection.Message){
		"tag is wrong":           func(m *dataprotection.Message) { m.Data.Content[6] ^= 1 },
		"are addressed to":       func(m *dataprotection.Message) { m.Data.Layers[0].Recipient = clientTitle },
		"from one other party":   func(m *dataprotection.Message) { m.Data.Layers[0].Originator = meterTitle },
		"name the broadcast key": func(m *dataprotection.Message) { m.Data.Layers[0].Key = protect.Broadcast },
		"invoke its own methods": func(m *dataprotection.Message) {
			m.Kind = dataprotection.Invoke
			m.Objects[0].Class = dataprotection.Class
		},
	} {
		m := r.setMessage(3, []dataprotection.Object{labelObject}, text)
		change(&m)
		_, err = callDataProtection(r, c, m)
		r.refused(err, "read-write-denied", reason)
	}
	if got := must(c.Get(t.Context(), labelValue)); !bytes.Equal(got, axdr.Octets(nil).Encode()) {
		t.Errorf("the label is %X", got)
	}
}

func TestClientRefusesAResultForAnotherRequest(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "protection: none").start()
	var first []byte
	r.meddle(func(request, reply []byte) []byte {
		if !bytes.Contains(request, dataprotection.DefaultName[:]) {
			return reply
		}
		if first == nil {
			first = reply
		}
		return first
	})
	c := r.dial()
	defer c.Close()
	p := must(c.WithDataProtection(dlms.DataProtection{Protection: authenticatedEncrypted}))
	_, err := p.Get(t.Context(), labelValue)
	r.ok(err)
	_, err = p.Get(t.Context(), labelValue)
	testenv.WantError(t, err, "protected for another transaction")

	p = must(c.WithDataProtection(dlms.DataProtection{Protection: authenticatedEncrypted, Key: dlms.WrappedKey}))
	_, err = p.Get(t.Context(), labelValue)
	testenv.WantError(t, err, "its key source is guek, but wrapped was requested")
}

func TestDataForAThirdParty(t *testing.T) {
	const thirdNumber = 2
	r := newFixture(t, dlms.Suite1, "").start()
	r.personalise()
	clientRing := security.NewKeyRing(r.client.Keys, r.client.Certificates)
	r.agreementKeyFor(thirdNumber)
	third := &security.Party{
		Suite: security.Suite1, Title: catest.Title(thirdNumber), Secrets: security.Secrets{GAK: r.config.Secrets.GAK},
		Ring: security.NewKeyRing(r.client.Keys[1:], r.client.Certificates),
	}
	wanted := protect.DataLayer{Layer: guekLayer, Originator: third.Title}
	wanted.Key = protect.Static
	wanted.TransactionID = []byte{1}
	serverAddress := dataprotection.Object{Ref: apdu.Ref{Class: setup.AssociationClass, Name: currentAssociation, Index: partnersAttribute}, DataIndex: 2}
	c := r.dial()
	defer c.Close()
	encoded, err := callDataProtection(r, c, dataprotection.Message{
		Kind: dataprotection.Get, Objects: []dataprotection.Object{labelObject, serverAddress}, Data: protect.Data{Layers: []protect.DataLayer{wanted}},
	})
	r.ok(err)
	result := must(dataprotection.Parse(dataprotection.Result, must(axdr.ParseData(encoded))))
	opened, err := protect.OpenData(third, protect.Expect{Peer: meterTitle}, result.Data)
	r.ok(err)
	if got := opened.Value.Encode(); !bytes.Equal(got, testenv.Hex(t, "0202 0900 120001")) {
		t.Errorf("the values are %X", got)
	}
	client := &security.Party{Suite: security.Suite1, Secrets: security.Secrets(r.config.Secrets), Ring: clientRing}
	_, err = protect.OpenData(client, protect.Expect{Capture: true}, result.Data)
	testenv.WantError(t, err, "key-agreement key")
}

func TestProtectedSecretStaysOutOfTheTrace(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	var trace bytes.Buffer
	r.client.Trace = &trace
	c := r.dial()
	defer c.Close()
	p := must(c.WithDataProtection(dlms.DataProtection{Protection: dlms.Authenticated}))
	_ = p.Set(t.Context(), dlms.Member{Class: setup.AssociationClass, Object: currentAssociation, Index: secretAttribute}, axdr.Octets([]byte("hunter2")).Encode())
	if text := trace.String(); !strings.Contains(text, "ACTION class 30") || strings.Contains(text, fmt.Sprintf("%X", "hunter2")) {
		t.Errorf("the trace is:\n%s", text)
	}
}
