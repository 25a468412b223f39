// Package simulator is a strict DLMS/COSEM meter, for trying dlmsca without
// hardware and for tests.
//
// Start with [Start]. A meter has a public client, which may read the object
// list, the logical device name and the invocation counter, and a management
// client, which has the whole Security setup object.
// It enforces its security policy and its counters, validates the path of every
// certificate that it imports, and accepts its own only for a key that it generated.
// It also serves third parties through the management client, takes broadcasts, and can push.
//
// Do not give it real keys: it keeps its keys in memory or in plain files.
package simulator

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// Limits on one meter.
const (
	maxConnections  = 16
	maxCertificates = 32
	maxIdle         = 2 * time.Minute
)

// A Config describes a meter as it leaves the assembly line.
type Config struct {
	Title systitle.Title
	// Model gives the suite, the addresses, the object names and the PDU size.
	// Its Protection and Replies are the initial security policy. The meter
	// accepts the suite's signing mechanism and the Model's Mechanism. If that is
	// nil, it accepts every HLS mechanism that is not weak and whose secret it has.
	Model   dlms.Model
	Secrets dlms.Secrets
	Anchors []*cert.Certificate
	// AnchorKeys are directly trusted CA keys (Green Book 9.2.6.6.2). They have no
	// name and no validity, and are neither listed nor exported.
	AnchorKeys []*keys.PublicKey
	// Clients, if not empty, are the only system titles that the management client may
	// have. The first is the client of a pre-established association, until another is
	// written to client_system_title.
	Clients []systitle.Title
	// AttributeAccess and MethodAccess restrict the management client. Each value is an
	// access mode of Green Book Table 35. It can add protection and remove access.
	AttributeAccess, MethodAccess map[dlms.Member]uint8
	// PushTo, if not empty, gives the meter a Push setup object, whose method sends a
	// data-notification to this tcp:// or udp:// address.
	PushTo string
	// State, if not empty, is a folder in which the meter keeps its keys,
	// certificates, policy and counters. Keys found there override Secrets.
	State string
	// Faults are the ways in which the meter misbehaves.
	Faults []Fault
	// Log, if not nil, gets a line with the reason for each refusal, which a
	// real meter does not disclose. Several goroutines may write to it.
	Log io.Writer
}

// A Fault is a defect that the meter can simulate.
type Fault string

// The faults.
const (
	WrongTitle     Fault = "wrong-title"     // its CSRs have another system title
	WrongCurve     Fault = "wrong-curve"     // its key pairs are of another suite
	WrongExport    Fault = "wrong-export"    // it exports its own certificates with a changed bit
	FalseRefusal   Fault = "false-refusal"   // it reports an error for a CA's certificate that it stored
	RepeatsCounter Fault = "repeats-counter" // its answer to a challenge and the APDU around it share a counter
)

// ParseFault reads a fault's name.
func ParseFault(name string) (Fault, error) {
	all := []Fault{WrongTitle, WrongCurve, WrongExport, FalseRefusal, RepeatsCounter}
	if !slices.Contains(all, Fault(name)) {
		return "", fmt.Errorf("%.40q is not one of %v", name, all)
	}
	return Fault(name), nil
}

// A Meter is a running simulated meter. It is safe for concurrent use.
type Meter struct {
	config   Config
	suite    security.Suite
	listener *link.Listener
	serving  sync.WaitGroup

	mu      sync.Mutex
	state   state
	saved   []byte // what the state file holds
	guard   security.ReplayWindow
	streams map[link.Stream]bool // nil once closed

	dataReplays dataReplays
	pushTo      link.Address
	pushes      []push // ciphered, and waiting until their counters are saved
}

