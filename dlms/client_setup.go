package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// maxStored is the most certificates that a meter may list.
const maxStored = 256

func (c *Client) setupRef(index uint8) apdu.Ref {
	return apdu.Ref{Class: setup.Class, Name: c.config.Model.SecuritySetup, Index: index}
}

// attribute reads an attribute of Security setup and decodes it.
func attribute[T any](ctx context.Context, c *Client, index uint8, decode func(axdr.Data) (T, error)) (value T, err error) {
	data, err := c.call(ctx, apdu.Get, c.setupRef(index), nil, c.usual())
	if err != nil {
		return value, c.explainVersion0(ctx, apdu.Get, index, c.explainSetupRefusal(err))
	}
	value, err = decode(data)
	return value, c.garbage(err)
}

func (c *Client) method(ctx context.Context, index uint8, parameter axdr.Data) (axdr.Data, error) {
	result, err := c.call(ctx, apdu.Action, c.setupRef(index), &parameter, c.usual())
	return result, c.explainVersion0(ctx, apdu.Action, index, c.explainSetupRefusal(err))
}

// explainSetupRefusal names the settings that can make a meter refuse access to
// Security setup. Meters differ in the result that they give for a missing object.
func (c *Client) explainSetupRefusal(err error) error {
	m := &c.config.Model
	result, isResult := errors.AsType[apdu.Result](err)
	switch {
	case !isResult:
		return err
	case result == apdu.ObjectUndefined:
		return hint.With(err, "the meter has no object %v: name its Security setup with --security-setup", m.SecuritySetup)
	}
	return hint.With(err, "check that %v is this client's Security setup (--security-setup), that --client-address %d may use it, and that the meter supports the step in --suite %v",
		m.SecuritySetup, m.ClientAddress, m.Suite)
}

func asTitle(d axdr.Data) (systitle.Title, error) {
	b, err := d.AsOctets()
	if err != nil {
		return systitle.Title{}, err
	}
	return systitle.FromBytes(b)
}

// ReadTitle returns the title in the Security setup object. It is an error if
// the meter associated under another.
func (c *Client) ReadTitle(ctx context.Context) (systitle.Title, error) {
	title, err := attribute(ctx, c, setup.ServerTitle, asTitle)
	switch {
	case err != nil:
	case c.meter == systitle.Title{}:
		err = c.learnTitle(title[:])
	case title != c.meter:
		err = security.Errorf(ErrPolicy, "the meter associated as %v, but its Security setup says %v", c.meter, title)
	}
	return title, err
}

// Policy returns the protection that the meter demands of requests and gives
// to responses.
func (c *Client) Policy(ctx context.Context) (request, response Protection, err error) {
	n, err := attribute(ctx, c, setup.Policy, axdr.Data.AsUint)
	request, response = decodePolicy(n)
	return request, response, err
}

// ActivatePolicy sets the policy, which can only grow stricter.
func (c *Client) ActivatePolicy(ctx context.Context, request, response Protection) error {
	policy, err := c.encodePolicy(ctx, request, response)
	if err != nil {
		return err
	}
	_, err = c.method(ctx, setup.Activate, axdr.Enum(policy))
	return err
}

// Certificates lists what the meter holds.
func (c *Client) Certificates(ctx context.Context) (list []StoredCertificate, err error) {
	infos, err := attribute(ctx, c, setup.Certificates, setup.ParseInfos)
	if err != nil {
		return nil, err
	}
	if len(infos) > maxStored {
		return nil, fmt.Errorf("the meter lists %d certificates, and the limit is %d", len(infos), maxStored)
	}
	for _, info := range infos {
		list = append(list, newStored(info))
	}
	c.listsBareSerials = len(list) > 0 && bytes.Equal(infos[0].Serial, list[0].Serial.Bytes())
	return list, nil
}

// GenerateKeyPair has the meter make a key pair. It takes effect only when its
// certificate is imported.
func (c *Client) GenerateKeyPair(ctx context.Context, t KeyType) error {
	_, err := c.method(ctx, setup.GenerateKeyPair, axdr.Enum(byte(t)))
	return err
}

// CertificateRequest returns the meter's request for its newest key pair.
func (c *Client) CertificateRequest(ctx context.Context, t KeyType) (*csr.Request, error) {
	result, err := c.method(ctx, setup.GenerateCSR, axdr.Enum(byte(t)))
	if err != nil {
		return nil, err
	}
	der, err := result.AsOctets()
	if err != nil {
		return nil, c.garbage(err)
	}
	request, err := csr.Parse(der)
	return request, c.garbage(err)
}
