package dlms

import (
	"context"
	"errors"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// authenticate answers the meter's challenge (pass 3), and verifies the meter's answer (pass 4).
func (c *Client) authenticate(ctx context.Context, mechanism security.Mechanism, ownChallenge, peerChallenge []byte) error {
	m := &c.config.Model
	hls, err := c.party.NewHLS(security.Client, mechanism, c.meterTitle, ownChallenge, peerChallenge)
	if err != nil {
		return err
	}
	answer, err := hls.Answer()
	if err != nil {
		return err
	}
	opts := c.handshakeOptions()
	opts.secret = true
	if m.SignHLS || m.Protection.Has(Signed) {
		opts.layers = c.withSignature(opts.layers)
	}
	var counters []uint32
	opts.check = func(l protect.Opened) error {
		if l.Kind != protect.GeneralSigning {
			counters = append(counters, l.Header.Counter)
		}
		return nil
	}
	value, err := c.call(ctx, apdu.Action, apdu.Ref{Class: setup.AssociationClass, Name: m.Association, Index: setup.ReplyToHLS}, new(axdr.Octets(answer)), opts)
	_, isResult := errors.AsType[apdu.Result](err)
	switch {
	case isResult && mechanism.Signs():
		return hint.With(err, "the meter must hold the client's signing certificate, and a signing key of its own")
	case isResult:
		return hint.Suggest(err, hint.DLMSWrongHLSSecret, m.Suite)
	case err != nil:
		return err
	}
	proof, err := value.AsOctets()
	if err != nil {
		return c.protocolError(err)
	}
	if err := hls.Verify(proof); err != nil {
		return err
	}
	c.association.repeatedCounter = setup.RepeatsCounter(mechanism, proof, counters)
	if c.association.repeatedCounter && !m.ReusesCounters {
		return hint.Suggest(security.Errorf(ErrPolicy, "the meter uses one invocation counter for its answer and for the APDU around it"),
			hint.MeterRepeatsCounter)
	}
	return nil
}
