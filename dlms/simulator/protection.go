package simulator

import (
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// reloadKeys copies the meter's current keys and certificates. It runs before each
// request, so a change takes effect only after the reply to the request that made it.
func (a *association) reloadKeys() {
	s := &a.meter.state
	a.party.Secrets = s.secrets
	a.party.Ring = s.ring
	if len(a.aarqCertificates) == 0 {
		return
	}
	// A certificate in the AARQ replaces the stored one (R 1323565.1.032, 7.5.3).
	stored := slices.DeleteFunc(slices.Clone(s.ring.Certified), func(c security.Certified) bool {
		return c.Title == a.client && c.Usage == security.Signing
	})
	a.party.Ring.Certified = slices.Concat(stored, a.aarqCertificates)
}

// open checks and removes a request's protection, and advances the invocation counter.
func (a *association) open(protected []byte, required security.Protection, handshake bool) (protect.Result, error) {
	m := a.meter
	if !a.ciphered && protect.IsProtected(protected) {
		return protect.Result{}, security.Errorf(security.ErrPolicy, "a protected APDU needs a ciphered application context")
	}
	a.reloadKeys()
	m.guard.RaiseLowest(a.client, a.party.Secrets.GUEK, m.state.Floor)
	// A third party's signature meets the policy, but only the client's own ciphering does.
	want := protect.Expect{Peer: a.client, Protection: required, Dialect: protect.Dialect(m.config.Model.Dialect), ThirdParties: !handshake, AnySigner: true}
	opened, err := protect.Open(&a.party, want, protected)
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
	if err := a.identifyThirdParty(opened.Layers); err != nil {
		return opened, err
	}
	return opened, a.acceptOnce(opened)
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

// replyLayers returns the layers of a reply, innermost first. They mirror those of the
// request, and add the protection that is required.
func (a *association) replyLayers(request []protect.Opened, required security.Protection) []protect.Layer {
	own, foreign := a.splitLayers(request)
	if len(foreign) == 0 {
		return a.clientLayers(own, required)
	}
	layers := a.clientLayers(own, required&^security.Signed)
	for i := range layers {
		if layers[i].Kind == protect.ServiceSpecific {
			layers[i].Kind = protect.GeneralGloDed // a third party's APDU has no service-specific form
		}
	}
	return slices.Concat(thirdPartyLayers(foreign, required), layers)
}

// clientLayers returns the layers of a reply that are addressed to the client.
func (a *association) clientLayers(request []protect.Opened, required security.Protection) []protect.Layer {
	model := &a.meter.config.Model
	// With a ReplyProtection, a reply has only what is required, whatever its request had.
	mirrors := model.ReplyProtection == nil
	canSign := a.meter.state.active[dlms.SigningKey] != nil
	ciphering := required &^ security.Signed
	var layers []protect.Layer
	var given security.Protection
	for _, l := range protect.ReplyLayers(request) {
		switch {
		case l.Kind == protect.GeneralSigning && (required.Has(security.Signed) || mirrors && canSign):
		case l.Kind == protect.GeneralSigning:
			continue
		case mirrors:
			l.Protection |= ciphering
		case ciphering != 0:
			l.Protection = ciphering
		default:
			continue
		}
		if l.Key == protect.OnePass && model.KeySource != dlms.OnePassKey {
			l.Key = protect.Unicast // the client may have no key-agreement key of its own
		}
		given |= l.Protection
		layers = append(layers, l)
	}
	if required.Has(security.Signed) && !given.Has(security.Signed) {
		layers = slices.Insert(layers, 0, protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: a.client})
	}
	if !given.Has(ciphering) {
		layers = append(layers, protect.Layer{Kind: a.defaultKind(), Protection: ciphering})
	}
	return layers
}

// defaultKind returns the form of a ciphered reply to a request that was not ciphered.
func (a *association) defaultKind() protect.Kind {
	if a.meter.config.Model.Ciphering == dlms.GeneralGloCiphering {
		return protect.GeneralGloDed
	}
	return protect.ServiceSpecific
}

// checkReplyKeys returns an error if the meter lacks a key for a reply's agreed keys or
// signature. It protects a trial APDU and discards it.
func (a *association) checkReplyKeys(layers []protect.Layer) error {
	needsKeyPair := func(l protect.Layer) bool { return l.Key >= protect.OnePass || l.Kind == protect.GeneralSigning }
	if !slices.ContainsFunc(layers, needsKeyPair) {
		return nil
	}
	trial := apdu.Message{Service: apdu.Set, Form: apdu.Normal}.MarshalResponse()
	_, err := a.protect(trial, layers)
	return err
}

func (a *association) protect(plain []byte, layers []protect.Layer) ([]byte, error) {
	return protect.Apply(&a.party, protect.Dialect(a.meter.config.Model.Dialect), plain, layers...)
}
