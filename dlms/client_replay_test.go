package dlms

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A replay has our client take the steps of a recorded Gurux client. Its stream
// fails the test if any byte that the client sends differs from the recording.
type replay struct {
	*testing.T
	trace  recorded.Trace
	stream *recorded.Replay
	config Config
	client *Client
	meter  systitle.Title
	// imported holds what the recorded client imported, by the step's name.
	imported map[string]*cert.Certificate
}

func newReplay(t *testing.T, trace recorded.Trace) *replay {
	field := func(name string) []byte {
		return testenv.Hex(t, regexp.MustCompile(name + `=(\w+)`).FindStringSubmatch(trace.Header)[1])
	}
	suite := Suite1
	if strings.Contains(trace.Header, "suite 2") {
		suite = Suite2
	}
	model := NewModel(suite)
	file := "reuses_counters: true\nsigning_address: 2\nconformance: 0x021E5D\n"
	if strings.Contains(trace.Name, "generalglo") {
		file = "reuses_counters: true\nconformance: 0x421E5D\nciphering: general-glo\nhandshake_ciphering: service-specific\n"
	}
	r := &replay{T: t, trace: trace, stream: &recorded.Replay{T: t, Left: trace.Exchanges}, imported: map[string]*cert.Certificate{}}
	r.must(model.Load([]byte(file)))
	r.meter = systitle.Title(field("server"))
	r.config = Config{
		Model: model, Title: systitle.Title(field("client")),
		Secrets: Secrets{GUEK: field("GUEK"), GAK: field("GAK")}, Counters: OpenCounters(t.TempDir()),
	}
	return r
}

func (r *replay) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// request returns the first APDU that the client sends in the next such step.
func (r *replay) request(step string) (whole []byte) {
	for _, e := range r.stream.Left {
		const wrapperHead, hdlcHead, hdlcTail, llc, segmented = 8, 8, 3, 3, 0x08
		switch {
		case !strings.HasPrefix(e.Step, step):
		case !r.trace.HDLC:
			return e.Request[wrapperHead:]
		case len(e.Request) > hdlcHead+hdlcTail:
			if whole = append(whole, e.Request[hdlcHead:len(e.Request)-hdlcTail]...); e.Request[1]&segmented == 0 {
				return whole[llc:]
			}
		}
	}
	r.Fatalf("no step %q is left", step)
	return nil
}

func (r *replay) open(b []byte) protect.Result {
	party := &security.Party{Suite: security.Suite(r.config.Model.Suite), Secrets: security.Secrets(r.config.Secrets)}
	opened, err := protect.Open(party, protect.Expect{Peer: r.config.Title, Capture: true}, b)
	r.must(err)
	return opened
}

// parameter returns the octet string that a step's ACTION carries.
func (r *replay) parameter(step string) []byte {
	request, err := apdu.ParseRequest(r.open(r.request(step)).Plain)
	r.must(err)
	value, err := axdr.ParseData(request.Data)
	r.must(err)
	return value.Bytes
}

// A recordedSigner stands for the recorded client's key, which is not recorded.
// It gives the recorded signature, if that fits what it is asked to sign.
type recordedSigner struct {
	public    crypto.PublicKey
	signature []byte
}

func (s recordedSigner) Public() crypto.PublicKey { return s.public }

func (s recordedSigner) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	signature, err := asn1.Marshal([]*big.Int{new(big.Int).SetBytes(s.signature[:32]), new(big.Int).SetBytes(s.signature[32:])})
	if err == nil && !ecdsa.VerifyASN1(s.public.(*ecdsa.PublicKey), digest, signature) {
		err = errors.New("the recorded client signed something else")
	}
	return signature, err
}

// associate gives the client the recorded challenge and counters.
func (r *replay) associate(step string) (err error) {
	config, reuses := r.config, true
	if strings.Contains(step, "SAP 16") {
		step = "associate client SAP 1 "
	} else {
		config.Model.CounterObject = ObjectName{}
	}
	if strings.Contains(step, "ECDSA") {
		own := r.imported["client"]
		public, err := x509.ParsePKIXPublicKey(own.RawPublicKey())
		r.must(err)
		key, err := keys.FromSigner(recordedSigner{public, r.parameter("HLS")})
		r.must(err)
		config.Model.Mechanism, reuses = new(HLSECDSA), false
		config.Keys, config.Certificates = []*keys.PrivateKey{key}, []*cert.Certificate{own, r.imported["DIGITAL_SIGNATURE"]}
	}
	aarq, err := apdu.ParseAARQ(r.request(step))
	r.must(err)
	r.client, err = newClient(config)
	r.must(err)
	r.client.challenge = func(security.Mechanism) []byte { return aarq.Value }
	// Gurux numbers its GMAC and the APDU around it alike; our own counters never do.
	first, calls := r.open(aarq.User).Layers[0].Header.Counter, uint32(0)
	r.client.party.Counter = security.CounterFunc(func() (uint32, error) {
		if calls++; reuses && calls > 2 {
			return first + calls - 2, nil
		}
		return first + calls - 1, nil
	})
	r.client.attach(r.stream, r.trace.HDLC)
	if err = r.client.open(r.Context()); err == nil && config.Model.CounterObject != (ObjectName{}) && r.client.counter.next != first {
		r.Errorf("after reading the meter's counter ours is %d, and Gurux's %d", r.client.counter.next, first)
	}
	return err
}

