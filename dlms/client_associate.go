package dlms

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// An association is the state of one application association.
type association struct {
	accepted            bool
	ciphered            bool          // the application context has ciphering
	protection          Protection    // of requests
	replyProtection     Protection    // of replies
	negotiated          apdu.Initiate // the meter's InitiateResponse
	unprotectedRefusals byte          // refusals that came without protection, and missing replies
	invoke              byte          // the current request's invoke-id, over UDP
	roundTripLimit      int           // the last round trip that the present request may take
	preEstablished      bool
	foreignInvoke       bool // the caller chose the present request's invoke-id
	replyMissing        bool // such a request got no authenticated reply
	rights              accessRights

	// repeatedCounter is set if the meter used one invocation counter for its HLS
	// answer and for the APDU around it.
	repeatedCounter bool
}

// readCounter reads, as the public client, the lowest invocation counter that the meter accepts.
func (c *Client) readCounter(ctx context.Context) (uint32, error) {
	m := &c.config.Model
	_, err := c.exchangeAARQ(ctx, m.PublicAddress, &association{}, apdu.AARQ{})
	var value axdr.Data
	if err == nil {
		value, err = c.call(ctx, apdu.Get, apdu.Ref{Class: setup.DataClass, Name: m.CounterObject, Index: setup.Value}, nil, c.defaultOptions())
	}
	if errors.Is(err, ErrRefused) {
		return 0, hint.Suggest(err, hint.DLMSCheckCounterObject, m.PublicAddress, m.CounterObject)
	} else if err != nil {
		return 0, err
	}
	last, err := value.AsUint()
	if err != nil {
		return 0, hint.Suggest(err, hint.DLMSCheckCounterObject, m.PublicAddress, m.CounterObject)
	}
	if last >= maxCounter {
		return 0, security.ErrExhausted
	}
	// The counter has been read, so a release that fails does not matter.
	_ = c.release(ctx)
	return uint32(last) + 1, nil
}

