package simulator

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// The meter's Data objects, apart from the invocation counter.
var (
	deviceName = dlms.ObjectName{0, 0, 42, 0, 0, 255} // the logical device name
	label      = dlms.ObjectName{0, 0, 96, 1, 1, 255} // a device ID, which SET can change
)

const maxLabel = 2048

// A refusal is the reason why a request fails, with the result code for the reply. Any
// other error is reported as other-reason.
type refusal struct {
	result apdu.Result
	error
}

func refuse(r apdu.Result, format string, args ...any) error {
	return refusal{r, fmt.Errorf(format, args...)}
}

// wrongType refuses a parameter that does not decode.
func wrongType(err error) error { return refusal{apdu.TypeUnmatched, err} }

// perform carries out a whole request.
func (a *association) perform(request apdu.Message) ([]byte, apdu.Result) {
	value, err := a.dispatch(request)
	if err != nil {
		request.Form = apdu.Normal
		a.meter.logf("refused %s: %v", request.Describe(), err)
		r, _ := errors.AsType[refusal](err)
		return nil, cmp.Or(r.result, apdu.OtherReason)
	}
	if value == nil {
		return nil, apdu.Success
	}
	return value.Encode(), apdu.Success
}

func (a *association) dispatch(request apdu.Message) (_ *axdr.Data, err error) {
	model := &a.meter.config.Model
	name := dlms.ObjectName(request.Ref.Name)
	index := request.Ref.Index
	var parameter axdr.Data
	if request.Data != nil {
		if parameter, err = axdr.ParseData(request.Data); err != nil {
			return nil, wrongType(err)
		}
	}
	if a.hls != nil {
		if request.Service != apdu.Action || request.Ref != (apdu.Ref{Class: setup.AssociationClass, Name: model.Association, Index: setup.ReplyToHLS}) {
			return nil, refuse(apdu.Denied, "the client has not answered the challenge")
		}
		return a.replyToHLS(parameter)
	}
	if err := a.checkAccess(request); err != nil {
		return nil, err
	}
	class := request.Ref.Class
	switch {
	case request.Service == apdu.Get && index == setup.LogicalName:
		return new(axdr.Octets(name[:])), nil
	case class == dataprotection.Class:
		return a.dataProtection(request, parameter)
	case request.Service == apdu.Get && class == setup.AssociationClass:
		return a.associationAttribute(index)
	case request.Service == apdu.Get && class == setup.Class:
		return a.setupAttribute(index)
	case request.Service == apdu.Get && class == setup.DataClass && index == setup.Value:
		return new(a.meter.value(name)), nil
	case request.Service == apdu.Action && class == setup.Class:
		return a.setupMethod(index, parameter)
	case request.Service == apdu.Set && class == setup.AssociationClass:
		return nil, a.changePassword(parameter)
	case request.Service == apdu.Action && class == setup.AssociationClass && index == setup.ChangeHLSSecret:
		return nil, a.changeHLSSecret(parameter)
	case request.Service == apdu.Set && class == setup.Class:
		return nil, a.meter.setClientTitle(parameter)
	case class == pushClass:
		return nil, a.queuePush()
	case request.Service == apdu.Set && name == label && index == setup.Value:
		return nil, a.meter.setLabel(parameter)
	}
	// Only reply_to_HLS_authentication is left.
	return nil, refuse(apdu.Denied, "the client has already answered the challenge")
}

// logicalDeviceName returns the manufacturer's three octets, with which the
// system title also begins, and the rest of the title as 13 decimal digits.
func logicalDeviceName(title systitle.Title) []byte {
	const serialMask = 1<<40 - 1
	serial := binary.BigEndian.Uint64(title[:]) & serialMask
	return fmt.Appendf(nil, "%s%013d", title[:3], serial)
}

func (m *Meter) value(name dlms.ObjectName) axdr.Data {
	switch name {
	case deviceName:
		return axdr.Octets(logicalDeviceName(m.config.Title))
	case label:
		return axdr.Octets(m.state.Label)
	}
	return axdr.Uint32(max(m.state.Floor, 1) - 1)
}

func (m *Meter) setLabel(value axdr.Data) error {
	b, err := value.AsOctets()
	if err != nil || len(b) > maxLabel {
		return refuse(apdu.TypeUnmatched, "it takes a string of up to %d bytes", maxLabel)
	}
	m.state.Label = b
	return nil
}

func (a *association) setupAttribute(index byte) (*axdr.Data, error) {
	m := a.meter
	switch index {
	case setup.Policy:
		return new(axdr.Enum(byte(m.state.Policy))), nil
	case setup.Suite:
		return new(axdr.Enum(byte(m.suite))), nil
	case setup.ClientTitle:
		return new(axdr.Octets(a.client[:])), nil
	case setup.ServerTitle:
		return new(axdr.Octets(m.config.Title[:])), nil
	case setup.Certificates:
		return new(m.listCertificates()), nil
	}
	return nil, refuse(apdu.ObjectUndefined, "there is no such attribute")
}

func (a *association) setupMethod(index byte, parameter axdr.Data) (*axdr.Data, error) {
	m := a.meter
	switch index {
	case setup.Activate:
		return nil, m.activate(parameter)
	case setup.KeyTransfer:
		return nil, a.transferKeys(parameter)
	}
	if _, err := m.suite.Curve(); err != nil {
		return nil, refuse(apdu.ObjectUnavailable, "%w", err)
	}
	switch index {
	case setup.KeyAgreement:
		return a.agreeKeys(parameter, a.offer)
	case setup.GenerateKeyPair:
		return nil, m.generateKeyPair(parameter)
	case setup.GenerateCSR:
		return m.generateCSR(parameter)
	case setup.Import:
		return nil, m.importCertificate(parameter)
	case setup.Export:
		return m.exportCertificate(parameter)
	case setup.Remove:
		return nil, m.removeCertificate(parameter)
	case m.config.Model.ConfirmationMethod:
		return a.agreeKeys(parameter, a.confirm)
	}
	return nil, refuse(apdu.ObjectUndefined, "there is no such method")
}

func (m *Meter) activate(parameter axdr.Data) error {
	n, err := parameter.AsEnum()
	if err != nil {
		return wrongType(err)
	}
	policy := security.Policy(n)
	if err := m.state.Policy.CheckChange(policy); err != nil {
		return refuse(apdu.Denied, "%w", err)
	}
	if (policy.Request() | policy.Response()).Has(security.Signed) && m.state.active[dlms.SigningKey] == nil {
		return refuse(apdu.Denied, "signatures cannot be required before the meter has a signing key")
	}
	m.state.Policy = policy
	return nil
}
