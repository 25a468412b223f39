package dlms

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// A session is one association's terms.
type session struct {
	accepted   bool
	ciphered   bool          // the application context
	protection Protection    // of requests
	demand     Protection    // of replies
	terms      apdu.Initiate // as the meter answered
	doubts     byte          // refusals that came without protection, and missing replies
	invoke     byte          // the current request's invoke-id, over UDP
	lastTrip   int           // the last round trip that the present request may take

	// repeatedCounter is set if the meter used one invocation counter for its HLS
	// answer and for the APDU around it.
	repeatedCounter bool
}

// readCounter returns the lowest invocation counter that the meter says it takes.
func (c *Client) readCounter(ctx context.Context) (uint32, error) {
	m := &c.config.Model
	const advice = "check --public-address (%d) and --counter-object (%v), or pass --counter-object none to go by the recorded counter alone"
	_, err := c.request(ctx, m.PublicAddress, &session{}, apdu.Party{})
	var value axdr.Data
	if err == nil {
		value, err = c.call(ctx, apdu.Get, apdu.Ref{Class: setup.DataClass, Name: m.CounterObject, Index: setup.Value}, nil, c.usual())
	}
	if errors.Is(err, ErrRefused) {
		return 0, hint.With(err, advice, m.PublicAddress, m.CounterObject)
	} else if err != nil {
		return 0, err
	}
	last, err := value.AsUint()
	if err != nil {
		return 0, hint.With(err, advice, m.PublicAddress, m.CounterObject)
	}
	if last >= math.MaxUint32-1 {
		return 0, security.ErrExhausted
	}
	// The counter has been read, so a release that fails does not matter.
	_ = c.release(ctx)
	return uint32(last) + 1, nil
}

// associate takes the two passes of an association, and the two more of HLS.
func (c *Client) associate(ctx context.Context) error {
	m := &c.config.Model
	mechanism, address := m.mechanism(), m.ClientAddress
	s := &session{protection: m.Protection, demand: m.Protection &^ Signed}
	if m.SignedReplies {
		s.demand |= Signed
	}
	own := apdu.Party{Mechanism: byte(mechanism)}
	if m.Protection != 0 || mechanism.IsHLS() {
		own.Title = c.party.Title[:]
	}
	if c.config.Introduction != nil {
		own.Certificate = c.config.Introduction.Raw()
	}
	switch {
	case mechanism == security.LLS:
		own.Value = c.party.Secrets.Password
	case mechanism.IsHLS():
		own.Value = c.challenge(mechanism)
	}
	if mechanism.Signs() {
		address = cmp.Or(m.SigningAddress, address)
	}
	if m.ReusesCounters {
		c.party.ReplayWindow = new(security.ReplayWindow)
	}
	peer, err := c.request(ctx, address, s, own)
	if err != nil {
		return err
	}
	if mechanism.Signs() || m.SignedReplies {
		if err := c.acceptMeterCertificate(peer.Certificate); err != nil {
			return err
		}
	}
	if !mechanism.IsHLS() {
		return nil
	}
	// The AARE's mechanism-name is optional, and no tag covers it. Passes 3 and 4
	// prove the mechanism that was requested, so the name only explains a failure.
	err = c.authenticate(ctx, mechanism, own.Value, peer.Value)
	if err == nil {
		return nil
	}
	if peer.Mechanism != 0 && peer.Mechanism != own.Mechanism {
		return fmt.Errorf("authenticate by %v (the meter's AARE names the mechanism %v): %w", mechanism, security.Mechanism(peer.Mechanism), err)
	}
	return fmt.Errorf("authenticate by %v: %w", mechanism, err)
}

func (c *Client) proposal() apdu.Initiate {
	return apdu.Initiate{Version: apdu.Version, Conformance: apdu.Conformance(c.config.Model.Conformance), MaxPDU: c.config.Model.MaxPDU}
}

