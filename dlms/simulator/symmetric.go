package simulator

import (
	"bytes"
	"errors"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// installKeys replaces global keys. The counters of a new key restart at zero.
func (m *Meter) installKeys(keys map[security.KeyID][]byte) {
	for id, key := range keys {
		if bytes.Equal(key, m.state.secrets.Key(id)) {
			continue
		}
		m.state.secrets.SetKey(id, key)
		switch id {
		case security.GUEK:
			m.state.Floor = 0
		case security.GBEK:
			m.state.BroadcastFloors = nil
		case security.KEK:
			m.state.KEKFloors = nil
		}
	}
}

// transferKeys installs the wrapped keys. If one is invalid, none is installed.
func (a *association) transferKeys(parameter axdr.Data) error {
	m := a.meter
	kek := a.party.Secrets.KEK
	list, err := setup.ParseKeys(parameter)
	if err != nil {
		return wrongType(err)
	}
	// The keys were wrapped before the key of the APDU around them, so they share the
	// window of protected data.
	party := a.party
	party.ReplayWindow = &m.dataReplays.window
	sender := a.requester()
	party.ReplayWindow.RaiseLowest(sender, kek, m.state.KEKFloors[sender])
	keys := map[security.KeyID][]byte{}
	for _, k := range list {
		id := security.KeyID(k.ID)
		if err := m.suite.CheckKeyID(id); err != nil {
			return wrongType(err)
		}
		if keys[id], err = party.UnwrapKey(sender, k.Data); err != nil {
			return err
		}
	}
	m.saveKEKFloor(sender, party.ReplayWindow.LowestAcceptable(sender, kek))
	m.installKeys(keys)
	return nil
}

// saveKEKFloor raises the lowest counter that the meter accepts in a sender's wrapped keys.
func (m *Meter) saveKEKFloor(sender systitle.Title, floor uint32) {
	if floor <= m.state.KEKFloors[sender] {
		return
	}
	if m.state.KEKFloors == nil {
		m.state.KEKFloors = map[systitle.Title]uint32{}
	}
	m.state.KEKFloors[sender] = floor
}

// An agreementStep processes the client's data for one key. It returns the meter's
// data, and the key if the agreement is now complete.
type agreementStep func(id security.KeyID, data []byte) (answer, key []byte, err error)

// agreeKeys performs step for each key. If it fails for one, no key is installed.
func (a *association) agreeKeys(parameter axdr.Data, step agreementStep) (*axdr.Data, error) {
	list, err := setup.ParseKeys(parameter)
	if err != nil {
		return nil, wrongType(err)
	}
	keys := map[security.KeyID][]byte{}
	for i, k := range list {
		var key []byte
		if list[i].Data, key, err = step(security.KeyID(k.ID), k.Data); err != nil {
			return nil, err
		}
		if key != nil {
			keys[security.KeyID(k.ID)] = key
		}
	}
	a.meter.installKeys(keys)
	return new(setup.KeysData(list...)), nil
}

func (a *association) offer(id security.KeyID, data []byte) (answer, key []byte, err error) {
	agreement, err := a.party.NewAgreement(security.Server, a.client, id)
	if err == nil {
		agreement.Gurux = a.meter.config.Model.Dialect == dlms.DialectGurux
		err = agreement.Receive(data)
	}
	if err == nil {
		answer, err = agreement.Offer()
	}
	if err != nil {
		return nil, nil, err
	}
	if agreement.Confirms() {
		if a.agreements == nil {
			a.agreements = map[security.KeyID]*security.Agreement{}
		}
		a.agreements[id] = agreement
		return answer, nil, nil
	}
	key, err = agreement.Key()
	return answer, key, err
}

func (a *association) confirm(id security.KeyID, data []byte) (answer, key []byte, err error) {
	agreement := a.agreements[id]
	if agreement == nil {
		return nil, nil, errors.New("no agreement awaits confirmation")
	}
	delete(a.agreements, id)
	err = agreement.Confirm(data)
	if err == nil {
		answer, err = agreement.Confirmation()
	}
	if err == nil {
		key, err = agreement.Key()
	}
	return answer, key, err
}
