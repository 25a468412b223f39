package dlms

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// checkPreEstablished refuses the settings that need an AARQ or an AARE.
func (config *Config) checkPreEstablished() error {
	m := &config.Model
	switch {
	case !m.PreEstablished:
		return nil
	case m.mechanism() != security.NoAuthentication:
		return fmt.Errorf("a pre-established association has no handshake, so it cannot authenticate by %v", m.mechanism())
	case m.DedicatedKey || m.UserID != nil:
		return errors.New("a pre-established association has no AARQ, so it has neither a dedicated key nor a client user")
	case m.Mechanism == nil && !(m.Protection & m.Replies()).Has(Authenticated):
		return hint.With(errors.New("a pre-established association has no handshake, so its requests and replies must be authenticated"),
			"to do without any authentication, set the mechanism to none")
	case m.protects() && config.MeterTitle == nil:
		return hint.Suggest(security.Errorf(ErrMissing, "a pre-established association has no AARE, so the meter's system title must be given"),
			hint.DLMSGiveMeterTitle)
	}
	return nil
}

// usePreEstablished starts to use an association that has no AARQ. It reads one
// attribute, so that here too a successful [Dial] shows that the meter has the keys.
func (c *Client) usePreEstablished(ctx context.Context, assoc *association) error {
	m := &c.config.Model
	if err := c.openLink(ctx, m.ClientAddress, assoc); err != nil {
		return err
	}
	assoc.preEstablished = true
	assoc.accepted = true
	assoc.negotiated = c.initiateRequest()
	if c.config.MeterTitle != nil {
		c.meterTitle = *c.config.MeterTitle
	}
	if c.recordsMeterCounter() {
		lowest, err := c.config.Counters.raise(c.party.Secrets.GUEK, c.meterTitle, 0)
		if err != nil {
			return err
		}
		c.party.ReplayWindow.RaiseLowest(c.meterTitle, c.party.Secrets.GUEK, lowest)
	}
	opts := c.handshakeOptions()
	if m.Protection.Has(Signed) {
		opts.layers = c.withSignature(opts.layers)
	}
	_, err := c.callOnce(ctx, apdu.Get, apdu.Ref{Class: setup.AssociationClass, Name: currentAssociation, Index: setup.LogicalName}, nil, opts)
	if _, isResult := errors.AsType[apdu.Result](err); isResult {
		return nil // this refusal had the protection of any reply
	}
	if errors.Is(err, ErrRefused) {
		return hint.Suggest(err, hint.DLMSCheckPreEstablished, m.ClientAddress)
	}
	return err
}

// recordsMeterCounter reports whether the meter's invocation counter is kept on disk.
// Without a handshake, nothing else shows that a reply is not from an earlier run.
func (c *Client) recordsMeterCounter() bool {
	m := &c.config.Model
	return c.association.preEstablished && m.Replies().Has(Authenticated) && !m.ReusesCounters && c.config.Counters != nil
}

// recordMeterCounter saves the lowest counter that the meter's next reply may have.
func (c *Client) recordMeterCounter() error {
	if !c.recordsMeterCounter() {
		return nil
	}
	guek := c.party.Secrets.GUEK
	_, err := c.config.Counters.raise(guek, c.meterTitle, c.party.ReplayWindow.LowestAcceptable(c.meterTitle, guek))
	return err
}
