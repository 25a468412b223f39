package simulator

import (
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// isRegistered reports whether the management client may have a system title.
func (m *Meter) isRegistered(title systitle.Title) bool {
	written := m.state.ClientTitle
	return len(m.config.Clients) == 0 || slices.Contains(m.config.Clients, title) || written != nil && *written == title
}

// setClientTitle writes client_system_title (R 1323565.1.032, 6.2). It applies from the
// next connection.
func (m *Meter) setClientTitle(value axdr.Data) error {
	b, err := value.AsOctets()
	if err != nil {
		return wrongType(err)
	}
	title, err := systitle.FromBytes(b)
	if err != nil {
		return wrongType(err)
	}
	if title == m.config.Title {
		return refuse(apdu.Denied, "the client cannot have the meter's own system title")
	}
	m.state.ClientTitle = &title
	return nil
}

func (m *Meter) checkClients() error {
	switch {
	case slices.Contains(m.config.Clients, m.config.Title):
		return errors.New("a client cannot have the meter's own system title")
	case m.config.Model.PreEstablished && len(m.config.Clients) == 0:
		return hint.Suggest(errors.New("a pre-established association needs its client's system title"), hint.SimulatorGiveClient)
	}
	return nil
}

// preEstablished returns the association that a client address has without an AARQ, or nil.
func (m *Meter) preEstablished(address uint16) *association {
	model := &m.config.Model
	if !model.PreEstablished || address != model.ClientAddress {
		return nil
	}
	a := m.newAssociation(address)
	a.ciphered = true
	a.client = m.config.Clients[0]
	if m.state.ClientTitle != nil {
		a.client = *m.state.ClientTitle
	}
	a.negotiated = apdu.Initiate{Version: apdu.Version, Conformance: apdu.Conformance(model.Conformance) & apdu.AllServices, MaxPDU: model.MaxPDU}
	return a
}

// userEntry returns an entry of user_list, or current_user. Users here have no names.
func userEntry(id *uint8) axdr.Data {
	number := unsigned(0)
	if id != nil {
		number = unsigned(*id)
	}
	return axdr.Structure(number, axdr.Data{Type: axdr.TypeVisible})
}

func (a *association) userList() axdr.Data {
	id := a.meter.config.Model.UserID
	if a.public || id == nil {
		return axdr.Array()
	}
	return axdr.Array(userEntry(id))
}
