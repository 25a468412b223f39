package dlms

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// accessRights holds the protection that attributes and methods need. Bits 2 to 7 of an
// access mode (Green Book Table 35) are those of a security policy (Table 34).
type accessRights map[accessTarget]security.Policy

type accessTarget struct {
	ref      apdu.Ref
	isMethod bool
}

// table35Version is the first version of Association LN whose access modes are bits.
const table35Version = 3

// accessBits are the bits of an access mode that allow reading, writing or calling.
const accessBits = 0x03

// readAccessRights reads the access rights from the association's object list.
func (c *Client) readAccessRights(ctx context.Context) error {
	entries, err := c.objectListEntries(ctx)
	if errors.Is(err, ErrRefused) {
		err = hint.Suggest(err, hint.DLMSSkipAccessRights)
	}
	if err == nil {
		c.association.rights, err = parseAccessRights(entries)
	}
	if err != nil {
		return fmt.Errorf("read the access rights: %w", err)
	}
	return nil
}

func parseAccessRights(entries []axdr.Data) (accessRights, error) {
	objects, err := parseObjects(entries)
	if err != nil {
		return nil, err
	}
	version := uint8(table35Version)
	for _, o := range objects {
		if o.Class == setup.AssociationClass {
			version = o.Version
		}
		if o.Name == currentAssociation {
			break
		}
	}
	rights := accessRights{}
	for i, o := range objects {
		lists, err := entries[i].Items[3].AsStructure(2)
		if err == nil {
			err = errors.Join(rights.add(o, lists[0], false, version), rights.add(o, lists[1], true, version))
		}
		if err != nil {
			return nil, fmt.Errorf("the rights to %v: %w", o.Name, err)
		}
	}
	return rights, nil
}

// add reads an object's attribute_access or method_access. Each item begins with an
// index and an access mode.
func (r accessRights) add(o Object, list axdr.Data, isMethod bool, version uint8) error {
	items, err := list.AsArray()
	if err != nil {
		return err
	}
	for _, item := range items {
		if len(item.Items) < 2 || len(item.Items[0].Bytes) != 1 || len(item.Items[1].Bytes) != 1 {
			return errors.New("an item does not begin with an index and an access mode")
		}
		required := requiredProtection(item.Items[1].Bytes[0], isMethod, version)
		if required != 0 {
			r[accessTarget{apdu.Ref{Class: o.Class, Name: o.Name, Index: item.Items[0].Bytes[0]}, isMethod}] = required
		}
	}
	return nil
}

// requiredProtection returns what an access mode requires. Before version 3 the mode is a
// number: 4 to 6 for an attribute, and 2 for a method, require an authenticated request.
func requiredProtection(mode byte, isMethod bool, version uint8) security.Policy {
	switch {
	case version >= table35Version:
		return security.Policy(mode &^ accessBits)
	case isMethod && mode == 2, !isMethod && mode >= 4 && mode <= 6:
		return security.NewPolicy(security.Authenticated, 0)
	}
	return 0
}

// withAccessRights adds the protection that the access rights require of a request and
// of its reply. It never removes any.
func (c *Client) withAccessRights(s apdu.Service, ref apdu.Ref, opts requestOptions) requestOptions {
	required := c.association.rights[accessTarget{ref, s == apdu.Action}]
	opts.reply |= Protection(required.Response())
	var given security.Protection
	for _, l := range opts.layers {
		given |= l.Protection
	}
	if !given.Has(required.Request()) {
		opts.layers = c.optionsFor(c.config.Model.requestForm(), Protection(given|required.Request())).layers
	}
	return opts
}
