package simulator

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// currentAssociation names the association that the client is using, whichever
// other name the model gives it.
var currentAssociation = dlms.ObjectName{0, 0, 40, 0, 0, 255}

// The attributes of the class Association LN, version 3.
const (
	objectListAttribute = iota + 2
	partnersAttribute
	contextNameAttribute
	contextInfoAttribute
	mechanismNameAttribute
	secretAttribute
	statusAttribute
	setupReferenceAttribute
	userListAttribute
	currentUserAttribute
)

// associationMethods is the number of methods in that version.
const associationMethods = 6

// An accessMode is a client's right to an attribute or a method (Green Book Table 35).
// The security policy applies in addition to its bits that require protection.
type accessMode byte

const (
	noAccess     accessMode = 0
	readAccess   accessMode = 1
	writeAccess  accessMode = 2
	methodAccess accessMode = 1
)

// An object is an entry of the object list. The same entry decides each request,
// so the rights that a client reads are the rights that it has.
type object struct {
	class               uint16
	version             byte
	name                dlms.ObjectName
	attributes, methods map[byte]accessMode
}

// accessModes gives members 1 to count the same mode.
func accessModes(count byte, mode accessMode) map[byte]accessMode {
	modes := map[byte]accessMode{}
	for i := range count {
		modes[i+1] = mode
	}
	return modes
}

// objects returns the meter's objects with this client's access rights.
func (a *association) objects() []object {
	model := &a.meter.config.Model
	list := []object{a.associationObject(currentAssociation)}
	if model.Association != currentAssociation {
		list = append(list, a.associationObject(model.Association))
	}
	list = append(list, dataObject(deviceName, readAccess))
	if model.CounterObject != (dlms.ObjectName{}) {
		list = append(list, dataObject(model.CounterObject, readAccess))
	}
	labelMode := readAccess | writeAccess
	if a.public {
		labelMode = noAccess
	}
	list = append(list, a.setupObject(), dataObject(label, labelMode), a.dataProtectionObject())
	return a.restrict(append(list, a.pushObjects()...))
}

func dataObject(name dlms.ObjectName, value accessMode) object {
	return object{class: setup.DataClass, name: name, attributes: map[byte]accessMode{setup.LogicalName: readAccess, setup.Value: value}}
}

func (a *association) associationObject(name dlms.ObjectName) object {
	o := object{class: setup.AssociationClass, version: 3, name: name}
	o.methods = accessModes(associationMethods, noAccess)
	o.attributes = accessModes(currentUserAttribute, readAccess)
	o.attributes[secretAttribute] = noAccess
	if a.public && name != currentAssociation {
		o.attributes = accessModes(currentUserAttribute, noAccess)
		o.attributes[setup.LogicalName] = readAccess
	}
	if name != a.meter.config.Model.Association {
		return o
	}
	if a.mechanism.IsHLS() {
		o.methods[setup.ReplyToHLS] = methodAccess
	}
	// A client may change only the secret with which it has authenticated.
	if a.mechanism == security.LLS {
		o.attributes[secretAttribute] = writeAccess
	}
	if a.mechanism.UsesHLSSecret() {
		o.methods[setup.ChangeHLSSecret] = methodAccess
	}
	return o
}

func (a *association) setupObject() object {
	model := &a.meter.config.Model
	read := readAccess
	call := methodAccess
	if a.public {
		read = noAccess
		call = noAccess
	}
	o := object{class: setup.Class, version: 1, name: model.SecuritySetup}
	o.attributes = accessModes(setup.Certificates, read)
	o.attributes[setup.LogicalName] = readAccess
	if !a.public {
		o.attributes[setup.ClientTitle] |= writeAccess
	}
	o.methods = accessModes(setup.Remove, call)
	if a.meter.suite == security.Suite9 {
		o.methods[model.ConfirmationMethod] = call
	}
	return o
}

