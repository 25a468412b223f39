package dlms

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// ErrRefused matches the errors in which a meter refuses an association or a request.
var ErrRefused = apdu.ErrRefused

// A Config names the meter to connect to, and holds the client's identity and keys.
type Config struct {
	// Address is tcp://HOST:PORT or udp://HOST:PORT for the wrapper; or, for HDLC,
	// hdlc+tcp://HOST:PORT, serial:DEVICE?baud=N, or serial:DEVICE?mode=e for an
	// optical port.
	Address string
	Model   Model
	// Title is the client's system title. MeterTitle, if not nil, is the system
	// title that the meter must have.
	Title      systitle.Title
	MeterTitle *systitle.Title
	Secrets    Secrets
	// Counters is needed whenever anything is ciphered.
	Counters *Counters

	// Keys are the client's private keys. Certificates are the client's and the
	// meter's, which the caller has validated. Only signatures and key agreement
	// need them. If Certificates lacks the meter's signing certificate, the one in
	// the AARE is used, after it is validated against the CAs in Certificates.
	Keys         []*keys.PrivateKey
	Certificates []*cert.Certificate
	// Introduction, if not nil, is the client's signing certificate. It is sent in
	// the AARQ, for a meter that does not hold it.
	Introduction *cert.Certificate

	// Trace, if not nil, gets a line for each APDU, with no secret in it.
	Trace io.Writer
}

// CheckAddress returns an error unless text can be a [Config.Address].
func CheckAddress(text string) error {
	_, err := link.ParseAddress(text)
	return err
}

// A Client is an association with one meter. It is not safe for concurrent use.
//
// After an error that matches [ErrRefused] it can still be used. After a failure of the
// link or of a reply's protection, it can only be closed.
type Client struct {
	config      Config
	stream      link.Stream
	link        link.Client
	party       security.Party
	counter     *reservedCounters
	meterTitle  systitle.Title
	association *association // nil between associations

	deadline    time.Time // of the whole connection, or zero
	fatalErr    error
	counterRead bool
	releasing   bool   // an RLRQ awaits its answer
	lastReply   []byte // for recognising a duplicated datagram
	roundTrips  int
	challenge   func(security.Mechanism) []byte

	otherAgreedKeys  [][]byte
	listsBareSerials bool // the meter has listed a serial without its DER tag and length
}

