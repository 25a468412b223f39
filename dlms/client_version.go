package dlms

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// ErrSetupVersion0 matches the refusal of what version 0 of Security setup lacks:
// certificates, key agreement and signatures. Such an error also matches [ErrRefused].
var ErrSetupVersion0 = errors.New("the meter's Security setup has version 0")

// A version0Error names what the meter's Security setup lacks.
type version0Error struct {
	object  ObjectName
	missing string
}

func (e version0Error) Error() string {
	return fmt.Sprintf("the meter's Security setup (%v) has version 0, which has no %s", e.object, e.missing)
}

func (version0Error) Is(target error) bool { return target == ErrRefused || target == ErrSetupVersion0 }

// Hint replaces the advice on settings, none of which can help.
func (version0Error) Hint() string {
	return "such a meter has only symmetric keys, which can be replaced by key transfer"
}

// mayBeVersion0 reports whether Security setup could have version 0. That version
// has only suite 0, so ciphering in any other suite rules it out.
func (c *Client) mayBeVersion0() bool {
	return c.config.Model.Suite == Suite0 || !c.config.Model.ciphers()
}

// isVersion0 reports whether the meter's Security setup is known to have version 0.
// The object list can be long, so it is read only if attribute 6 cannot be.
func (c *Client) isVersion0(ctx context.Context) bool {
	_, refusal := c.call(ctx, apdu.Get, c.setupRef(setup.Certificates), nil, c.defaultOptions())
	if !errors.Is(refusal, ErrRefused) {
		return false
	}
	objects, _ := c.objectList(ctx)
	for _, o := range objects {
		if o.Class == setup.Class && o.Name == c.config.Model.SecuritySetup {
			return o.Version == 0
		}
	}
	if !isUndefined(refusal) {
		return false
	}
	// Without a list, version 0 is an object that exists but lacks attribute 6.
	_, err := c.call(ctx, apdu.Get, c.setupRef(setup.Suite), nil, c.defaultOptions())
	return err == nil
}

// explainVersion0 replaces the refusal of an attribute or a method of Security setup
// if its cause is version 0. It returns any other error unchanged.
func (c *Client) explainVersion0(ctx context.Context, service apdu.Service, index uint8, refusal error) error {
	if !errors.Is(refusal, ErrRefused) {
		return refusal
	}
	missing := "certificates"
	switch {
	case service == apdu.Get && index == setup.Certificates:
	case service == apdu.Get, index <= setup.KeyTransfer, !c.mayBeVersion0():
		return refusal
	case index == setup.KeyAgreement:
		missing = "key agreement"
	}
	if !c.isVersion0(ctx) {
		return refusal
	}
	return version0Error{c.config.Model.SecuritySetup, missing}
}

// encodePolicy returns the parameter of security_activate for the meter's version.
func (c *Client) encodePolicy(ctx context.Context, request, response Protection) (byte, error) {
	if !c.mayBeVersion0() || !c.isVersion0(ctx) {
		return byte(security.NewPolicy(security.Protection(request), security.Protection(response))), nil
	}
	if request != response || request.Has(Signed) {
		return 0, version0Error{c.config.Model.SecuritySetup, "signatures, and one policy for both requests and responses"}
	}
	return byte(request), nil
}