// request opens the link for a client address, and exchanges AARQ and AARE.
func (c *Client) request(ctx context.Context, address uint16, s *session, own apdu.Party) (_ apdu.Party, err error) {
	if err := c.onLink(ctx, func(ctx context.Context) error { return c.link.Connect(ctx, address) }); err != nil {
		return own, err
	}
	c.session, c.party.Dedicated = s, nil
	s.ciphered = s.protection != 0 || c.config.Model.SignHLS && security.Mechanism(own.Mechanism).IsHLS()
	own.Context = apdu.PlainContext
	if s.ciphered {
		own.Context = apdu.CipheredContext
	}
	proposal := c.proposal()
	how := c.handshake()
	if c.config.Model.DedicatedKey && len(how.layers) > 0 {
		// Whatever the policy, this InitiateRequest is authenticated and encrypted (Green Book 9.2.5.1).
		proposal.DedicatedKey = c.party.Suite.NewKey()
		how.layers[0].Protection = security.Authenticated | security.Encrypted
	}
	own.User, err = c.apply(proposal.MarshalRequest(), how)
	if err != nil {
		return own, err
	}
	c.tracef("> AARQ from client %d, mechanism %v", address, security.Mechanism(own.Mechanism))
	reply, err := c.send(ctx, apdu.AARQ{Party: own}.Marshal(), own.Mechanism == byte(security.LLS))
	if err == nil {
		err = c.refusal(reply)
	}
	if err != nil {
		return own, err
	}
	aare, err := apdu.ParseAARE(reply)
	switch {
	case err != nil:
		return own, c.garbage(err)
	case aare.Rejected:
		return own, c.rejection(address, aare)
	}
	if own.Title != nil {
		if err := c.learnTitle(aare.Title); err != nil {
			return own, err
		}
	}
	c.party.Dedicated = proposal.DedicatedKey
	return aare.Party, c.acceptTerms(aare.User)
}

func (c *Client) learnTitle(b []byte) (err error) {
	if b == nil && c.config.Model.Protection == 0 && c.config.Model.mechanism().IsWeak() {
		return nil
	}
	if c.meter, err = systitle.FromBytes(b); err != nil {
		return c.garbage(fmt.Errorf("the AARE lacks a system title: %w", err))
	}
	if err := checkDistinctTitles(c.config.Title, c.meter); err != nil && c.config.Title != (systitle.Title{}) {
		return err
	}
	if want := c.config.MeterTitle; want != nil && *want != c.meter {
		return hint.With(wrongMeter{security.Errorf(ErrPolicy, "the meter's title is %v, not %v", c.meter, *want)}, "is the right meter at this address?")
	}
	return nil
}

// A wrongMeter is a definite no: the meter was reached, and is not the one meant.
type wrongMeter struct{ error }

func (w wrongMeter) Unwrap() error { return w.error }
func (wrongMeter) Refused() bool   { return true }

func (c *Client) acceptTerms(user []byte) error {
	s := c.session
	if len(user) == 0 {
		return c.garbage(errors.New("the AARE accepts, but has no InitiateResponse"))
	}
	opened, err := c.remove(user, s.demand&^Signed)
	if err != nil {
		return err
	}
	if s.terms, err = apdu.ParseInitiateResponse(opened.Plain); err != nil {
		return c.garbage(err)
	}
	if s.terms.Limit() < apdu.MinPDU {
		return fmt.Errorf("the meter takes APDUs of only %d bytes, and %d is the least that works", s.terms.MaxPDU, apdu.MinPDU)
	}
	s.terms.Conformance &= c.proposal().Conformance
	s.accepted = true
	c.tracef("< AARE accepts: PDU size %d, conformance 0x%06X", s.terms.MaxPDU, uint32(s.terms.Conformance))
	return nil
}

