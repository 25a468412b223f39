package simulator

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	meterNumber  = 1000
	clientNumber = 1
)

var (
	meterTitle  = catest.Title(meterNumber)
	clientTitle = catest.Title(clientNumber)
	labelValue  = dlms.Member{Class: 1, Object: label, Index: 2}
)

// A fixture is a meter, its PKI, and the settings of a client that fits it.
type fixture struct {
	testing.TB
	pki    *ca.PKI
	chain  []*cert.Certificate
	config Config
	meter  *Meter
	client dlms.Config
	log    lockedBuffer
}

type lockedBuffer struct {
	sync.Mutex
	text []byte
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	b.text = append(b.text, p...)
	return len(p), nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (r *fixture) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatalf("%v\nthe meter said:\n%s", err, r.log.text)
	}
}

// newFixture prepares a meter and a client of one model; start starts the meter.
func newFixture(t testing.TB, suite dlms.Suite, model string) *fixture {
	key := func(n byte) []byte { return bytes.Repeat([]byte{0xA0, n}, suite.KeySize()/2) }
	r := &fixture{TB: t}
	r.config = Config{Title: meterTitle, Model: dlms.NewModel(suite), Log: &r.log, Secrets: dlms.Secrets{
		GUEK: key(1), GBEK: key(2), GAK: key(3), KEK: key(4), HLSSecret: key(5), Password: []byte("open sesame"),
	}}
	if model != "" {
		r.ok(r.config.Model.Load([]byte(model)))
	}
	if suite != dlms.Suite0 && suite != dlms.Suite8 {
		r.pki = catest.New(t, keys.Suite(suite))
		r.chain = must(r.pki.Chain(t.Context(), ""))
		r.config.Anchors = r.chain[1:]
	}
	r.client = dlms.Config{Title: clientTitle, Model: r.config.Model, Secrets: r.config.Secrets, Counters: dlms.OpenCounters(t.TempDir())}
	return r
}

func (r *fixture) start() *fixture {
	r.Helper()
	meter, err := Start("tcp://127.0.0.1:0", r.config)
	r.ok(err)
	r.Cleanup(func() { _ = meter.Close() })
	r.meter, r.client.Address = meter, meter.Address()
	return r
}

func (r *fixture) dial() *dlms.Client {
	r.Helper()
	c, err := dlms.Dial(r.Context(), r.client)
	r.ok(err)
	return c
}

// refused checks an error, and the reason that the meter logged for it.
func (r *fixture) refused(err error, answer, reason string) {
	r.Helper()
	r.log.Lock()
	defer r.log.Unlock()
	if !strings.Contains(fmt.Sprint(err), answer) || !strings.Contains(string(r.log.text), reason) {
		r.Errorf("got %v, and the meter said %q; want %q and %q", err, r.log.text, answer, reason)
	}
	r.log.text = nil
}

func (r *fixture) issue(key *keys.PrivateKey, holder int, template string) *cert.Certificate {
	request := catest.Request(r, key, holder, template)
	request.Replace = true
	return catest.Issue(r, r.pki, request).Certificate
}

// certificateFor has the meter make a key pair, and certifies it.
func (r *fixture) certificateFor(c *dlms.Client, t dlms.KeyType) *cert.Certificate {
	r.ok(c.GenerateKeyPair(r.Context(), t))
	request := ca.Request{CSR: must(c.CertificateRequest(r.Context(), t)), Template: catest.Template(r, "meter-"+t.String()), Replace: true}
	return catest.Issue(r, r.pki, request).Certificate
}

// personalise gives meter and client their signing keys, and each the other's
// certificate, and the meter a key-agreement key.
func (r *fixture) personalise() {
	c := r.dial()
	key := catest.Key(r, keys.Suite(r.config.Model.Suite))
	r.client.Keys = []*keys.PrivateKey{key}
	r.client.Certificates = []*cert.Certificate{
		r.chain[0], r.issue(key, clientNumber, "client-datasign"), r.certificateFor(c, dlms.SigningKey), r.certificateFor(c, dlms.AgreementKey),
	}
	for _, certificate := range r.client.Certificates {
		r.ok(c.ImportCertificate(r.Context(), certificate))
	}
	r.ok(c.Close())
}

// exercise associates, and writes and reads a value longer than any PDU.
func (r *fixture) exercise() {
	r.Helper()
	c := r.dial()
	value := append([]byte{0x09, 0x82, 0x05, 0x00}, bytes.Repeat([]byte("label"), 0x100)...)
	r.ok(c.Set(r.Context(), labelValue, value))
	got, err := c.Get(r.Context(), labelValue)
	if r.ok(err); !bytes.Equal(got, value) {
		r.Errorf("the label is %X", got)
	}
	r.ok(c.Close())
	r.log.Lock()
	defer r.log.Unlock()
	if bytes.Contains(r.log.text, []byte("tolerated")) {
		r.Errorf("our own client must not need the meter's tolerance:\n%s", r.log.text)
	}
}
