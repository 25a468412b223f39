package dlms

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// invokeID is the invoke-id-and-priority of a confirmed service of high priority.
// The client sends one request at a time, and the invocation counters keep replies
// in order, so the invoke-id changes only after an unprotected refusal. An attacker
// could forge that refusal, keep the true reply, and send it as the reply to the
// next request.
const (
	invokeID               = 0xC1
	maxUnprotectedRefusals = 14 // the invoke-id has four bits
)

// maxRoundTrips limits one request. Each kind of block transfer has its own limit,
// but a service's blocks can be nested in general blocks.
const maxRoundTrips = 4 * apdu.MaxBlocks

// A Member is an attribute or a method of a COSEM object.
type Member struct {
	Class  uint16
	Object ObjectName
	Index  uint8
}

func (m Member) ref() apdu.Ref { return apdu.Ref{Class: m.Class, Name: m.Object, Index: m.Index} }

// Get reads an attribute. Values here are COSEM Data, encoded in A-XDR.
func (c *Client) Get(ctx context.Context, attribute Member) ([]byte, error) {
	return c.callEncoded(ctx, apdu.Get, attribute.ref(), nil, c.defaultOptions())
}

// Set writes an attribute.
func (c *Client) Set(ctx context.Context, attribute Member, value []byte) error {
	if _, err := axdr.ParseData(value); err != nil {
		return fmt.Errorf("the value to set: %w", err)
	}
	_, err := c.callEncoded(ctx, apdu.Set, attribute.ref(), value, c.defaultOptions())
	return err
}

// Action calls a method. The parameter and the result may each be nil.
func (c *Client) Action(ctx context.Context, method Member, parameter []byte) ([]byte, error) {
	return c.callEncoded(ctx, apdu.Action, method.ref(), parameter, c.defaultOptions())
}

// call is like callEncoded, but takes and returns decoded values. It returns
// null-data if the response has no data.
func (c *Client) call(ctx context.Context, s apdu.Service, ref apdu.Ref, value *axdr.Data, opts requestOptions) (axdr.Data, error) {
	var encoded []byte
	if value != nil {
		encoded = value.Encode()
	}
	encoded, err := c.callEncoded(ctx, s, ref, encoded, opts)
	if err != nil || encoded == nil {
		return axdr.Data{}, err
	}
	result, err := axdr.ParseData(encoded)
	return result, c.protocolError(err)
}

// callOnce sends a request once, in as many blocks as it needs.
func (c *Client) callOnce(ctx context.Context, s apdu.Service, ref apdu.Ref, value []byte, opts requestOptions) ([]byte, error) {
	if carriesSecret(s, ref) {
		opts.secret = true
	}
	negotiated := c.association.negotiated
	if service, _ := s.Conformance(); !negotiated.Conformance.Has(service) {
		return nil, fmt.Errorf("%w %v for this client address", ErrRefused, s)
	}
	opts = c.withAccessRights(s, ref, opts)
	if err := c.beginRequest(opts); err != nil {
		return nil, err
	}
	request := apdu.Message{Service: s, Invoke: c.nextInvokeID(), Ref: ref, Data: value}
	room := negotiated.Room(s, protect.Overhead(c.party.Suite, opts.layers...))
	result, err := apdu.Call(func(plain []byte) ([]byte, error) { return c.exchange(ctx, plain, opts) }, request, room)
	return result, c.endRequest(err)
}

// beginRequest checks that the association allows a request with these options.
func (c *Client) beginRequest(opts requestOptions) error {
	if err := c.checkGeneralProtection(opts.layers); err != nil {
		return err
	}
	if c.association.replyMissing {
		return errReplyMissing
	}
	if c.association.unprotectedRefusals > maxUnprotectedRefusals {
		return c.protocolError(fmt.Errorf("%d refusals without protection in one association", c.association.unprotectedRefusals))
	}
	c.association.roundTripLimit = c.roundTrips + maxRoundTrips
	return nil
}