// associate exchanges AARQ and AARE (passes 1 and 2), and with HLS also passes 3 and 4.
func (c *Client) associate(ctx context.Context) error {
	m := &c.config.Model
	mechanism := m.mechanism()
	address := m.ClientAddress
	assoc := &association{ciphered: m.protects() || m.SignHLS && mechanism.IsHLS(), protection: m.Protection, replyProtection: m.Replies()}
	if m.PreEstablished {
		return c.usePreEstablished(ctx, assoc)
	}
	own := apdu.AARQ{Party: apdu.Party{Mechanism: byte(mechanism)}, UserID: m.UserID}
	if m.protects() || mechanism.IsHLS() {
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
	peer, err := c.exchangeAARQ(ctx, address, assoc, own)
	if err != nil {
		return err
	}
	if mechanism.Signs() || m.Replies().Has(Signed) {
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

func (c *Client) initiateRequest() apdu.Initiate {
	return apdu.Initiate{Version: apdu.Version, Conformance: apdu.Conformance(c.config.Model.Conformance), MaxPDU: c.config.Model.MaxPDU}
}

// openLink opens the link for a client address, and makes assoc the current association.
func (c *Client) openLink(ctx context.Context, address uint16, assoc *association) error {
	if err := c.onLink(ctx, func(ctx context.Context) error { return c.link.Connect(ctx, address) }); err != nil {
		return err
	}
	c.association = assoc
	c.party.Dedicated = nil
	return nil
}

// exchangeAARQ opens the link for a client address, and exchanges AARQ and AARE.
func (c *Client) exchangeAARQ(ctx context.Context, address uint16, assoc *association, own apdu.AARQ) (peer apdu.Party, err error) {
	if err := c.openLink(ctx, address, assoc); err != nil {
		return peer, err
	}
	own.Context = apdu.PlainContext
	if assoc.ciphered {
		own.Context = apdu.CipheredContext
	}
	proposal := c.initiateRequest()
	opts := c.handshakeOptions()
	if c.config.Model.DedicatedKey && len(opts.layers) > 0 {
		// Whatever the policy, this InitiateRequest is authenticated and encrypted (Green Book 9.2.5.1).
		proposal.DedicatedKey = c.party.Suite.NewKey()
		opts.layers[0].Protection = security.Authenticated | security.Encrypted
	}
	own.User, err = c.protectRequest(proposal.MarshalRequest(), opts)
	if err != nil {
		return peer, err
	}
	c.tracef("> AARQ from client %d, mechanism %v", address, security.Mechanism(own.Mechanism))
	reply, err := c.send(ctx, own.Marshal(), own.Mechanism == byte(security.LLS))
	if err == nil {
		err = c.refusalError(reply)
	}
	if err != nil {
		return peer, err
	}
	aare, err := apdu.ParseAARE(reply)
	switch {
	case err != nil:
		return peer, c.protocolError(err)
	case aare.Rejected:
		return peer, c.rejectionError(address, aare)
	}
	if own.Title != nil {
		if err := c.learnTitle(aare.Title); err != nil {
			return peer, err
		}
	}
	c.party.Dedicated = proposal.DedicatedKey
	return aare.Party, c.acceptInitiateResponse(aare.User)
}

// learnTitle records the meter's system title, and checks it against the configuration.
func (c *Client) learnTitle(b []byte) (err error) {
	if b == nil && !c.config.Model.protects() && c.config.Model.mechanism().IsWeak() {
		return nil
	}
	c.meterTitle, err = systitle.FromBytes(b)
	if err != nil {
		return c.protocolError(fmt.Errorf("the AARE lacks a system title: %w", err))
	}
	if err := checkDistinctTitles(c.config.Title, c.meterTitle); err != nil && c.config.Title != (systitle.Title{}) {
		return err
	}
	if want := c.config.MeterTitle; want != nil && *want != c.meterTitle {
		return hint.With(wrongMeterError{security.Errorf(ErrPolicy, "the meter's system title is %v, not %v", c.meterTitle, *want)}, "is the right meter at this address?")
	}
	return nil
}

// A wrongMeterError means that another meter answered than the expected one. It
// counts as a refusal, not as a failure of the link.
type wrongMeterError struct{ error }

func (w wrongMeterError) Unwrap() error { return w.error }
func (wrongMeterError) Refused() bool   { return true }

// acceptInitiateResponse checks the AARE's user-information, and records the
// negotiated PDU size and conformance block.
func (c *Client) acceptInitiateResponse(user []byte) error {
	assoc := c.association
	if len(user) == 0 {
		return c.protocolError(errors.New("the AARE accepts, but has no InitiateResponse"))
	}
	opened, err := c.unprotectReply(user, assoc.replyProtection&^Signed, nil)
	if err != nil {
		return err
	}
	assoc.negotiated, err = apdu.ParseInitiateResponse(opened.Plain)
	if err != nil {
		return c.protocolError(err)
	}
	if assoc.negotiated.Limit() < apdu.MinPDU {
		return fmt.Errorf("the meter accepts APDUs of only %d bytes, but at least %d are needed", assoc.negotiated.MaxPDU, apdu.MinPDU)
	}
	assoc.negotiated.Conformance &= c.initiateRequest().Conformance
	assoc.accepted = true
	c.tracef("< AARE accepts: PDU size %d, conformance 0x%06X", assoc.negotiated.MaxPDU, uint32(assoc.negotiated.Conformance))
	return nil
}

// rejectionError returns the error for an AARE that rejects the association.
func (c *Client) rejectionError(address uint16, aare apdu.AARE) error {
	m := &c.config.Model
	why := aare.Diagnostic.String()
	detail, detailed := errors.AsType[apdu.ServiceError](apdu.Refusal(aare.User))
	if detailed && aare.Diagnostic <= apdu.NoReason {
		why = detail.Name()
	}
	err := fmt.Errorf("%w the association: %s", ErrRefused, why)
	switch {
	case detail == apdu.CannotDecipher:
		return hint.Suggest(err, hint.DLMSWrongKey, m.Suite)
	case m.mechanism().Signs() && address != m.PublicAddress && (aare.Diagnostic == apdu.MechanismNotRecognised || aare.Diagnostic == apdu.ContextNotSupported):
		return hint.Suggest(err, hint.DLMSSetSigningAddress,
			address, m.mechanism())
	case aare.Diagnostic == apdu.MechanismNotRecognised, aare.Diagnostic == apdu.MechanismRequired:
		return hint.Suggest(err, hint.DLMSChangeMechanism, address, m.mechanism())
	case aare.Diagnostic == apdu.TitleNotRecognised:
		return hint.Suggest(err, hint.DLMSCheckClientTitle)
	case aare.Diagnostic == apdu.UserNotRecognised:
		return hint.Suggest(err, hint.DLMSCheckUserID)
	case aare.Diagnostic == apdu.QualifierNotRecognised && c.config.Introduction != nil:
		return hint.Suggest(err, hint.DLMSImportClientIssuer,
			c.config.Introduction.Issuer())
	case aare.Diagnostic == apdu.ContextNotSupported:
		return hint.Suggest(err, hint.DLMSChangeProtection, address, c.association.protection)
	}
	return hint.Suggest(err, hint.DLMSCheckAssociationSettings,
		address, m.Suite, m.mechanism())
}
