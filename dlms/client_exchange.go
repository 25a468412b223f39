package dlms

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// invokeID asks for a confirmed service of high priority. With one request at a
// time, the invocation counters keep replies in order, so it changes only after
// a refusal that was not protected. Anyone can send that, hold the true reply
// back, and pass it off as the reply to the next request.
const (
	invokeID  = 0xC1
	maxDoubts = 14 // the invoke-id has four bits
)

// maxTrips bounds one request. Each kind of block transfer has its own limit,
// but one kind can carry the other.
const maxTrips = 4 * apdu.MaxBlocks

// A Member is an attribute or a method of a COSEM object.
type Member struct {
	Class  uint16
	Object ObjectName
	Index  uint8
}

func (m Member) ref() apdu.Ref { return apdu.Ref{Class: m.Class, Name: m.Object, Index: m.Index} }

// Get reads an attribute. Values here are COSEM Data, encoded in A-XDR.
func (c *Client) Get(ctx context.Context, attribute Member) ([]byte, error) {
	return c.callEncoded(ctx, apdu.Get, attribute.ref(), nil, c.usual())
}

// Set writes an attribute.
func (c *Client) Set(ctx context.Context, attribute Member, value []byte) error {
	if _, err := axdr.ParseData(value); err != nil {
		return fmt.Errorf("the value to set: %w", err)
	}
	_, err := c.callEncoded(ctx, apdu.Set, attribute.ref(), value, c.usual())
	return err
}

// Action calls a method. The parameter and the result may each be nil.
func (c *Client) Action(ctx context.Context, method Member, parameter []byte) ([]byte, error) {
	return c.callEncoded(ctx, apdu.Action, method.ref(), parameter, c.usual())
}

// A treatment is how one request is sent.
type treatment struct {
	layers []protect.Layer // innermost first
	// secret keeps request and reply out of the trace.
	secret bool
	// check, if not nil, is shown each layer of each reply.
	check func(protect.Opened) error
}

// ciphered returns the session's layer of ciphering, if it has one.
func (c *Client) ciphered(form Ciphering, key protect.KeySource) []protect.Layer {
	l := protect.Layer{Key: key, Protection: security.Protection(c.session.protection &^ Signed)}
	switch form {
	case GeneralGloCiphering:
		l.Kind = protect.GeneralGloDed
	case AddressedCiphering:
		l.Kind, l.Key, l.Recipient = protect.GeneralCiphering, protect.Unicast, c.meter
	}
	if l.Protection == 0 {
		return nil
	}
	return []protect.Layer{l}
}

func (c *Client) signature() protect.Layer {
	return protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: c.meter}
}

// withSignature adds a signature to layers of ciphering. IEC 62056-5-3 signs first
// and then ciphers, but Gurux understands only the opposite order.
func (c *Client) withSignature(layers []protect.Layer) []protect.Layer {
	if c.config.Model.Dialect == DialectGurux {
		return append(layers, c.signature())
	}
	return slices.Insert(layers, 0, c.signature())
}

// checkGeneralProtection refuses general-glo-ciphering, general-ciphering and
// general-signing unless both sides offered them in their conformance blocks.
func (c *Client) checkGeneralProtection(layers []protect.Layer) error {
	isGeneral := func(l protect.Layer) bool { return l.Kind != protect.ServiceSpecific }
	if c.session.terms.Conformance.Has(apdu.GeneralProtection) || !slices.ContainsFunc(layers, isGeneral) {
		return nil
	}
	const fix = "use --ciphering service-specific, without signatures"
	if !c.proposal().Conformance.Has(apdu.GeneralProtection) {
		return hint.With(security.Errorf(ErrMissing, "general ciphering and signing need general-protection, which the client's conformance block lacks"),
			"set the bit 0x%06X in --conformance, or "+fix, uint32(apdu.GeneralProtection))
	}
	return hint.With(fmt.Errorf("%w general ciphering and signing: its conformance block lacks general-protection", ErrRefused), fix)
}

// handshake treats what opens and closes an association.
func (c *Client) handshake() treatment {
	form := cmp.Or(c.config.Model.Handshake, c.config.Model.Ciphering)
	if form == AddressedCiphering {
		form = ServiceSpecificCiphering // an AARQ goes out before the meter's title is known
	}
	return treatment{layers: c.ciphered(form, protect.Unicast)}
}

// usual treats every other request.
func (c *Client) usual() (how treatment) {
	if c.session == nil {
		return how
	}
	key := protect.Unicast
	if c.party.Dedicated != nil {
		key = protect.Dedicated
	}
	how.layers = c.ciphered(c.config.Model.Ciphering, key)
	if c.session.protection.Has(Signed) {
		how.layers = c.withSignature(how.layers)
	}
	return how
}

// call is callEncoded for decoded values. No result gives null-data.
func (c *Client) call(ctx context.Context, s apdu.Service, ref apdu.Ref, value *axdr.Data, how treatment) (axdr.Data, error) {
	var encoded []byte
	if value != nil {
		encoded = value.Encode()
	}
	encoded, err := c.callEncoded(ctx, s, ref, encoded, how)
	if err != nil || encoded == nil {
		return axdr.Data{}, err
	}
	result, err := axdr.ParseData(encoded)
	return result, c.garbage(err)
}