func (r *replay) attribute(index byte) {
	ctx, c := r.Context(), r.client
	switch index {
	case setup.Policy:
		if request, response, err := c.Policy(ctx); err != nil || request|response != 0 {
			r.Errorf("policy %v, %v: %v", request, response, err)
		}
	case setup.ServerTitle:
		if title, err := c.ReadTitle(ctx); err != nil || title != r.meter {
			r.Errorf("title %v: %v", title, err)
		}
	case setup.Certificates:
		r.list()
	default:
		want := map[byte]axdr.Data{setup.Suite: axdr.Enum(byte(r.config.Model.Suite)), setup.ClientTitle: axdr.Octets(r.config.Title[:])}[index]
		if got, err := c.Get(ctx, Member{setup.Class, r.config.Model.SecuritySetup, index}); err != nil || !bytes.Equal(got, want.Encode()) {
			r.Errorf("attribute %d is %X: %v", index, got, err)
		}
	}
}

func (r *replay) list() {
	list, err := r.client.Certificates(r.Context())
	if err != nil || len(list) != len(r.imported) {
		r.Fatalf("%d certificates are listed, of %d: %v", len(list), len(r.imported), err)
	}
	for name, c := range r.imported {
		i := slices.IndexFunc(list, func(s StoredCertificate) bool { return s.Is(c) })
		if i < 0 {
			r.Fatalf("%s is not listed", name)
		}
		s := list[i]
		if title, err := c.Title(); s.Serial != c.Serial() || s.Issuer != c.Issuer().String() || err == nil && (s.Title == nil || *s.Title != title) {
			r.Errorf("%s is listed as %+v", name, s)
		}
	}
}

func (r *replay) runStep(step string) (err error) {
	ctx, c, words := r.Context(), r.client, strings.Fields(step)
	name := words[len(words)-1]
	keyType := map[string]KeyType{"DIGITAL_SIGNATURE": SigningKey, "KEY_AGREEMENT": AgreementKey, "TLS": TLSKey}[name]
	own, signing := ByEntity(MeterEntity, keyType, r.meter), r.imported["DIGITAL_SIGNATURE"]
	switch words[0] {
	case "associate":
		return r.associate(step)
	case "release":
		return c.Close()
	case "get":
		r.attribute(name[0] - '0')
	case "generate_key_pair":
		return c.GenerateKeyPair(ctx, keyType)
	case "generate_certificate_request":
		request, err := c.CertificateRequest(ctx, keyType)
		r.must(err)
		if title, _ := request.Title(); title != r.meter {
			r.Errorf("the request is for %v", title)
		}
		return request.CheckSignature()
	case "import_certificate", "import":
		certificate, err := cert.Parse(r.parameter(step))
		r.must(err)
		r.imported[words[1]] = certificate
		if _, err = c.callSetupMethod(ctx, setup.Import, axdr.Octets(certificate.Raw())); name == "sub-CA" {
			testenv.WantError(r, err, "object-class-inconsistent") // and yet it is listed
			return nil
		}
		return err
	case "export_certificate":
		want := r.imported[name]
		switch name {
		case "serial":
			own, want = CertificateID{id: setup.ID{Serial: signing.Serial().Bytes(), Issuer: signing.Issuer().Raw()}}, signing
		case "TLS":
			want = signing // the recorded server's fault
		}
		got, err := c.ExportCertificate(ctx, own)
		if err == nil && !bytes.Equal(got.Raw(), want.Raw()) {
			r.Errorf("%s gave %v", step, got.Serial())
		}
		return err
	case "remove":
		if words[2] == "entity" {
			_, err = c.callSetupMethod(ctx, setup.Remove, own.id.Data())
			return err
		}
		decimal := new(big.Int).SetBytes(signing.Serial().Bytes()).String()
		if _, err := c.callSetupMethod(ctx, setup.Remove, setup.ID{Serial: []byte(decimal), Issuer: signing.Issuer().Raw()}.Data()); !errors.Is(err, ErrRefused) {
			r.Errorf("%s: %v", step, err)
		}
	default:
		r.Fatalf("unknown step %q", step)
	}
	return nil
}

func TestClientSendsWhatGuruxSends(t *testing.T) {
	for _, trace := range recorded.Traces(t) {
		t.Run(trace.Name, func(t *testing.T) {
			r := newReplay(t, trace)
			for len(r.stream.Left) > 0 {
				step := r.stream.Left[0].Step
				if err := r.runStep(step); err != nil {
					t.Fatalf("%s: %v", step, err)
				}
			}
		})
	}
}

func TestGuruxsRepeatedCounterNeedsTheSetting(t *testing.T) {
	r := newReplay(t, recorded.Traces(t)[0])
	r.config.Model.ReusesCounters = false
	testenv.WantError(t, r.associate(r.stream.Left[0].Step), "uses one invocation counter for its answer and for the APDU")
}
