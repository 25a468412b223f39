package dlms

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// A ProbeResult is what [Probe] learned about a meter. Unless Authenticated is
// set, all of it was read without protection.
type ProbeResult struct {
	// DeviceName is the logical device name, as the meter sent it.
	DeviceName     []byte
	Title          *systitle.Title
	Objects        []Object
	Associations   []ProbedAssociation
	SecuritySetups []ProbedSecuritySetup
	Counters       []ProbedCounter
	// Authenticated reports whether the meter accepted an association with Model.
	Authenticated bool
	Model         Model
	// Notes are sentences for the user: what could not be read, and why Model
	// tolerates a fault of the meter.
	Notes []string
}

// A ProbedAssociation is an Association LN object. A field that could not be
// read is zero.
type ProbedAssociation struct {
	Name          ObjectName
	ClientAddress uint16
	Mechanism     *Mechanism
	SecuritySetup ObjectName
}

// A ProbedSecuritySetup is a Security setup object. A field that could not be
// read is nil.
type ProbedSecuritySetup struct {
	Name    ObjectName
	Version *uint8
	Suite   *Suite
	// Requests and Responses are the security policy.
	Requests, Responses *Protection
	Title               *systitle.Title
}

// A ProbedCounter is an invocation counter that the public client can read.
type ProbedCounter struct {
	Name  ObjectName
	Value uint32
}

// Probe finds the [Model] that fits a meter, and changes nothing in the meter.
//
// It first reads as the public client. If config has secrets or private keys, it
// then tries exactly one association: meters lock out a client after a few
// failures. It never chooses LLS or a weak mechanism, and never lowers the
// protection, because the public client's data is not authenticated.
//
// A setting of config.Model is kept if it differs from that of [NewModel], or if
// keep names it, as a model file would. The result is never nil: after an error it
// holds what was found until then.
func Probe(ctx context.Context, config Config, keep ...string) (*ProbeResult, error) {
	p := &prober{
		ProbeResult: &ProbeResult{Model: config.Model},
		config:      config,
		kept:        slices.Concat(keep, config.Model.changedSettings()),
	}
	if config.Model.Deadline > 0 {
		p.deadline = time.Now().Add(config.Model.Deadline)
	}
	err := p.run(ctx)
	if p.guessedSetup {
		p.notef("The meter does not say which Security setup belongs to client %d; %v is a guess.", p.Model.ClientAddress, p.Model.SecuritySetup)
	}
	p.noteMissingCertificates()
	return p.ProbeResult, err
}

// A prober is one run of [Probe].
type prober struct {
	*ProbeResult
	config       Config
	kept         []string  // the settings that the caller chose
	deadline     time.Time // of both connections, or zero
	guessedSetup bool      // nothing names the Security setup that was chosen
	gurux        bool      // the meter runs a Gurux library
}

func (p *prober) notef(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}

func (p *prober) mayChange(setting string) bool { return !slices.Contains(p.kept, setting) }

func (p *prober) hasCredentials() bool {
	s := &p.config.Secrets
	return len(s.GUEK) > 0 || len(s.HLSSecret) > 0 || len(s.Password) > 0 || len(p.config.Keys) > 0
}

func (p *prober) run(ctx context.Context) error {
	if err := p.readAsPublicClient(ctx); err != nil {
		return err
	}
	unusable := p.chooseAssociation()
	p.chooseSecuritySetup(ObjectName{})
	p.chooseCounter()
	if !p.hasCredentials() {
		if unusable != nil {
			p.notef("No client was chosen: %v.", unusable)
		}
		p.notef("No keys were given, so no association has confirmed the model.")
		return nil
	}
	if unusable != nil {
		return fmt.Errorf("no authentication was tried: %w", unusable)
	}
	return p.readAsManagementClient(ctx)
}

// connect returns a client that is connected but not associated. Unlike [Dial], it
// leaves the association to the caller, so nothing is ever sent a second time.
func (p *prober) connect(ctx context.Context, config Config) (*Client, error) {
	address, err := link.ParseAddress(config.Address)
	if err != nil {
		return nil, err
	}
	c, err := newClient(config)
	if err != nil {
		return nil, err
	}
	c.deadline = p.deadline
	if err := c.connect(ctx, address); err != nil {
		return nil, err
	}
	c.link = releaseWatcher{Client: c.link, gurux: &p.gurux}
	return c, nil
}