// callOnce sends a request once, in as many blocks as it needs.
func (c *Client) callOnce(ctx context.Context, s apdu.Service, ref apdu.Ref, value []byte, how treatment) ([]byte, error) {
	if carriesSecret(s, ref) {
		how.secret = true
	}
	terms := c.session.terms
	if service, _ := s.Conformance(); !terms.Conformance.Has(service) {
		return nil, fmt.Errorf("%w %v for this client address", ErrRefused, s)
	}
	if err := c.checkGeneralProtection(how.layers); err != nil {
		return nil, err
	}
	if c.session.doubts > maxDoubts {
		return nil, c.garbage(fmt.Errorf("%d refusals without protection in one association", c.session.doubts))
	}
	c.session.lastTrip = c.roundTrips + maxTrips
	request := apdu.Message{Service: s, Invoke: c.nextInvokeID(), Ref: ref, Data: value}
	room := terms.Room(s, protect.Overhead(c.party.Suite, how.layers...))
	result, err := apdu.Call(func(plain []byte) ([]byte, error) { return c.exchange(ctx, plain, how) }, request, room)
	if err != nil && !errors.Is(err, ErrRefused) && !errors.Is(err, ErrMissing) {
		c.broken = err
	}
	if errors.Is(err, apdu.ErrTransferTooLong) {
		err = hint.With(err, "the meter's firmware is at fault, or this is no meter; --trace shows the exchange")
	}
	return result, err
}

// exchange protects a request, and returns the reply without its protection.
func (c *Client) exchange(ctx context.Context, plain []byte, how treatment) ([]byte, error) {
	c.traceRequest(plain, how.secret)
	request, err := c.apply(plain, how)
	if err != nil {
		return nil, err
	}
	terms := c.session.terms
	if len(request) > terms.Limit() && !terms.Conformance.Has(apdu.GeneralBlocks) {
		return nil, fmt.Errorf("%w block transfer, and the request has %d bytes where it takes %d", ErrRefused, len(request), terms.Limit())
	}
	reply, err := apdu.Transfer(func(b []byte) ([]byte, error) {
		if c.roundTrips >= c.session.lastTrip {
			return nil, apdu.ErrTransferTooLong
		}
		return c.send(ctx, b, how.secret)
	}, request, terms.Limit())
	if err != nil {
		return nil, err
	}
	if c.session.demand != 0 && apdu.Refusal(reply) != nil {
		c.session.doubts++
	}
	opened, err := c.remove(reply, c.session.demand)
	if err != nil {
		return nil, err
	}
	for _, l := range opened.Layers {
		if how.check != nil {
			err = cmp.Or(err, how.check(l))
		}
	}
	c.traceReply(opened, how.secret)
	return opened.Plain, err
}

func (c *Client) send(ctx context.Context, request []byte, secret bool) (reply []byte, err error) {
	err = c.onLink(ctx, func(ctx context.Context) error {
		c.roundTrips++
		c.traceWire("sent", request, secret)
		if reply, err = c.link.Exchange(ctx, request); err == nil {
			c.traceWire("received", reply, secret)
			c.lastReply = reply
		}
		return err
	})
	return reply, err
}

func (c *Client) apply(plain []byte, how treatment) ([]byte, error) {
	return protect.Apply(&c.party, protect.Dialect(c.config.Model.Dialect), plain, how.layers...)
}

// remove checks and removes a reply's protection. A refusal, protected or not,
// is an error.
func (c *Client) remove(reply []byte, demand Protection) (protect.Result, error) {
	if err := c.refusal(reply); err != nil {
		return protect.Result{}, err
	}
	opened, err := protect.Open(&c.party, protect.Expect{
		Peer: c.meter, Protection: security.Protection(demand), Dialect: protect.Dialect(c.config.Model.Dialect),
	}, reply)
	// A whole fleet shares the broadcast key, so it does not show who answered (Green Book Table 20).
	if slices.ContainsFunc(opened.Layers, func(l protect.Opened) bool { return l.Key == protect.Broadcast }) {
		return protect.Result{}, hint.With(security.Errorf(ErrPolicy, "the meter's reply is ciphered under the broadcast key, which is not for replies"),
			"the meter's firmware is at fault, or another device has answered in its place")
	}
	if err == nil {
		return opened, c.refusal(opened.Plain)
	}
	err = fmt.Errorf("the meter's reply: %w", err)
	_, stale := errors.AsType[*security.StaleError](err)
	switch {
	case stale && c.config.Model.ReusesCounters:
		err = hint.With(err, "it is a replay, or the meter has turned its counter back within one association, as some do after a refused method; no setting tolerates that, and --trace shows what it refused")
	case stale:
		err = hint.With(err, "it is a replay, or two meters have one title and key, or this make restarts its counter: for that, set reuses_counters in its model")
	}
	return opened, err
}

// refusal returns the error that an APDU stands for, with its likely cause.
func (c *Client) refusal(reply []byte) error {
	err := apdu.Refusal(reply)
	e, _ := errors.AsType[apdu.Exception](err)
	undecipherable := e.Reason == apdu.DecipheringError || errors.Is(err, apdu.CannotDecipher)
	switch {
	case undecipherable && c.session != nil && !c.session.accepted:
		return hint.With(err, "the meter cannot decipher the association request: check --suite (%v here; suites 0 and 1 have keys of the same size) and the file of --keys", c.config.Model.Suite)
	case e.Reason == apdu.StaleCounter:
		return hint.With(err, "the invocation counter is stale: is another client using this meter, or is --counter-object not this client's?")
	case undecipherable:
		return hint.With(err, "the meter cannot check the request: a key, a certificate or --dialect differs from its own")
	case e.Reason == apdu.TooLong:
		return hint.With(err, "the request or its reply is longer than the meter can handle without block transfer")
	}
	return hint.With(err, "the meter's security policy may demand another --protection or --ciphering")
}

// garbage gives up on a meter that does not follow the protocol.
func (c *Client) garbage(err error) error {
	if err == nil {
		return nil
	}
	c.broken = hint.With(fmt.Errorf("the meter sent garbage: %w", err), "--trace shows the exchange")
	return c.broken
}
