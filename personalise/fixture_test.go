package personalise

import (
	"bytes"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

var (
	_ CA      = (*ca.PKI)(nil)
	_ Records = (*ca.PKI)(nil)
)

const wrapper = "tcp://127.0.0.1:0"

// TestMain keeps the files in memory where it can. These tests cut lines, not
// the power, and would spend most of their time on thousands of syncs.
func TestMain(m *testing.M) {
	if os.Getenv("TMPDIR") == "" {
		if dir, err := os.MkdirTemp("/dev/shm", "personalise"); err == nil {
			defer func() { _ = os.RemoveAll(dir) }()
			_ = os.Setenv("TMPDIR", dir) // without it the tests are only slower
		}
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A fixture is a PKI and a client, whose meters all share their keys.
type fixture struct {
	*testing.T
	pki    *ca.PKI
	chain  []*cert.Certificate
	client dlms.Config
	meters int
}

func newFixture(t *testing.T, suite keys.Suite) *fixture {
	r := &fixture{T: t, pki: catest.New(t, suite), meters: 100}
	r.chain = must(r.pki.Chain(t.Context(), ""))
	key := func(n byte) []byte { return bytes.Repeat([]byte{0xA0, n}, dlms.Suite(suite).KeySize()/2) }
	signing := catest.Key(t, suite)
	r.client = dlms.Config{
		Model: dlms.NewModel(dlms.Suite(suite)), Title: catest.Title(1), Counters: dlms.OpenCounters(t.TempDir()),
		Secrets:      dlms.Secrets{GUEK: key(1), GBEK: key(2), GAK: key(3), KEK: key(4), HLSSecret: key(5)},
		Keys:         []*keys.PrivateKey{signing},
		Certificates: []*cert.Certificate{catest.Issue(t, r.pki, catest.Request(t, signing, 1, "client-datasign")).Certificate},
	}
	return r
}

func (r *fixture) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// A device is a simulated meter, and the way to it.
type device struct {
	*simulator.Meter
	dlms.Config
}

// meter starts a blank meter with a title of its own, unless change says otherwise.
func (r *fixture) meter(listen string, change func(*simulator.Config)) device {
	r.meters++
	config := simulator.Config{Title: catest.Title(r.meters), Model: r.client.Model, Secrets: r.client.Secrets, Anchors: r.chain[1:]}
	if change != nil {
		change(&config)
	}
	d := device{must(simulator.Start(listen, config)), r.client}
	r.Cleanup(func() { _ = d.Close() })
	d.Config.Address, d.MeterTitle, d.Secrets = d.Meter.Address(), &config.Title, config.Secrets
	return d
}

func (r *fixture) personalise(config dlms.Config, o Options) (*Result, error) {
	return must(NewStation(r.Context(), r.pki, o)).Personalise(r.Context(), config)
}

func (r *fixture) records(d device) (all []ca.Record) {
	all, _ = r.pki.Find(r.Context(), ca.Selector{Title: d.MeterTitle})
	return all
}

// checkPersonalised checks that the meter's certificates work, and that the store has
// exactly those as valid and all its others as revoked.
func (r *fixture) checkPersonalised(d device, want int) {
	r.Helper()
	proof, err := Check(r.Context(), d.Config, Trust{Records: r.pki})
	if r.ok(err); len(proof.Certificates) != want || !proof.AgreedKey || proof.Mechanism == "" {
		r.Fatalf("the proof: %+v", proof)
	}
	for _, record := range r.records(d) {
		status := ca.Revoked
		if slices.ContainsFunc(proof.Certificates, func(v Validated) bool { return v.Serial == record.Serial }) {
			status = ca.Valid
		}
		if record.Status != status {
			r.Errorf("%v %v is %s, not %s", record.Profile, record.Serial, record.Status, status)
		}
	}
}

// A proxy is a line to a meter that shows each message to a function. On our
// links the sides take turns, with one write each, so a read is a message.
type proxy struct {
	dlms.Config
	// interrupted says that a connection was cut. Read it after close.
	interrupted bool
	close       func()
}

// startProxy carries the first messages, over all connections, and then cuts the line:
// the meter has the last request or the client the last reply.
func (r *fixture) startProxy(d device, messages int, see func(fromMeter bool, message []byte)) *proxy {
	scheme, host, _ := strings.Cut(d.Config.Address, "://")
	listener, done := must(net.Listen("tcp", "127.0.0.1:0")), make(chan struct{})
	t := &proxy{Config: d.Config, close: func() { _ = listener.Close(); <-done }}
	t.Address = scheme + "://" + listener.Addr().String()
	carry := func(client net.Conn) {
		defer client.Close()
		meter := must(net.Dial("tcp", host))
		defer meter.Close()
		from, to, buffer := io.ReadWriter(client), io.ReadWriter(meter), make([]byte, 4096)
		for fromMeter := false; ; from, to, fromMeter = to, from, !fromMeter {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			see(fromMeter, buffer[:n])
			if messages--; messages < 0 {
				t.interrupted = true
				return
			}
			_, _ = to.Write(buffer[:n])
		}
	}
	go func() {
		defer close(done)
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			carry(client)
		}
	}()
	return t
}

func ignoreMessage(bool, []byte) {}