// Dial connects to a meter, reads its invocation counter through the public
// client, and associates. Errors name the step that failed.
func Dial(ctx context.Context, config Config) (*Client, error) {
	address, err := link.ParseAddress(config.Address)
	if err != nil {
		return nil, err
	}
	c, err := newClient(config)
	if err != nil {
		return nil, err
	}
	if config.Model.Deadline > 0 {
		c.deadline = time.Now().Add(config.Model.Deadline)
	}
	if err := c.connect(ctx, address); err != nil {
		return nil, err
	}
	err = c.open(ctx)
	err = c.reopenAfterLoss(ctx, address, err)
	// Some meters close the connection when any association ends, even the public client's.
	if errors.Is(err, link.ErrClosed) && c.counterRead && c.meterTitle == (systitle.Title{}) {
		_ = c.stream.Close()
		if c.connect(ctx, address) == nil {
			err = c.open(ctx)
		}
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) connect(ctx context.Context, address link.Address) error {
	stream, err := link.Dial(ctx, address, c.config.Model.Timeout)
	if err != nil {
		return fmt.Errorf("connect: %w", err)
	}
	c.attach(stream, address.HDLC)
	return nil
}

var errIncompleteModel = errors.New("the meter model lacks its timeouts or PDU size: start from dlms.NewModel")

// newClient makes every check of config that needs no connection.
func newClient(config Config) (*Client, error) {
	m := &config.Model
	if m.Timeout <= 0 || m.Retransmit <= 0 || m.MaxPDU < apdu.MinPDU {
		return nil, errIncompleteModel
	}
	if config.MeterTitle != nil {
		if err := checkDistinctTitles(config.Title, *config.MeterTitle); err != nil {
			return nil, err
		}
	}
	if m.DedicatedKey && !m.ciphers() {
		return nil, hint.Suggest(errors.New("a dedicated key needs ciphering, and requests are neither authenticated nor encrypted"),
			hint.DLMSDedicatedKeyNeedsCiphering)
	}
	for _, check := range []func() error{m.checkCompression, m.checkKeySource, config.checkPreEstablished} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	c := &Client{config: config, challenge: security.Mechanism.NewChallenge, party: security.Party{
		Suite: security.Suite(m.Suite), Title: config.Title, Secrets: security.Secrets(config.Secrets),
		Ring: security.NewKeyRing(config.Keys, config.Certificates), ReplayWindow: new(security.ReplayWindow),
	}}
	if config.Counters != nil && !m.ReusesCounters {
		c.party.ReplayWindow = &config.Counters.replayWindow
	}
	c.resetCounters()
	err := c.party.Suite.Check()
	if err == nil {
		err = c.party.CheckMechanism(m.mechanism())
	}
	if err == nil && (m.Protection|m.Replies())&^Signed != 0 {
		_, err = c.party.GlobalKey(security.GUEK)
	}
	if err != nil {
		return nil, hint.Suggest(err, hint.DLMSCheckKeysAndSuite, m.Suite, m.mechanism())
	}
	return c, nil
}

// resetCounters switches to the invocation counters of the current keys.
func (c *Client) resetCounters() {
	c.counter = &reservedCounters{counters: c.config.Counters, key: c.party.Secrets.GUEK, sender: c.party.Title}
	c.party.Counter = c.counter
	c.party.KEKCounter = &reservedCounters{counters: c.config.Counters, key: c.party.Secrets.KEK, sender: c.party.Title}
}

// attach starts the wrapper or HDLC on a new stream.
func (c *Client) attach(s link.Stream, hdlc bool) {
	c.stream = s
	c.association = nil
	c.fatalErr = nil
	c.lastReply = nil
	config := c.config.Model.linkConfig()
	config.Unsolicited = c.isUnsolicited
	c.link = link.NewClient(s, hdlc, config)
}

func (m *Model) linkConfig() link.Config {
	return link.Config{
		Server: m.ServerAddress, Physical: m.PhysicalAddress, AddressSize: int(m.AddressSize),
		MaxInfo: int(m.MaxInfo), Timeout: m.Timeout, Retransmit: m.Retransmit,
	}
}

// open reads the meter's invocation counter if that is needed, and associates.
func (c *Client) open(ctx context.Context) error {
	m := &c.config.Model
	if m.usesCounter() && m.CounterObject != (ObjectName{}) && !c.counterRead {
		lowest, err := c.readCounter(ctx)
		if err == nil {
			err = c.counter.reserveFrom(lowest, m.MaxCounterJump)
		}
		if err != nil {
			return fmt.Errorf("read the invocation counter: %w", err)
		}
		c.counterRead = true
	}
	err := c.associate(ctx)
	// An exception-response may name the counter that the meter expects. Like the
	// value that the public client reads, it is not authenticated.
	if e, ok := errors.AsType[apdu.Exception](err); ok && m.usesCounter() && e.Expected > 0 {
		err = c.counter.reserveFrom(e.Expected, m.MaxCounterJump)
		if err == nil {
			err = c.associate(ctx)
		}
	}
	if err != nil {
		return fmt.Errorf("associate: %w", err)
	}
	if m.AccessRights {
		return c.readAccessRights(ctx)
	}
	return nil
}

// Title returns the system title in the meter's AARE, or the configured one if the
// association is pre-established. It is zero if the association has neither ciphering
// nor HLS and the meter sent none.
func (c *Client) Title() systitle.Title { return c.meterTitle }

// RoundTrips returns the number of APDUs that have been sent and needed a reply.
func (c *Client) RoundTrips() int { return c.roundTrips }

// Close releases the association, if the link still works, and closes the
// connection. It is not an error if the meter ignores the release request.
func (c *Client) Close() (err error) {
	if c.fatalErr == nil && c.association != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 2*releaseTimeout) // for RLRQ and for DISC
		defer cancel()
		err = c.release(ctx)
	}
	c.fatalErr = errors.New("the client is closed")
	return errors.Join(err, c.stream.Close())
}

// onLink runs one operation on the link within the connection's deadline. After a
// failure, every later call returns the same error.
func (c *Client) onLink(ctx context.Context, use func(context.Context) error) error {
	if c.fatalErr != nil {
		return c.fatalErr
	}
	if !c.deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadlineCause(ctx, c.deadline, errDeadline)
		defer cancel()
	}
	c.fatalErr = context.Cause(ctx)
	if c.fatalErr == nil {
		c.fatalErr = use(ctx)
	}
	return c.fatalErr
}

var errDeadline = hint.Suggest(errors.New("the time allowed for one meter is up"), hint.DLMSRaiseDeadline)