// rejection explains an AARE that says no.
func (c *Client) rejection(address uint16, aare apdu.AARE) error {
	m := &c.config.Model
	why := aare.Diagnostic.String()
	detail, detailed := errors.AsType[apdu.ServiceError](apdu.Refusal(aare.User))
	if detailed && aare.Diagnostic <= apdu.NoReason {
		why = detail.Name()
	}
	err := fmt.Errorf("%w the association: %s", ErrRefused, why)
	switch {
	case detail == apdu.CannotDecipher:
		return hint.With(err, "the likely cause is a wrong key: is the file of --keys this meter's, and is its suite %v?", m.Suite)
	case m.mechanism().Signs() && address != m.PublicAddress && (aare.Diagnostic == apdu.MechanismNotRecognised || aare.Diagnostic == apdu.ContextNotSupported):
		return hint.With(err, "client address %d does not accept the mechanism %v: name the one that does with --signing-address; the meter also needs a signing key, and may demand another --protection",
			address, m.mechanism())
	case aare.Diagnostic == apdu.MechanismNotRecognised, aare.Diagnostic == apdu.MechanismRequired:
		return hint.With(err, "client address %d takes another --mechanism than %v", address, m.mechanism())
	case aare.Diagnostic == apdu.TitleNotRecognised:
		return hint.With(err, "check --client-title, which must differ from the meter's")
	case aare.Diagnostic == apdu.QualifierNotRecognised && c.config.Introduction != nil:
		return hint.With(err, "the client's certificate must be valid, and the meter must hold its issuer, %v: use one from the meter's own Sub-CA, or load that issuer with dlmsca meter import",
			c.config.Introduction.Issuer())
	case aare.Diagnostic == apdu.ContextNotSupported:
		return hint.With(err, "client address %d takes another --protection than %v", address, c.session.protection)
	}
	return hint.With(err, "check the client address (%d), the keys, --suite (%v), --mechanism (%v) and --ciphering; a stale invocation counter can look the same",
		address, m.Suite, m.mechanism())
}

func (c *Client) authenticate(ctx context.Context, mechanism security.Mechanism, ownChallenge, peerChallenge []byte) error {
	m := &c.config.Model
	hls, err := c.party.NewHLS(security.Client, mechanism, c.meter, ownChallenge, peerChallenge)
	if err != nil {
		return err
	}
	answer, err := hls.Answer()
	if err != nil {
		return err
	}
	how := c.handshake()
	how.secret = true
	if m.SignHLS || m.Protection.Has(Signed) {
		how.layers = c.withSignature(how.layers)
	}
	var counters []uint32
	how.check = func(l protect.Opened) error {
		if l.Kind != protect.GeneralSigning {
			counters = append(counters, l.Header.Counter)
		}
		return nil
	}
	value, err := c.call(ctx, apdu.Action, apdu.Ref{Class: setup.AssociationClass, Name: m.Association, Index: setup.ReplyToHLS}, new(axdr.Octets(answer)), how)
	switch _, isResult := errors.AsType[apdu.Result](err); {
	case isResult && mechanism.Signs():
		return hint.With(err, "the meter must hold the client's signing certificate, and a signing key of its own")
	case isResult:
		return hint.With(err, "the likely cause is a wrong hls_secret or gak in the file of --keys, another --suite than %v, or another --association-object", m.Suite)
	case err != nil:
		return err
	}
	proof, err := value.AsOctets()
	if err != nil {
		return c.garbage(err)
	}
	if err := hls.Verify(proof); err != nil {
		return err
	}
	c.session.repeatedCounter = setup.RepeatsCounter(mechanism, proof, counters)
	if c.session.repeatedCounter && !m.ReusesCounters {
		return hintRepeats(security.Errorf(ErrPolicy, "the meter uses one invocation counter for its answer and for the APDU around it"))
	}
	return nil
}

func hintRepeats(err error) error {
	return hint.With(err, "a repeated counter weakens the key; to tolerate this make of meter, set reuses_counters in its model")
}
