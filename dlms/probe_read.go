package dlms

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

const (
	// maxProbed is how many associations, Security setups and counters a probe reads, of each.
	maxProbed = 16
	// lastCommonInstance is the highest E in 0.0.43.0.E.255 and 0.0.43.1.E.255 that a
	// known companion profile uses.
	lastCommonInstance = 6
	// maxCounter is the first invocation counter after which no other can be used.
	maxCounter = math.MaxUint32 - 1
)

var logicalDeviceName = ObjectName{0, 0, 42, 0, 0, 255}

func securitySetupName(instance byte) ObjectName { return ObjectName{0, 0, 43, 0, instance, 255} }
func counterName(instance byte) ObjectName       { return ObjectName{0, 0, 43, 1, instance, 255} }

// A probeReader reads what one association allows, and adds it to the result.
// It skips what the meter refuses, and stops at the first other failure.
type probeReader struct {
	*prober
	client *Client
	err    error
}

// get returns null-data for an attribute that cannot be read.
func (r *probeReader) get(ctx context.Context, class uint16, name ObjectName, index uint8) axdr.Data {
	value, _ := r.tryGet(ctx, class, name, index)
	return value
}

func (r *probeReader) tryGet(ctx context.Context, class uint16, name ObjectName, index uint8) (axdr.Data, error) {
	if r.err != nil {
		return axdr.Data{}, r.err
	}
	value, err := r.client.call(ctx, apdu.Get, apdu.Ref{Class: class, Name: name, Index: index}, nil, r.client.defaultOptions())
	if err != nil && !errors.Is(err, ErrRefused) {
		r.err = fmt.Errorf("get %d/%v/%d: %w", class, name, index, err)
	}
	return value, err
}

func (r *probeReader) readDeviceName(ctx context.Context) {
	name, err := r.get(ctx, setup.DataClass, logicalDeviceName, setup.Value).AsOctets()
	if err == nil {
		r.DeviceName = name
	}
}

// listed returns the first maxProbed objects that match.
func (p *prober) listed(match func(Object) bool) []Object {
	var objects []Object
	for _, o := range p.Objects {
		if match(o) && len(objects) < maxProbed {
			objects = append(objects, o)
		}
	}
	return objects
}

// readObjects reads the object list, and the associations and Security setups in it.
func (r *probeReader) readObjects(ctx context.Context) {
	if r.err != nil {
		return
	}
	objects, err := r.client.objectList(ctx)
	switch {
	case err == nil:
		r.Objects = objects
	case r.client.fatalErr != nil:
		r.err = fmt.Errorf("get the object list: %w", err)
	default:
		r.notef("Client %d cannot read the object list: %v.", r.client.config.Model.ClientAddress, err)
	}
	associations := r.listed(func(o Object) bool { return o.Class == setup.AssociationClass })
	for _, o := range associations {
		// The current association repeats one of the others, if there are any.
		if o.Name != currentAssociation || len(associations) == 1 {
			r.readAssociation(ctx, o.Name)
		}
	}
	setups := r.listed(func(o Object) bool { return o.Class == setup.Class })
	for _, o := range setups {
		s := r.readSecuritySetup(ctx, o.Name)
		s.Version = &o.Version
		r.recordSecuritySetup(s)
	}
	if len(setups) == 0 {
		r.readUnlistedSecuritySetup(ctx, r.Model.SecuritySetup)
	}
}

func (r *probeReader) readAssociation(ctx context.Context, name ObjectName) {
	a := ProbedAssociation{Name: name}
	partners, err := r.get(ctx, setup.AssociationClass, name, attrPartners).AsStructure(2)
	if err != nil {
		return
	}
	// The standard's type is a signed byte, but addresses above 127 occur.
	switch address := partners[0].Bytes; len(address) {
	case 1:
		a.ClientAddress = uint16(address[0])
	case 2:
		a.ClientAddress = uint16(address[0])<<8 | uint16(address[1])
	}
	a.Mechanism = mechanismOf(r.get(ctx, setup.AssociationClass, name, attrMechanismName))
	a.SecuritySetup, _ = asObjectName(r.get(ctx, setup.AssociationClass, name, attrSecuritySetup))

	i := slices.IndexFunc(r.Associations, func(b ProbedAssociation) bool { return b.Name == name && b.ClientAddress == a.ClientAddress })
	if i < 0 {
		r.Associations = append(r.Associations, a)
	} else {
		r.Associations[i] = a
	}
}

