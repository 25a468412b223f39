package simulator

import (
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// dataReplays rejects protected data that the meter has seen before. The data has a
// lower counter than the APDU around it, so it cannot share the window for APDUs.
type dataReplays struct {
	window security.ReplayWindow
	// Under the guek that the meter had at its start, counters below floor may have
	// been used before that start.
	guek  []byte
	floor uint32
}

func (a *association) dataProtectionObject() object {
	o := object{class: dataprotection.Class, name: dataprotection.DefaultName}
	o.attributes = accessModes(dataprotection.RequiredProtection, noAccess)
	o.methods = accessModes(byte(dataprotection.Invoke), noAccess)
	if !a.public {
		o.attributes = accessModes(dataprotection.RequiredProtection, readAccess)
		o.attributes[dataprotection.Buffer] = noAccess
		o.attributes[dataprotection.RequiredProtection] |= writeAccess
		o.methods = accessModes(byte(dataprotection.Invoke), methodAccess)
	}
	o.attributes[setup.LogicalName] = readAccess
	return o
}

// dataProtection serves a request to the Data protection object that passed checkAccess.
func (a *association) dataProtection(request apdu.Message, parameter axdr.Data) (*axdr.Data, error) {
	switch {
	case request.Service == apdu.Action:
		return a.dataProtectionMethod(dataprotection.Kind(request.Ref.Index), parameter)
	case request.Service == apdu.Set:
		return nil, a.meter.setRequiredProtection(parameter)
	case request.Ref.Index == dataprotection.RequiredProtection:
		return new(axdr.Enum(byte(a.meter.state.RequiredProtection))), nil
	}
	return new(axdr.Array()), nil // protection_buffer has no objects and no parameters
}

func (m *Meter) setRequiredProtection(value axdr.Data) error {
	n, err := value.AsEnum()
	if err != nil {
		return wrongType(err)
	}
	if err := m.state.RequiredProtection.CheckChange(security.Policy(n)); err != nil {
		return refuse(apdu.Denied, "%w", err)
	}
	m.state.RequiredProtection = security.Policy(n)
	return nil
}

func (a *association) dataProtectionMethod(kind dataprotection.Kind, parameter axdr.Data) (*axdr.Data, error) {
	request, err := dataprotection.Parse(kind, parameter)
	if err != nil {
		return nil, wrongType(err)
	}
	if err := a.meter.checkDataLayers(request); err != nil {
		return nil, err
	}
	for _, o := range request.Objects {
		if o.Class == dataprotection.Class && kind == dataprotection.Invoke {
			return nil, refuse(apdu.Denied, "a Data protection object cannot invoke its own methods")
		}
		if o.Restricted || o.DataIndex != 0 && kind == dataprotection.Set {
			return nil, refuse(apdu.TypeUnmatched, "no attribute has a restriction, and none is written in part")
		}
	}
	switch kind {
	case dataprotection.Get:
		return a.getProtected(request)
	case dataprotection.Set:
		return nil, a.setProtected(request)
	}
	return a.invokeProtected(request)
}

// checkDataLayers refuses parameters that are not from one party to this meter, or
// that give less than required_protection. A result has the same layers as its request.
func (m *Meter) checkDataLayers(request dataprotection.Message) error {
	for _, l := range request.Data.Layers {
		switch {
		case l.Recipient != m.config.Title:
			return refuse(apdu.Denied, "the protection parameters are addressed to %v", l.Recipient)
		case l.Originator != dataParty(request) || l.Originator == m.config.Title:
			return refuse(apdu.Denied, "the protection parameters must all come from one other party")
		case l.Key == protect.Broadcast:
			return refuse(apdu.Denied, "the protection parameters name the broadcast key")
		}
	}
	var required security.Protection
	if request.Kind != dataprotection.Get {
		required |= m.state.RequiredProtection.Request()
	}
	if request.Kind != dataprotection.Set {
		required |= m.state.RequiredProtection.Response()
	}
	if got := request.Data.Protection(); !got.Has(required) {
		return refuse(apdu.Denied, "the data's protection is %v, but required_protection demands %v", got, required)
	}
	return nil
}

// dataParty returns who protects the data of a request: the client or a third party.
func dataParty(request dataprotection.Message) systitle.Title {
	return request.Data.Layers[0].Originator
}

func (a *association) getProtected(request dataprotection.Message) (*axdr.Data, error) {
	values := axdr.Structure()
	size := 0
	for _, o := range request.Objects {
		value, err := a.dispatch(apdu.Message{Service: apdu.Get, Ref: o.Ref})
		if err != nil {
			return nil, err
		}
		if int(o.DataIndex) > len(value.Items) {
			return nil, refuse(apdu.TypeUnmatched, "the attribute has no member %d", o.DataIndex)
		}
		if o.DataIndex > 0 {
			value = &value.Items[o.DataIndex-1]
		}
		size += len(value.Encode())
		if size > apdu.MaxTransfer {
			return nil, apdu.ErrTransferTooLong
		}
		values.Items = append(values.Items, *value)
	}
	return a.protectResult(request, values)
}

// setProtected writes all the attributes or none.
func (a *association) setProtected(request dataprotection.Message) error {
	data, err := a.openData(request)
	if err != nil {
		return err
	}
	values, err := data.AsStructure(len(request.Objects))
	if err != nil {
		return wrongType(err)
	}
	before := a.meter.state
	for i, o := range request.Objects {
		if _, err := a.dispatch(apdu.Message{Service: apdu.Set, Ref: o.Ref, Data: values[i].Encode()}); err != nil {
			a.meter.state = before
			return err
		}
	}
	return nil
}

func (a *association) invokeProtected(request dataprotection.Message) (*axdr.Data, error) {
	parameter, err := a.openData(request)
	if err != nil {
		return nil, err
	}
	// This comes first so that the method does not run if its result cannot be protected.
	noResult, err := a.protectResult(request, axdr.Data{})
	if err != nil {
		return nil, err
	}
	result, err := a.dispatch(apdu.Message{Service: apdu.Action, Ref: request.Objects[0].Ref, Data: parameter.Encode()})
	switch {
	case err != nil:
		return nil, err
	case result == nil:
		return noResult, nil
	}
	return a.protectResult(request, *result)
}

// openData removes the protection of a request's data, and advances its counters.
func (a *association) openData(request dataprotection.Message) (axdr.Data, error) {
	m := a.meter
	sender := dataParty(request)
	party := a.party
	window := &m.dataReplays.window
	party.ReplayWindow = window
	window.RaiseLowest(sender, m.dataReplays.guek, m.dataReplays.floor)
	window.RaiseLowest(sender, party.Secrets.KEK, m.state.KEKFloors[sender])
	opened, err := protect.OpenData(&party, protect.Expect{Peer: sender, Dialect: protect.Dialect(m.config.Model.Dialect)}, request.Data)
	if err != nil {
		return axdr.Data{}, refuse(apdu.Denied, "the protected data: %w", err)
	}
	m.state.Floor = max(m.state.Floor, window.LowestAcceptable(sender, party.Secrets.GUEK))
	m.saveKEKFloor(sender, window.LowestAcceptable(sender, party.Secrets.KEK))
	return opened.Value, nil
}

func (a *association) protectResult(request dataprotection.Message, value axdr.Data) (*axdr.Data, error) {
	data, err := protect.ApplyData(&a.party, protect.Dialect(a.meter.config.Model.Dialect), value, request.Data.ReplyLayers(a.party.Suite)...)
	if err != nil {
		return nil, refuse(apdu.OtherReason, "the result cannot be protected: %w", err)
	}
	return new(dataprotection.Message{Kind: dataprotection.Result, Data: data}.Encode()), nil
}