// checkAccess refuses a request for something that does not exist, or that this
// client may not use.
func (a *association) checkAccess(request apdu.Message) error {
	objects := a.objects()
	i := slices.IndexFunc(objects, func(o object) bool { return o.name == request.Ref.Name })
	if i < 0 {
		return refuse(apdu.ObjectUndefined, "there is no such object")
	}
	o := objects[i]
	if o.class != request.Ref.Class {
		return refuse(apdu.ClassInconsistent, "the object is of class %d", o.class)
	}
	members := o.attributes
	needed := readAccess
	switch request.Service {
	case apdu.Set:
		needed = writeAccess
	case apdu.Action:
		members = o.methods
		needed = methodAccess
	}
	mode, exists := members[request.Ref.Index]
	switch {
	case !exists && request.Service == apdu.Action:
		return refuse(apdu.ObjectUndefined, "there is no such method")
	case !exists:
		return refuse(apdu.ObjectUndefined, "there is no such attribute")
	case mode&needed != 0:
		return a.checkProtection(mode)
	case a.public:
		return refuse(apdu.Denied, "the public client may only read its association, the invocation counter and the device name")
	}
	return refuse(apdu.Denied, "no client has that access")
}

// listElement returns the object's object_list_element.
func (o object) listElement() axdr.Data {
	var attributes, methods []axdr.Data
	for _, index := range slices.Sorted(maps.Keys(o.attributes)) {
		noSelectors := axdr.Data{}
		attributes = append(attributes, axdr.Structure(integer(index), axdr.Enum(byte(o.attributes[index])), noSelectors))
	}
	for _, index := range slices.Sorted(maps.Keys(o.methods)) {
		methods = append(methods, axdr.Structure(integer(index), axdr.Enum(byte(o.methods[index]))))
	}
	rights := axdr.Structure(axdr.Array(attributes...), axdr.Array(methods...))
	return axdr.Structure(longUnsigned(o.class), unsigned(o.version), axdr.Octets(o.name[:]), rights)
}

// associationAttribute reads an attribute of the Association LN object.
func (a *association) associationAttribute(index byte) (*axdr.Data, error) {
	const contextArc, mechanismArc, associated = 1, 2, 2
	model := &a.meter.config.Model
	switch index {
	case objectListAttribute:
		var elements []axdr.Data
		for _, o := range a.objects() {
			elements = append(elements, o.listElement())
		}
		return new(axdr.Array(elements...)), nil
	case partnersAttribute:
		return new(axdr.Structure(integer(byte(a.address)), longUnsigned(model.ServerAddress))), nil
	case contextNameAttribute:
		if a.ciphered {
			return new(objectIdentifier(contextArc, byte(apdu.CipheredContext))), nil
		}
		return new(objectIdentifier(contextArc, byte(apdu.PlainContext))), nil
	case contextInfoAttribute:
		return new(a.contextInfo()), nil
	case mechanismNameAttribute:
		return new(objectIdentifier(mechanismArc, byte(a.mechanism))), nil
	case statusAttribute:
		return new(axdr.Enum(associated)), nil
	case setupReferenceAttribute:
		return new(axdr.Octets(model.SecuritySetup[:])), nil
	case userListAttribute:
		return new(a.userList()), nil
	case currentUserAttribute:
		return new(userEntry(a.userID)), nil
	}
	return nil, refuse(apdu.ObjectUndefined, "there is no such attribute")
}

// contextInfo returns xDLMS_context_info. Its cyphering_info would show the
// dedicated key, so it stays empty.
func (a *association) contextInfo() axdr.Data {
	const conformanceBits = 24
	c := a.negotiated.Conformance
	conformance := axdr.Data{Type: axdr.TypeBits, Bytes: []byte{conformanceBits, byte(c >> 16), byte(c >> 8), byte(c)}}
	maxReceive := longUnsigned(a.meter.config.Model.MaxPDU)
	maxSend := longUnsigned(a.negotiated.MaxPDU)
	return axdr.Structure(conformance, maxReceive, maxSend, unsigned(apdu.Version), integer(0), axdr.Octets(nil))
}

// objectIdentifier returns 2.16.756.5.8.arc.id as a structure.
func objectIdentifier(arc, id byte) axdr.Data {
	return axdr.Structure(unsigned(2), unsigned(16), longUnsigned(756), unsigned(5), unsigned(8), unsigned(arc), unsigned(id))
}

func integer(v byte) axdr.Data  { return axdr.Data{Type: axdr.TypeInt8, Bytes: []byte{v}} }
func unsigned(v byte) axdr.Data { return axdr.Data{Type: axdr.TypeUint8, Bytes: []byte{v}} }

func longUnsigned(v uint16) axdr.Data {
	return axdr.Data{Type: axdr.TypeUint16, Bytes: binary.BigEndian.AppendUint16(nil, v)}
}
