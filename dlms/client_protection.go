package dlms

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// requestOptions say how one request is protected and traced.
type requestOptions struct {
	layers []protect.Layer // innermost first
	// secret keeps request and reply out of the trace.
	secret bool
	// check, if not nil, is called for each layer of each reply.
	check func(protect.Opened) error
	// reply is the protection that the reply needs beyond that of the association.
	reply Protection
	// keySource, unless it is UnicastKey, is the key source that the reply must have.
	keySource KeySource
	// thirdParty, if not nil, is the party for which the request is relayed.
	thirdParty *systitle.Title
}

// cipheringLayers returns the layer of ciphering for a protection, if it needs one.
func (c *Client) cipheringLayers(form Ciphering, key protect.KeySource, protection Protection) []protect.Layer {
	l := protect.Layer{Key: key, Protection: security.Protection(protection &^ Signed)}
	switch form {
	case GeneralGloCiphering:
		l.Kind = protect.GeneralGloDed
	case AddressedCiphering:
		l.Kind = protect.GeneralCiphering
		l.Recipient = c.meterTitle
		if key == protect.Dedicated {
			l.Key = protect.Unicast // key-info cannot name the dedicated key
		}
	}
	if l.Protection == 0 {
		return nil
	}
	return []protect.Layer{l}
}

func (c *Client) signingLayer() protect.Layer {
	return protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: c.meterTitle}
}

// withSignature adds a signature to layers of ciphering. IEC 62056-5-3 signs first
// and then ciphers, but Gurux understands only the opposite order.
func (c *Client) withSignature(layers []protect.Layer) []protect.Layer {
	if c.config.Model.Dialect == DialectGurux {
		return append(layers, c.signingLayer())
	}
	return slices.Insert(layers, 0, c.signingLayer())
}

// checkGeneralProtection refuses general-glo-ciphering, general-ciphering and
// general-signing unless both sides offered them in their conformance blocks.
func (c *Client) checkGeneralProtection(layers []protect.Layer) error {
	isGeneral := func(l protect.Layer) bool { return l.Kind != protect.ServiceSpecific }
	if c.association.negotiated.Conformance.Has(apdu.GeneralProtection) || !slices.ContainsFunc(layers, isGeneral) {
		return nil
	}
	if !c.initiateRequest().Conformance.Has(apdu.GeneralProtection) {
		return hint.Suggest(security.Errorf(ErrMissing, "general ciphering and signing need general-protection, which the client's conformance block lacks"),
			hint.DLMSOfferGeneralProtection, uint32(apdu.GeneralProtection))
	}
	return hint.Suggest(fmt.Errorf("%w general ciphering and signing: its conformance block lacks general-protection", ErrRefused), hint.DLMSUseServiceSpecific)
}

// handshakeOptions returns the options for the AARQ, the HLS answer and the RLRQ.
func (c *Client) handshakeOptions() requestOptions {
	form := cmp.Or(c.config.Model.Handshake, c.config.Model.Ciphering)
	if form == AddressedCiphering {
		form = ServiceSpecificCiphering // an AARQ is sent before the meter's system title is known
	}
	return requestOptions{layers: c.cipheringLayers(form, protect.Unicast, c.association.protection)}
}

// defaultOptions returns the options for every other request.
func (c *Client) defaultOptions() requestOptions {
	if c.association == nil {
		return requestOptions{}
	}
	return c.optionsFor(c.config.Model.requestForm(), c.association.protection)
}

// optionsFor returns the options for a request after the handshake.
func (c *Client) optionsFor(form Ciphering, protection Protection) (opts requestOptions) {
	key := c.config.Model.KeySource
	if c.party.Dedicated != nil {
		key = DedicatedKey
	}
	opts.layers = c.cipheringLayers(form, protect.KeySource(key), protection)
	for i := range opts.layers {
		opts.layers[i].Compressed = c.config.Model.Compression
		opts.keySource = c.config.Model.KeySource
	}
	if protection.Has(Signed) {
		opts.layers = c.withSignature(opts.layers)
	}
	return opts
}

func (c *Client) protectRequest(plain []byte, opts requestOptions) ([]byte, error) {
	return protect.Apply(&c.party, protect.Dialect(c.config.Model.Dialect), plain, opts.layers...)
}

// unprotectReply checks and removes a reply's protection. A refusal, protected or not,
// is an error. The layers for thirdParty, if that is not nil, stay in place.
func (c *Client) unprotectReply(reply []byte, replyProtection Protection, thirdParty *systitle.Title) (protect.Result, error) {
	if err := c.refusalError(reply); err != nil {
		return protect.Result{}, err
	}
	opened, err := protect.Open(&c.party, protect.Expect{
		Peer: c.meterTitle, Protection: security.Protection(replyProtection), Dialect: protect.Dialect(c.config.Model.Dialect), LeaveFor: thirdParty,
	}, reply)
	// A whole fleet shares the broadcast key, so it does not show who answered (Green Book Table 20).
	if slices.ContainsFunc(opened.Layers, func(l protect.Opened) bool { return l.Key == protect.Broadcast }) {
		return protect.Result{}, hint.With(security.Errorf(ErrPolicy, "the meter's reply is ciphered under the broadcast key, which is not for replies"),
			"the meter's firmware is at fault, or another device has answered in its place")
	}
	if err == nil {
		err = c.checkEphemeralCounters(opened)
	}
	if err == nil {
		if err := c.recordMeterCounter(); err != nil {
			return protect.Result{}, err
		}
		return opened, c.refusalError(opened.Plain)
	}
	err = fmt.Errorf("the meter's reply: %w", err)
	_, stale := errors.AsType[*security.StaleError](err)
	switch {
	case stale && c.config.Model.ReusesCounters:
		err = hint.Suggest(err, hint.DLMSCounterWentBack)
	case stale:
		err = hint.Suggest(err, hint.MeterRestartsCounter)
	}
	return opened, err
}