func (p *prober) readAsPublicClient(ctx context.Context) error {
	config := Config{Address: p.config.Address, Model: p.Model.PublicClient(), Trace: p.config.Trace}
	c, err := p.connect(ctx, config)
	if err != nil {
		return err
	}
	defer c.Close()

	err = c.associate(ctx)
	if errors.Is(err, ErrRefused) && p.hasCredentials() {
		p.notef("Nothing was read as the public client (address %d): %v.", p.Model.PublicAddress, err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("associate as the public client (address %d): %w", p.Model.PublicAddress, err)
	}
	r := &probeReader{prober: p, client: c}
	r.readDeviceName(ctx)
	r.readCounter(ctx, p.Model.CounterObject)
	r.readObjects(ctx)
	r.readListedCounters(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if r.err != nil {
		p.notef("Reading as the public client stopped early: %v.", r.err)
	}
	return nil
}

func (p *prober) readAsManagementClient(ctx context.Context) error {
	if err := p.checkBeforeAuthenticating(); err != nil {
		return fmt.Errorf("no authentication was tried: %w", err)
	}
	config := p.config
	config.Model = p.Model
	config.Model.ReusesCounters = true // to observe a repeated counter instead of failing on it
	c, err := p.connect(ctx, config)
	if err != nil {
		return fmt.Errorf("no authentication was tried: %w", err)
	}
	defer c.Close()
	if err := p.authenticateOnce(ctx, c); err != nil {
		return err
	}
	p.Authenticated = true
	if title := c.Title(); title != (systitle.Title{}) {
		p.Title = &title
	}
	nextCounter := c.party.ReplayWindow.LowestAcceptable(c.meterTitle, config.Secrets.GUEK)

	r := &probeReader{prober: p, client: c}
	r.readDeviceName(ctx)
	r.readObjects(ctx)
	own := r.readOwnSecuritySetup(ctx)
	if r.err != nil {
		return fmt.Errorf("read the meter's objects: %w", r.err)
	}
	p.chooseSigningAddress()
	p.chooseSecuritySetup(own)
	p.chooseTolerances(ctx, c, nextCounter)
	return context.Cause(ctx)
}

// checkBeforeAuthenticating refuses an attempt that is certain to fail.
func (p *prober) checkBeforeAuthenticating() error {
	switch {
	case p.Title != nil && *p.Title == p.config.Title:
		return security.Errorf(ErrPolicy, "the client's system title, %v, is the meter's own", p.config.Title)
	case p.Title != nil && p.config.MeterTitle != nil && *p.Title != *p.config.MeterTitle:
		return wrongMeterError{security.Errorf(ErrPolicy, "the meter's system title is %v, not %v", *p.Title, *p.config.MeterTitle)}
	case p.Model.Protection.Has(Signed) && len(p.config.Keys) == 0:
		return security.Errorf(ErrMissing, "requests must be signed, and the client has no signing key")
	}
	return nil
}

func (p *prober) authenticateOnce(ctx context.Context, c *Client) error {
	m := &p.Model
	counter := p.counter(m.CounterObject)
	if counter != nil && m.usesCounter() {
		if counter.Value >= maxCounter {
			return security.ErrExhausted
		}
		if err := c.counter.reserveFrom(counter.Value+1, m.MaxCounterJump); err != nil {
			return fmt.Errorf("no authentication was tried: %w", err)
		}
	}
	failure := c.associate(ctx)
	if failure == nil {
		return nil
	}
	p.notef("One association was tried, and not repeated. Check the keys and settings before the next: meters lock out a client after a few failures.")
	if e, ok := errors.AsType[apdu.Exception](failure); ok && m.usesCounter() && e.Expected > 0 {
		if err := c.counter.reserveFrom(e.Expected, m.MaxCounterJump); err != nil {
			return fmt.Errorf("associate: %w", err)
		}
		p.notef("The invocation counter that the meter expects has been recorded for the next attempt.")
	}
	return fmt.Errorf("associate as client %d with suite %v and mechanism %v: %w", m.ClientAddress, m.Suite, m.mechanism(), failure)
}

// A releaseWatcher recognises Gurux's libraries by their answer to a release
// request.
type releaseWatcher struct {
	link.Client
	gurux *bool
}

func (w releaseWatcher) Exchange(ctx context.Context, request []byte) ([]byte, error) {
	reply, err := w.Client.Exchange(ctx, request)
	if isGuruxRelease(reply) {
		*w.gurux = true
	}
	return reply, err
}

// isGuruxRelease reports whether b is an RLRE with the wrong lengths that Gurux's
// C, Java and .NET servers write: the APDU's is 4 too low, and that of
// user-information is 1 too low.
func isGuruxRelease(b []byte) bool {
	const userAt, userTag = 5, 0xBE
	return len(b) > userAt+2 && b[0] == apdu.TagRLRE && int(b[1]) == len(b)-2-4 &&
		b[userAt] == userTag && int(b[userAt+1]) == len(b)-(userAt+2)-1
}