// endRequest records a request's error if the association cannot continue after it.
func (c *Client) endRequest(err error) error {
	if err != nil && !errors.Is(err, ErrRefused) && !errors.Is(err, ErrMissing) {
		c.fatalErr = err
	}
	if errors.Is(err, apdu.ErrTransferTooLong) {
		return hint.Suggest(err, hint.DLMSTraceEndlessTransfer)
	}
	return err
}

// exchange protects a request, and returns the reply without its protection.
func (c *Client) exchange(ctx context.Context, plain []byte, opts requestOptions) ([]byte, error) {
	c.traceRequest(plain, opts.secret)
	opts.layers = c.withTransactionID(opts.layers)
	request, err := c.protectRequest(plain, opts)
	if err != nil {
		return nil, explainMissingKey(err)
	}
	negotiated := c.association.negotiated
	if len(request) > negotiated.Limit() && !negotiated.Conformance.Has(apdu.GeneralBlocks) {
		return nil, fmt.Errorf("%w block transfer, and the request has %d bytes, but it accepts at most %d", ErrRefused, len(request), negotiated.Limit())
	}
	reply, err := apdu.Transfer(func(b []byte) ([]byte, error) {
		if c.roundTrips >= c.association.roundTripLimit {
			return nil, apdu.ErrTransferTooLong
		}
		return c.send(ctx, b, opts.secret)
	}, request, negotiated.Limit())
	if err != nil {
		return nil, err
	}
	required := c.association.replyProtection | opts.reply
	if required != 0 && apdu.Refusal(reply) != nil {
		c.association.unprotectedRefusals++
	}
	if opts.thirdParty != nil {
		required &^= Signed // the meter signs for the third party (Green Book 9.2.7.3)
	}
	opened, err := c.unprotectReply(reply, required, opts.thirdParty)
	if err != nil {
		return nil, explainMissingKey(err)
	}
	if err := c.checkKeySource(opts, opened); err != nil {
		return nil, err
	}
	for _, l := range opened.Layers {
		if opts.check != nil && err == nil {
			err = opts.check(l)
		}
	}
	c.traceReply(opened, opts.secret)
	return opened.Plain, err
}

func (c *Client) send(ctx context.Context, request []byte, secret bool) (reply []byte, err error) {
	err = c.onLink(ctx, func(ctx context.Context) error {
		c.roundTrips++
		c.traceWire("sent", request, secret)
		reply, err = c.link.Exchange(ctx, request)
		if err == nil {
			c.traceWire("received", reply, secret)
			c.lastReply = reply
		}
		return err
	})
	return reply, err
}

// refusalError returns the error for an exception-response or a
// confirmed-service-error, with a hint. It returns nil for any other APDU.
func (c *Client) refusalError(reply []byte) error {
	err := apdu.Refusal(reply)
	e, _ := errors.AsType[apdu.Exception](err)
	undecipherable := e.Reason == apdu.DecipheringError || errors.Is(err, apdu.CannotDecipher)
	switch {
	case undecipherable && c.association != nil && !c.association.accepted:
		return hint.Suggest(err, hint.DLMSCannotDecipherAARQ, c.config.Model.Suite)
	case e.Reason == apdu.StaleCounter:
		return hint.Suggest(err, hint.DLMSStaleCounter)
	case undecipherable:
		return hint.Suggest(err, hint.DLMSCannotVerifyRequest)
	case e.Reason == apdu.TooLong:
		return hint.With(err, "the request or its reply is longer than the meter can handle without block transfer")
	}
	return hint.Suggest(err, hint.DLMSCheckSecurityPolicy)
}

// protocolError records that the meter broke the protocol, after which the client
// can only be closed. It returns nil if err is nil.
func (c *Client) protocolError(err error) error {
	if err == nil {
		return nil
	}
	c.fatalErr = hint.Suggest(fmt.Errorf("the meter sent invalid data: %w", err), hint.DLMSTrace)
	return c.fatalErr
}