// Start creates a meter that listens at an address of the form that
// [dlms.Config] takes. Port 0 picks a free port, and on Linux serial:pty creates
// a pseudo-terminal.
func Start(address string, config Config) (*Meter, error) {
	a, err := link.ParseAddress(address)
	if err != nil {
		return nil, err
	}
	m := &Meter{config: config, suite: security.Suite(config.Model.Suite), streams: map[link.Stream]bool{}}
	if err := m.load(); err != nil {
		return nil, err
	}
	for _, check := range []func() error{m.check, m.checkAccessModes, m.checkClients, m.parsePushAddress} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	m.dataReplays = dataReplays{guek: m.state.secrets.GUEK, floor: m.state.Floor}
	if m.listener, err = link.Listen(a); err != nil {
		return nil, hint.With(err, "choose another address; port 0 picks a free port")
	}
	m.listener.Manufacturer = config.Title.Manufacturer()
	m.serving.Go(m.accept)
	return m, nil
}

func (m *Meter) check() error {
	model := &m.config.Model
	if err := m.suite.Check(); err != nil {
		return err
	}
	if model.MaxPDU < apdu.MinPDU {
		return errors.New("the meter model lacks its PDU size: start from dlms.NewModel")
	}
	if err := protect.CheckCompression(m.suite, protect.GeneralGloDed); err != nil && model.Compression {
		return err
	}
	if _, err := m.suite.Curve(); err == nil && len(m.config.Anchors)+len(m.config.AnchorKeys) == 0 {
		return hint.Suggest(fmt.Errorf("a meter of suite %d needs a trust anchor", m.suite), hint.SimulatorGiveAnchor)
	}
	for _, anchor := range m.config.Anchors {
		if !anchor.IsCA() {
			return fmt.Errorf("the trust anchor %v is not a CA", anchor.Subject())
		}
	}
	party := security.Party{Suite: m.suite, Secrets: m.state.secrets}
	mechanism := m.suite.Mechanism()
	if model.Mechanism != nil {
		mechanism = security.Mechanism(*model.Mechanism)
	}
	err := mechanism.Check(m.suite)
	if !mechanism.Signs() {
		err = party.CheckMechanism(mechanism)
	}
	if err == nil && (model.Protection|model.Replies())&^dlms.Signed != 0 {
		_, err = party.GlobalKey(security.GUEK)
	}
	return hint.Suggest(err, hint.SimulatorGiveKeys, m.suite)
}

// Address returns the address that a client connects to.
func (m *Meter) Address() string { return m.listener.Address.String() }

// Certificates returns all certificates that the meter has imported, including its
// own.
func (m *Meter) Certificates() []*cert.Certificate {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.state.certificates)
}

// Close disconnects all clients and stops the meter.
func (m *Meter) Close() error {
	err := m.listener.Close()
	m.mu.Lock()
	for s := range m.streams {
		_ = s.Close()
	}
	m.streams = nil
	m.mu.Unlock()
	m.serving.Wait()
	return err
}

func (m *Meter) accept() {
	for {
		s, err := m.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // most likely there are no free file descriptors
			m.logf("%v", err)
			time.Sleep(time.Second)
			continue
		}
		m.mu.Lock()
		if m.streams == nil || len(m.streams) >= maxConnections {
			_ = s.Close()
		} else {
			m.streams[s] = true
			m.serving.Go(func() { m.serve(s) })
		}
		m.mu.Unlock()
	}
}

func (m *Meter) serve(s link.Stream) {
	c := &connection{meter: m, stream: s, associations: map[uint16]*association{}}
	c.keepAlive()
	err := link.Serve(s, m.listener.Address.HDLC, m.config.Model.ServerAddress, c)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.streams != nil && !errors.Is(err, io.EOF) {
		m.logf("closed the connection: %v", err)
	}
	delete(m.streams, s)
	_ = s.Close()
}

func (m *Meter) hasFault(f Fault) bool { return slices.Contains(m.config.Faults, f) }

func (m *Meter) logf(format string, args ...any) {
	if m.config.Log != nil {
		fmt.Fprintf(m.config.Log, "%v: %s\n", m.config.Title, termsafe.Line(fmt.Sprintf(format, args...)))
	}
}
