package simulator

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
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
	m := c.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	reply := c.answer(client, message)
	if err := m.save(); err != nil {
		return nil, err
	}
	return reply, nil
}

func (c *connection) answer(client uint16, message []byte) []byte {
	a := c.associations[client]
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
	if err != nil {
		return m.exception(apdu.NotSupported, err)
	}
	layers := a.replyLayers(opened.Layers, policy.Response())
	for i, l := range layers {
		if m.config.Model.Compression && protect.CheckCompression(m.suite, l.Kind) == nil {
			layers[i].Compressed = true
			break // ciphertext does not shrink, so the layers around it stay as they are
		}
	}
	response := a.blocks.Answer(request, a.negotiated.Room(request.Service, protect.Overhead(m.suite, layers...)), a.perform)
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

// reloadKeys copies the meter's current keys and certificates. It runs before each
// request, so a change takes effect only after the reply to the request that made it.
func (a *association) reloadKeys() {
	s := &a.meter.state
	a.party.Secrets = s.secrets
	a.party.Ring = s.ring
	a.party.Ring.Certified = slices.Concat(s.ring.Certified, a.aarqCertificates)
}

// open checks and removes a request's protection, and advances the invocation counter.
func (a *association) open(protected []byte, required security.Protection, handshake bool) (protect.Result, error) {
	m := a.meter
	if !a.ciphered && protect.IsProtected(protected) {
		return protect.Result{}, security.Errorf(security.ErrPolicy, "a protected APDU needs a ciphered application context")
	}
	a.reloadKeys()
	m.guard.RaiseLowest(a.client, a.party.Secrets.GUEK, m.state.Floor)
	opened, err := protect.Open(&a.party, protect.Expect{Peer: a.client, Protection: required, Dialect: protect.Dialect(m.config.Model.Dialect)}, protected)
	if err != nil {
		return opened, err
	}
	a.saveMinCounter()
	for _, l := range opened.Layers {
		if a.hls != nil && l.Kind != protect.GeneralSigning {
			a.handshakeCounters = append(a.handshakeCounters, l.Header.Counter)
		}
		if l.Key == protect.Broadcast {
			return opened, security.Errorf(security.ErrPolicy, "a confirmed request is ciphered under the broadcast key")
		}
		if err := m.checkForm(l, handshake); err != nil {
			return opened, err
		}
	}
	return opened, nil
}

func (a *association) saveMinCounter() {
	m := a.meter
	m.state.Floor = max(m.state.Floor, m.guard.LowestAcceptable(a.client, a.party.Secrets.GUEK))
}

// checkForm refuses a layer whose form of ciphering differs from the model's.
// General-ciphering is always accepted, because only it can carry an agreed key.
func (m *Meter) checkForm(l protect.Opened, handshake bool) error {
	form := m.config.Model.Ciphering
	if handshake && m.config.Model.Handshake != dlms.AnyCiphering {
		form = m.config.Model.Handshake
	}
	if handshake && form == dlms.AddressedCiphering {
		form = dlms.ServiceSpecificCiphering
	}
	fits := map[protect.Kind]dlms.Ciphering{protect.ServiceSpecific: dlms.ServiceSpecificCiphering, protect.GeneralGloDed: dlms.GeneralGloCiphering}
	if got, ok := fits[l.Kind]; ok && form != dlms.AnyCiphering && form != got {
		return security.Errorf(security.ErrPolicy, "the request uses %s, but this meter accepts only %v", l.Name, form)
	}
	return nil
}

// replyLayers mirrors a request's layers, and adds what the policy requires.
func (a *association) replyLayers(request []protect.Opened, required security.Protection) []protect.Layer {
	layers := protect.ReplyLayers(request)
	signed := false
	ciphered := false
	for i := range layers {
		l := &layers[i]
		if l.Kind == protect.GeneralSigning {
			signed = true
			continue
		}
		ciphered = true
		l.Protection |= required &^ security.Signed
		if l.Key == protect.OnePass || l.Key == protect.Wrapped {
			// The client may have no key-agreement key of its own.
			l.Key = protect.Unicast
		}
	}
	if required.Has(security.Signed) && !signed {
		layers = slices.Insert(layers, 0, protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: a.client})
	}
	if required&^security.Signed != 0 && !ciphered {
		layers = append(layers, protect.Layer{Protection: required &^ security.Signed})
	}
	if !required.Has(security.Signed) && a.meter.state.active[dlms.SigningKey] == nil {
		layers = slices.DeleteFunc(layers, func(l protect.Layer) bool { return l.Kind == protect.GeneralSigning })
	}
	return layers
}

func (a *association) protect(plain []byte, layers []protect.Layer) ([]byte, error) {
	return protect.Apply(&a.party, protect.Dialect(a.meter.config.Model.Dialect), plain, layers...)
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
