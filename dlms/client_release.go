package dlms

import (
	"context"
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
)

// releaseTimeout limits the wait for the answer to an RLRQ or a DISC frame,
// because some meters never send one.
const releaseTimeout = 4 * time.Second

// release ends the association and closes the link, but not the stream. The
// release service is optional, and meters that lack it stay silent, reject the
// frame or close the connection. So the only error is an explicit refusal.
func (c *Client) release(ctx context.Context) error {
	c.link.SetTimeout(min(c.config.Model.Timeout, releaseTimeout))
	defer c.link.SetTimeout(c.config.Model.Timeout)

	var refusal error
	if c.association.accepted && !c.association.preEstablished {
		err := c.exchangeRelease(ctx)
		if errors.Is(err, ErrRefused) {
			refusal = err
		}
		c.tolerate("RLRQ", err)
	}
	c.association = nil
	c.tolerate("disconnect", c.onLink(ctx, c.link.Disconnect))
	return refusal
}

// tolerate keeps the link in use after a step of the release has failed, unless
// the meter has closed the connection.
func (c *Client) tolerate(step string, err error) {
	if err == nil {
		return
	}
	c.tracef("< %s failed: %v", step, err)
	if !errors.Is(err, link.ErrClosed) {
		c.fatalErr = nil
	}
}

func (c *Client) exchangeRelease(ctx context.Context) error {
	user, err := c.protectRequest(c.initiateRequest().MarshalRequest(), c.handshakeOptions())
	if err != nil {
		return err
	}
	c.tracef("> RLRQ")
	c.releasing = true
	reply, err := c.send(ctx, apdu.MarshalRelease(apdu.TagRLRQ, user), false)
	c.releasing = false
	if err != nil {
		return err
	}
	if err := c.refusalError(reply); err != nil {
		return err
	}
	_, err = apdu.ParseRelease(apdu.TagRLRE, reply)
	return err
}
