package simulator

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// HandleBroadcast implements link.BroadcastHandler.
func (c *connection) HandleBroadcast(client uint16, message []byte) error {
	c.keepAlive()
	m := c.meter
	return m.change(func() {
		if err := m.takeBroadcast(client, message); err != nil {
			m.logf("ignored a broadcast: %v", err)
		}
	})
}

// takeBroadcast carries out an unconfirmed SET or ACTION. A whole fleet has the gbek, so
// a broadcast reaches no object that manages keys, certificates or associations.
func (m *Meter) takeBroadcast(address uint16, message []byte) error {
	if address != m.config.Model.ClientAddress {
		return fmt.Errorf("it is from client %d, not from the management client", address)
	}
	if len(message) > int(m.config.Model.MaxPDU) {
		return fmt.Errorf("it has %d bytes, and the limit is %d", len(message), m.config.Model.MaxPDU)
	}
	a := m.newAssociation(address)
	opened, err := a.openBroadcast(message)
	if err != nil {
		return err
	}
	request, err := apdu.ParseRequest(opened.Plain)
	switch {
	case err != nil:
		return err
	case request.Service == apdu.Get || request.Form != apdu.Normal:
		return errors.New("it is not a whole SET or ACTION")
	case request.Ref.Class != setup.DataClass && request.Ref.Class != pushClass:
		return fmt.Errorf("a broadcast cannot reach an object of class %d", request.Ref.Class)
	}
	a.transfer.request = opened.Protection
	a.transfer.reply = security.Authenticated | security.Encrypted | security.Signed // no reply needs protection
	_, err = a.dispatch(request)
	if err == nil {
		m.logf("carried out a broadcast from %v: %s", a.client, request.Describe())
	}
	return err
}

// openBroadcast checks that a broadcast has one authenticated layer under the gbek, and
// advances its sender's counter.
func (a *association) openBroadcast(message []byte) (protect.Result, error) {
	m := a.meter
	a.reloadKeys()
	// The sender is not known before the APDU is read, so it is read as a capture.
	want := protect.Expect{Capture: true, Protection: a.policy().Request() | security.Authenticated, Dialect: protect.Dialect(m.config.Model.Dialect)}
	if known := m.preEstablished(a.address); known != nil {
		want.Peer = known.client // the service-specific forms do not name their sender
	}
	party := a.party
	party.ReplayWindow = nil
	opened, err := protect.Open(&party, want, message)
	if err != nil {
		return opened, err
	}
	layer := opened.Layers[0]
	a.client = layer.Originator
	lowest := m.state.BroadcastFloors[a.client]
	switch {
	case len(opened.Layers) > 1 || layer.Key != protect.Broadcast || layer.Kind == protect.GeneralCiphering:
		return opened, errors.New("it must have one layer, in a glo form under the gbek")
	case a.client == m.config.Title || !m.isRegistered(a.client):
		return opened, fmt.Errorf("its sender %v is not a registered client", a.client)
	}
	var window security.ReplayWindow
	window.RaiseLowest(a.client, party.Secrets.GBEK, lowest)
	if err := window.Accept(opened.Counters...); err != nil {
		return opened, err
	}
	if m.state.BroadcastFloors == nil {
		m.state.BroadcastFloors = map[systitle.Title]uint32{}
	}
	m.state.BroadcastFloors[a.client] = window.LowestAcceptable(a.client, party.Secrets.GBEK)
	return opened, nil
}
