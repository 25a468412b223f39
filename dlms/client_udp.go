package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// Over UDP, silence means that either the request or its reply was lost. No
// datagram is ever sent twice: a meter would refuse its invocation counter, or
// else run it again. A request that is safe to repeat is built again, with a new
// counter and a new invoke-id. Any other request fails with its outcome unknown.
const (
	maxRequestAttempts = 5
	// maxAssociationAttempts is lower because a meter may answer a wrong key with
	// silence, and count it towards a lockout.
	maxAssociationAttempts = 3
)

const invokeIDMask = 0x0F

// isLost reports whether err may be due to a lost datagram.
func (c *Client) isLost(err error) bool {
	return link.IsDatagram(c.stream) && errors.Is(err, link.ErrSilent)
}

// reopenAfterLoss repeats [Client.open] while err is a loss. Each attempt has a new
// socket, so that a late AARE cannot be mistaken for the answer to a later AARQ.
func (c *Client) reopenAfterLoss(ctx context.Context, address link.Address, err error) error {
	attempts := 1
	counterRead := c.counterRead
	for c.isLost(err) && attempts < maxAssociationAttempts {
		c.tracef("< no answer: associating again")
		_ = c.stream.Close()
		if err := c.connect(ctx, address); err != nil {
			return err
		}
		err = c.open(ctx)
		attempts++
		if c.counterRead != counterRead { // the public client's attempts do not count
			counterRead = true
			attempts = 1
		}
	}
	return err
}

// callEncoded carries out a request, and returns the encoded value that answers it.
func (c *Client) callEncoded(ctx context.Context, s apdu.Service, ref apdu.Ref, value []byte, opts requestOptions) ([]byte, error) {
	if c.fatalErr != nil {
		return nil, c.fatalErr
	}
	for attempt := 1; ; attempt++ {
		result, err := c.callOnce(ctx, s, ref, value, opts)
		if err == nil && link.IsDatagram(c.stream) {
			// This reply's counter has made every earlier reply stale.
			c.association.unprotectedRefusals = 0
		}
		switch {
		case !c.isLost(err):
			return result, err
		case s == apdu.Action && ref.Class == setup.AssociationClass && ref.Index == setup.ReplyToHLS:
			return nil, err // a challenge can be answered only once
		case !c.isRepeatable(s, ref):
			return nil, hint.Suggest(fmt.Errorf("%w, so it is unknown whether it carried out the %v", err, s),
				hint.DLMSDatagramLost)
		case attempt == maxRequestAttempts:
			return nil, fmt.Errorf("%w, in each of %d attempts", err, attempt)
		}
		c.resumeAfterLoss()
	}
}

// isRepeatable reports whether a request leaves a meter in the same state after
// two runs as after one. A second key pair only replaces a first that nobody has seen.
func (c *Client) isRepeatable(s apdu.Service, ref apdu.Ref) bool {
	if s != apdu.Action {
		return s == apdu.Get
	}
	if ref.Class == dataprotection.Class {
		return dataprotection.Kind(ref.Index) == dataprotection.Get
	}
	return ref == c.setupRef(setup.Export) || ref == c.setupRef(setup.GenerateCSR) || ref == c.setupRef(setup.GenerateKeyPair)
}

// resumeAfterLoss lets the association continue. An attacker may have kept the
// missing reply, so it is counted as an unprotected refusal.
func (c *Client) resumeAfterLoss() {
	c.tracef("< no answer: a datagram may have been lost")
	c.fatalErr = nil
	c.lastReply = nil
	c.association.unprotectedRefusals++
}

// nextInvokeID returns the invoke-id-and-priority of a new request. Over UDP each
// request has its own, by which a late or duplicated reply is recognised.
func (c *Client) nextInvokeID() byte {
	s := c.association
	if !link.IsDatagram(c.stream) {
		return invokeID + s.unprotectedRefusals
	}
	s.invoke = (s.invoke + 1) & invokeIDMask
	return invokeID&^invokeIDMask | s.invoke
}

// isLateDatagram reports whether a message, whose content is plain, answers an
// earlier request than the current one.
func (c *Client) isLateDatagram(message, plain []byte) bool {
	if refusal := apdu.Refusal(message); refusal != nil {
		// The meter refuses the second copy of a request that the network duplicated.
		// It then expects a counter that we have already reached.
		e, _ := errors.AsType[apdu.Exception](refusal)
		return c.association.accepted && e.Expected > 0 && e.Expected < c.counter.next
	}
	if bytes.Equal(message, c.lastReply) {
		return true
	}
	if message[0] == apdu.TagAARE {
		return c.association.accepted
	}
	response, err := apdu.ParseResponse(plain)
	if err != nil || c.association.foreignInvoke {
		return false
	}
	return !c.association.accepted || c.releasing || response.Invoke&invokeIDMask != c.association.invoke
}
