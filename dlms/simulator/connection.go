package simulator

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// A connection is one stream to the meter, with an association for each client
// address that has asked for one.
type connection struct {
	meter        *Meter
	stream       link.Stream
	associations map[uint16]*association
}

func (c *connection) keepAlive() {
	if c.meter.listener.Address.Device == "" {
		_ = c.stream.SetDeadline(time.Now().Add(maxIdle))
	}
}

// Reset implements link.Handler.
func (c *connection) Reset(client uint16) { delete(c.associations, client) }

// Handle implements link.Handler.
func (c *connection) Handle(client uint16, message []byte) ([]byte, error) {
	c.keepAlive()
	var reply []byte
	if err := c.meter.change(func() { reply = c.answer(client, message) }); err != nil {
		return nil, err
	}
	return reply, nil
}

// change runs f under the meter's lock, saves the state, and then sends any push that f made.
func (m *Meter) change(f func()) error {
	m.mu.Lock()
	f()
	pushes := m.pushes
	m.pushes = nil
	err := m.save()
	m.mu.Unlock()
	if err == nil {
		m.send(pushes)
	}
	return err
}

func (c *connection) answer(client uint16, message []byte) []byte {
	a := c.associations[client]
	if a == nil {
		a = c.meter.preEstablished(client)
	}
	var reply []byte
	switch {
	case len(message) == 0:
		return c.meter.exception(apdu.NotSupported, errors.New("the APDU is empty"))
	case message[0] == apdu.TagAARQ:
		a, reply = c.meter.associate(client, message)
	case a == nil:
		return c.meter.exception(apdu.NotPossible, fmt.Errorf("client %d has no association", client))
	case message[0] == apdu.TagRLRQ:
		reply = a.release(message)
	default:
		reply = a.receive(message)
	}
	c.associations[client] = a
	if a == nil || a.ended {
		c.Reset(client)
	}
	return reply
}

// exception logs why a request is refused, and returns the exception-response.
func (m *Meter) exception(reason apdu.Reason, why error) []byte {
	m.logf("refused: %v", why)
	e := apdu.Exception{Reason: reason}
	if stale, ok := errors.AsType[*security.StaleError](why); ok {
		e = apdu.Exception{Reason: apdu.StaleCounter, Expected: stale.Want}
	}
	return e.Marshal()
}

// protectionException refuses a request whose protection is invalid or insufficient.
func (m *Meter) protectionException(why error) []byte {
	if errors.Is(why, security.ErrPolicy) {
		return m.exception(apdu.NotPossible, why)
	}
	return m.exception(apdu.DecipheringError, why)
}

// pduSizeTolerance is how many bytes a request may exceed the agreed PDU size by.
// Gurux's Java and .NET clients miscount the headers of their blocks.
const pduSizeTolerance = 16

// receive handles a request or a general block of one.
func (a *association) receive(message []byte) []byte {
	m := a.meter
	limit := int(m.config.Model.MaxPDU)
	if len(message) > limit+pduSizeTolerance {
		return m.exception(apdu.TooLong, fmt.Errorf("an APDU has %d bytes, and the limit is %d", len(message), limit))
	}
	if len(message) > limit {
		m.logf("tolerated: an APDU has %d bytes, and the limit is %d", len(message), limit)
	}
	general := a.negotiated.Conformance.Has(apdu.GeneralBlocks)
	if message[0] == apdu.TagGeneralBlock && !general {
		return m.exception(apdu.NotSupported, errors.New("general block transfer was not agreed"))
	}
	request, answer, err := a.general.Receive(message, a.negotiated.Limit())
	if err != nil {
		a.general = apdu.GeneralTransfer{}
		return m.exception(apdu.OtherException, err)
	}
	if request == nil {
		return answer
	}
	reply := a.serve(request)
	if len(reply) > a.negotiated.Limit() && !general {
		return m.exception(apdu.TooLong, fmt.Errorf("the reply has %d bytes, and no block transfer was agreed for it", len(reply)))
	}
	return a.general.Send(reply, a.negotiated.Limit())
}

// serve answers a whole GET, SET or ACTION APDU, or one of a service's blocks.
func (a *association) serve(protected []byte) []byte {
	m := a.meter
	policy := a.policy()
	required := policy.Request()
	if a.hls != nil && m.config.Model.SignHLS {
		required |= security.Signed
	}
	opened, err := a.open(protected, required, a.hls != nil)
	if err != nil {
		return m.protectionException(err)
	}
	isGeneral := func(l protect.Opened) bool { return l.Kind != protect.ServiceSpecific }
	if !a.negotiated.Conformance.Has(apdu.GeneralProtection) && slices.ContainsFunc(opened.Layers, isGeneral) {
		return m.exception(apdu.NotSupported, errors.New("general protection was not agreed"))
	}
	request, err := apdu.ParseRequest(opened.Plain)
	service, blocks := request.Service.Conformance()
	if err == nil && (!a.negotiated.Conformance.Has(service) || request.Form != apdu.Normal && !a.negotiated.Conformance.Has(blocks)) {
		err = fmt.Errorf("%v, or its block transfer, was not agreed", request.Service)
	}
	if err == nil && a.thirdParty != nil && request.Form != apdu.Normal {
		err = errors.New("a third party's request must be whole: only general block transfer may split it")
	}
	if err != nil {
		return m.exception(apdu.NotSupported, err)
	}
	layers := a.replyLayers(opened.Layers, policy.Response()|a.requiredOfReply(request))
	a.transfer.note(request, opened.Protection, layers)
	for i, l := range layers {
		if m.config.Model.Compression && protect.CheckCompression(m.suite, l.Kind) == nil {
			layers[i].Compressed = true
			break // ciphertext does not shrink, so the layers around it stay as they are
		}
	}
	// This comes first so that the request is not carried out if its reply cannot be protected.
	if err := a.checkReplyKeys(layers); err != nil {
		a.blocks = apdu.Responder{} // the protection that an earlier reply's blocks need is no longer known
		return m.exception(apdu.OtherException, fmt.Errorf("the reply cannot be protected: %w", err))
	}
	room := a.negotiated.Room(request.Service, protect.Overhead(m.suite, layers...))
	if a.thirdParty != nil {
		room = math.MaxInt // the client could ask for a service's next block without the third party's protection
	}
	response := a.blocks.Answer(request, room, a.perform)
	reply, err := a.protect(response.MarshalResponse(), layers)
	if err != nil {
		return m.exception(apdu.OtherException, err)
	}
	return reply
}

func (a *association) policy() security.Policy {
	if a.public {
		return 0
	}
	return a.meter.state.Policy
}

// nextCounter returns the invocation counter for the next APDU that the meter ciphers.
// It never restarts, and it begins at 1 because some clients read 0 as "none yet".
func (m *Meter) nextCounter() (uint32, error) {
	m.state.Next = max(m.state.Next, 1)
	if m.state.Next == math.MaxUint32 {
		return 0, security.ErrExhausted
	}
	m.state.Next++
	return m.state.Next - 1, nil
}