// mechanismOf reads authentication_mechanism_name, which is either an encoded object
// identifier or a structure of its seven arcs. The last arc is the mechanism.
func mechanismOf(name axdr.Data) *Mechanism {
	const arcs = 7
	if name.Type == axdr.TypeOctets && len(name.Bytes) == arcs {
		return new(Mechanism(name.Bytes[arcs-1]))
	}
	items, err := name.AsStructure(arcs)
	if err != nil || len(items[arcs-1].Bytes) != 1 {
		return nil
	}
	return new(Mechanism(items[arcs-1].Bytes[0]))
}

func (r *probeReader) readSecuritySetup(ctx context.Context, name ObjectName) ProbedSecuritySetup {
	s := ProbedSecuritySetup{Name: name}
	if known := r.securitySetup(name); known != nil {
		s = *known
	}
	policy, err := r.get(ctx, setup.Class, name, setup.Policy).AsEnum()
	if err == nil {
		requests, responses := decodePolicy(uint64(policy))
		s.Requests = &requests
		s.Responses = &responses
	}
	suite, err := r.get(ctx, setup.Class, name, setup.Suite).AsEnum()
	if err == nil && security.Suite(suite).Check() == nil {
		s.Suite = new(Suite(suite))
	}
	title, err := asTitle(r.get(ctx, setup.Class, name, setup.ServerTitle))
	if err == nil {
		s.Title = &title
	}
	return s
}

// readUnlistedSecuritySetup reports whether a Security setup answers under a name
// that no object list has. Only version 1 has the attribute "certificates".
func (r *probeReader) readUnlistedSecuritySetup(ctx context.Context, name ObjectName) bool {
	if r.get(ctx, setup.Class, name, setup.Suite).Type == axdr.TypeNull {
		return false
	}
	s := r.readSecuritySetup(ctx, name)
	_, err := r.tryGet(ctx, setup.Class, name, setup.Certificates)
	switch {
	case err == nil:
		s.Version = new(uint8(1))
	case isUndefined(err):
		s.Version = new(uint8(0))
	}
	r.recordSecuritySetup(s)
	return true
}

// isUndefined reports whether a meter said that it has no such attribute or method.
func isUndefined(err error) bool {
	return errors.Is(err, apdu.ObjectUndefined) || errors.Is(err, apdu.ObjectUnavailable)
}

func (r *probeReader) recordSecuritySetup(s ProbedSecuritySetup) {
	if known := r.securitySetup(s.Name); known != nil {
		*known = s
	} else {
		r.SecuritySetups = append(r.SecuritySetups, s)
	}
}

// readOwnSecuritySetup returns the Security setup that the present association
// refers to, or the zero name. If none is known at all, it tries the common names.
func (r *probeReader) readOwnSecuritySetup(ctx context.Context) ObjectName {
	own, _ := asObjectName(r.get(ctx, setup.AssociationClass, currentAssociation, attrSecuritySetup))
	if own != (ObjectName{}) && (r.securitySetup(own) != nil || r.readUnlistedSecuritySetup(ctx, own)) {
		return own
	}
	if len(r.SecuritySetups) == 0 {
		for instance := range byte(lastCommonInstance + 1) {
			r.readUnlistedSecuritySetup(ctx, securitySetupName(instance))
		}
	}
	return ObjectName{}
}

func (r *probeReader) readCounter(ctx context.Context, name ObjectName) {
	if name == (ObjectName{}) || r.counter(name) != nil {
		return
	}
	value, err := r.get(ctx, setup.DataClass, name, setup.Value).AsUint()
	if err == nil {
		r.Counters = append(r.Counters, ProbedCounter{Name: name, Value: uint32(min(value, math.MaxUint32))})
	}
}

// readListedCounters reads each 0.B.43.1.E.255 in the object list. If that gives
// none, it tries the common names.
func (r *probeReader) readListedCounters(ctx context.Context) {
	isCounter := func(o Object) bool {
		return o.Class == setup.DataClass && o.Name[0] == 0 && o.Name[2] == 43 && o.Name[3] == 1
	}
	for _, o := range r.listed(isCounter) {
		r.readCounter(ctx, o.Name)
	}
	if len(r.Counters) == 0 {
		for instance := range byte(lastCommonInstance + 1) {
			r.readCounter(ctx, counterName(instance))
		}
	}
}

func (p *prober) securitySetup(name ObjectName) *ProbedSecuritySetup {
	i := slices.IndexFunc(p.SecuritySetups, func(s ProbedSecuritySetup) bool { return s.Name == name })
	if i < 0 {
		return nil
	}
	return &p.SecuritySetups[i]
}

func (p *prober) counter(name ObjectName) *ProbedCounter {
	i := slices.IndexFunc(p.Counters, func(c ProbedCounter) bool { return c.Name == name })
	if i < 0 {
		return nil
	}
	return &p.Counters[i]
}
