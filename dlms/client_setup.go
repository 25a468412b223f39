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

// maxListedCertificates is the most certificates that a meter may list.
const maxListedCertificates = 256

func (c *Client) setupRef(index uint8) apdu.Ref {
	return apdu.Ref{Class: setup.Class, Name: c.config.Model.SecuritySetup, Index: index}
}

// readSetupAttribute reads an attribute of Security setup and decodes it.
func readSetupAttribute[T any](ctx context.Context, c *Client, index uint8, decode func(axdr.Data) (T, error)) (value T, err error) {
	data, err := c.call(ctx, apdu.Get, c.setupRef(index), nil, c.defaultOptions())
	if err != nil {
		return value, c.explainVersion0(ctx, apdu.Get, index, c.explainSetupRefusal(err))
	}
	value, err = decode(data)
	return value, c.protocolError(err)
}

// callSetupMethod invokes a method of Security setup.
func (c *Client) callSetupMethod(ctx context.Context, index uint8, parameter axdr.Data) (axdr.Data, error) {
	result, err := c.call(ctx, apdu.Action, c.setupRef(index), &parameter, c.defaultOptions())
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
		return hint.Suggest(err, hint.DLMSSetSecuritySetup, m.SecuritySetup)
	}
	return hint.Suggest(err, hint.DLMSCheckSecuritySetup,
		m.SecuritySetup, m.ClientAddress, m.Suite)
}

func asTitle(d axdr.Data) (systitle.Title, error) {
	b, err := d.AsOctets()
	if err != nil {
		return systitle.Title{}, err
	}
	return systitle.FromBytes(b)
}

// ReadTitle returns the system title in the Security setup object. It is an error
// if the meter's AARE had a different one.
func (c *Client) ReadTitle(ctx context.Context) (systitle.Title, error) {
	title, err := readSetupAttribute(ctx, c, setup.ServerTitle, asTitle)
	switch {
	case err != nil:
	case c.meterTitle == systitle.Title{}:
		err = c.learnTitle(title[:])
	case title != c.meterTitle:
		err = security.Errorf(ErrPolicy, "the meter associated as %v, but its Security setup says %v", c.meterTitle, title)
	}
	return title, err
}

// Policy returns the security policy: the protection that the meter requires of
// requests, and the protection that it applies to responses.
func (c *Client) Policy(ctx context.Context) (request, response Protection, err error) {
	n, err := readSetupAttribute(ctx, c, setup.Policy, axdr.Data.AsUint)
	request, response = decodePolicy(n)
	return request, response, err
}

// ActivatePolicy calls security_activate. The security policy can only be strengthened.
func (c *Client) ActivatePolicy(ctx context.Context, request, response Protection) error {
	policy, err := c.encodePolicy(ctx, request, response)
	if err != nil {
		return err
	}
	_, err = c.callSetupMethod(ctx, setup.Activate, axdr.Enum(policy))
	return err
}

// Certificates lists the certificates that the meter holds.
func (c *Client) Certificates(ctx context.Context) (list []StoredCertificate, err error) {
	infos, err := readSetupAttribute(ctx, c, setup.Certificates, setup.ParseInfos)
	if err != nil {
		return nil, err
	}
	if len(infos) > maxListedCertificates {
		return nil, fmt.Errorf("the meter lists %d certificates, and the limit is %d", len(infos), maxListedCertificates)
	}
	for _, info := range infos {
		list = append(list, newStoredCertificate(info))
	}
	c.listsBareSerials = len(list) > 0 && bytes.Equal(infos[0].Serial, list[0].Serial.Bytes())
	return list, nil
}

// GenerateKeyPair asks the meter to generate a key pair. The meter uses it only
// after its certificate is imported.
func (c *Client) GenerateKeyPair(ctx context.Context, t KeyType) error {
	_, err := c.callSetupMethod(ctx, setup.GenerateKeyPair, axdr.Enum(byte(t)))
	return err
}

// CertificateRequest returns the meter's CSR for its newest key pair.
func (c *Client) CertificateRequest(ctx context.Context, t KeyType) (*csr.Request, error) {
	result, err := c.callSetupMethod(ctx, setup.GenerateCSR, axdr.Enum(byte(t)))
	if err != nil {
		return nil, err
	}
	der, err := result.AsOctets()
	if err != nil {
		return nil, c.protocolError(err)
	}
	request, err := csr.Parse(der)
	return request, c.protocolError(err)
}
