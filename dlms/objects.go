package dlms

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// currentAssociation stands for the association in which it is used.
var currentAssociation = ObjectName{0, 0, 40, 0, 0, 255}

// The attributes of Association LN (class 15).
const (
	attrObjectList    = 2
	attrPartners      = 3
	attrMechanismName = 6
	attrSecret        = 7
	attrSecuritySetup = 9
)

// An Object is an entry of a meter's object list.
type Object struct {
	Class   uint16
	Version uint8
	Name    ObjectName
}

// objectList reads the objects that the present association can see.
func (c *Client) objectList(ctx context.Context) ([]Object, error) {
	entries, err := c.objectListEntries(ctx)
	if err != nil {
		return nil, err
	}
	return parseObjects(entries)
}

func (c *Client) objectListEntries(ctx context.Context) ([]axdr.Data, error) {
	ref := apdu.Ref{Class: setup.AssociationClass, Name: currentAssociation, Index: attrObjectList}
	list, err := c.call(ctx, apdu.Get, ref, nil, c.defaultOptions())
	if err != nil {
		return nil, err
	}
	return list.AsArray()
}

func parseObjects(entries []axdr.Data) (objects []Object, err error) {
	objects = make([]Object, len(entries))
	for i, entry := range entries {
		objects[i], err = parseObject(entry)
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
	}
	return objects, nil
}

// parseObject reads {class_id, version, logical_name, access_rights}.
func parseObject(entry axdr.Data) (Object, error) {
	fields, err := entry.AsStructure(4)
	if err != nil {
		return Object{}, err
	}
	class, classErr := fields[0].AsUint()
	version, versionErr := fields[1].AsUint()
	name, ok := asObjectName(fields[2])
	if classErr != nil || versionErr != nil || !ok || class > math.MaxUint16 || version > math.MaxUint8 {
		return Object{}, errors.New("it does not begin with a class, a version and a logical name")
	}
	return Object{Class: uint16(class), Version: uint8(version), Name: name}, nil
}

func asObjectName(d axdr.Data) (ObjectName, bool) {
	b, err := d.AsOctets()
	if err != nil || len(b) != len(ObjectName{}) {
		return ObjectName{}, false
	}
	return ObjectName(b), true
}

// decodePolicy reads security_policy of either version of Security setup. Version
// 0 has the values 1 to 3 for both directions; version 1 leaves those bits unused.
func decodePolicy(n uint64) (request, response Protection) {
	if n <= uint64(Authenticated|Encrypted) {
		return Protection(n), Protection(n)
	}
	policy := security.Policy(n)
	return Protection(policy.Request()), Protection(policy.Response())
}
