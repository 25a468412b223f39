package simulator

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// required returns the protection that a mode requires. Its bits 2 to 7 (Green Book
// Table 35) are those of a security policy (Table 34).
func (mode accessMode) required() security.Policy {
	return security.Policy(mode &^ (readAccess | writeAccess))
}

// restrictedTo keeps the access that both modes allow, and requires the protection of limit.
func (mode accessMode) restrictedTo(limit accessMode) accessMode {
	return mode&limit | accessMode(limit.required())
}

// restrict applies the configured access modes to the management client's objects.
func (a *association) restrict(objects []object) []object {
	if a.public {
		return objects
	}
	for _, o := range objects {
		o.restrict(o.attributes, a.meter.config.AttributeAccess)
		o.restrict(o.methods, a.meter.config.MethodAccess)
	}
	return objects
}

func (o object) restrict(modes map[byte]accessMode, limits map[dlms.Member]uint8) {
	for index, mode := range modes {
		limit, isLimited := limits[dlms.Member{Class: o.class, Object: o.name, Index: index}]
		if isLimited {
			modes[index] = mode.restrictedTo(accessMode(limit))
		}
	}
}

// checkAccessModes refuses an access mode for something that the meter does not have.
func (m *Meter) checkAccessModes() error {
	objects := m.newAssociation(m.config.Model.ClientAddress).objects()
	check := func(kind string, limits map[dlms.Member]uint8, modes func(object) map[byte]accessMode) error {
		for member := range limits {
			exists := slices.ContainsFunc(objects, func(o object) bool {
				_, hasIndex := modes(o)[member.Index]
				return hasIndex && o.class == member.Class && o.name == member.Object
			})
			if !exists {
				return fmt.Errorf("an access mode is given for the %s %v, which the meter does not have", kind, member)
			}
		}
		return nil
	}
	return errors.Join(
		check("attribute", m.config.AttributeAccess, func(o object) map[byte]accessMode { return o.attributes }),
		check("method", m.config.MethodAccess, func(o object) map[byte]accessMode { return o.methods }))
}

// transferProtection is the protection of the present request and its reply, over all
// their blocks.
type transferProtection struct {
	request, reply security.Protection
	required       security.Protection // of each block of the reply
}

// note records one block, or a whole request. A request has only the protection that
// all of its blocks have.
func (t *transferProtection) note(message apdu.Message, given security.Protection, reply []protect.Layer) {
	if message.Form == apdu.Normal || message.Form == apdu.FirstBlock {
		t.request = given
	}
	t.request &= given
	t.reply = 0
	for _, l := range reply {
		t.reply |= l.Protection
	}
}

// requiredOfReply returns the protection that the access rights add to the reply to a
// message. What the meter cannot apply is left out, and checkProtection then denies access.
func (a *association) requiredOfReply(message apdu.Message) security.Protection {
	if message.Form != apdu.Normal && message.Form != apdu.FirstBlock {
		return a.transfer.required
	}
	limits := a.meter.config.AttributeAccess
	if message.Service == apdu.Action {
		limits = a.meter.config.MethodAccess
	}
	mode := accessMode(limits[dlms.Member{Class: message.Ref.Class, Object: message.Ref.Name, Index: message.Ref.Index}])
	a.transfer.required = mode.required().Response()
	if !a.ciphered {
		a.transfer.required = 0
	}
	if a.meter.state.active[dlms.SigningKey] == nil {
		a.transfer.required &^= security.Signed
	}
	return a.transfer.required
}

// checkProtection denies access unless the request and its reply have the protection that
// the mode requires. It applies to what a Data protection object reaches too.
func (a *association) checkProtection(mode accessMode) error {
	required := mode.required()
	switch {
	case !a.transfer.request.Has(required.Request()):
		return refuse(apdu.Denied, "the request's protection is %v, but the access rights demand %v", a.transfer.request, required.Request())
	case !a.transfer.reply.Has(required.Response()):
		return refuse(apdu.Denied, "the reply's protection would be %v, but the access rights demand %v", a.transfer.reply, required.Response())
	}
	// The reply's later blocks must have it too.
	a.transfer.required |= required.Response()
	return nil
}
