package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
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

// ErrNotStored means that a meter took a certificate but does not give the same
// one back, or still lists one that it was to remove.
var ErrNotStored = errors.New("the meter did not do as it said")

func (c *Client) setupRef(index uint8) apdu.Ref {
	return apdu.Ref{Class: setup.Class, Name: c.config.Model.SecuritySetup, Index: index}
}

// attribute reads an attribute of Security setup and decodes it.
func attribute[T any](ctx context.Context, c *Client, index uint8, decode func(axdr.Data) (T, error)) (value T, err error) {
	data, err := c.call(ctx, apdu.Get, c.setupRef(index), nil, c.usual())
	if errors.Is(err, apdu.ObjectUndefined) {
		err = hint.With(err, "the meter has no object %v: name its Security setup with --security-setup", c.config.Model.SecuritySetup)
	}
	if err != nil {
		return value, err
	}
	value, err = decode(data)
	return value, c.garbage(err)
}

func (c *Client) method(ctx context.Context, index uint8, parameter axdr.Data) (axdr.Data, error) {
	return c.call(ctx, apdu.Action, c.setupRef(index), &parameter, c.usual())
}

// parsedResult calls a method that returns a DER object.
func parsedResult[T any](ctx context.Context, c *Client, index uint8, parameter axdr.Data, parse func([]byte) (T, error)) (value T, err error) {
	result, err := c.method(ctx, index, parameter)
	if err != nil {
		return value, err
	}
	b, err := result.AsOctets()
	if err == nil {
		value, err = parse(b)
	}
	return value, c.garbage(err)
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
	return Protection(security.Policy(n).Request()), Protection(security.Policy(n).Response()), err
}

// ActivatePolicy sets the policy, which can only grow stricter.
func (c *Client) ActivatePolicy(ctx context.Context, request, response Protection) error {
	_, err := c.method(ctx, setup.Activate, axdr.Enum(byte(security.NewPolicy(security.Protection(request), security.Protection(response)))))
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
	return parsedResult(ctx, c, setup.GenerateRequest, axdr.Enum(byte(t)), csr.Parse)
}

// ExportCertificate returns a certificate from the meter, unvalidated.
func (c *Client) ExportCertificate(ctx context.Context, id CertificateID) (*cert.Certificate, error) {
	return parsedResult(ctx, c, setup.Export, id.id.Data(), cert.Parse)
}

// RemoveCertificate removes a listed certificate, and checks that it is gone.
// Removing one of the meter's own destroys its private key.
func (c *Client) RemoveCertificate(ctx context.Context, s StoredCertificate) error {
	if _, err := c.method(ctx, setup.Remove, s.ID().id.Data()); err != nil {
		return err
	}
	list, err := c.Certificates(ctx)
	if slices.ContainsFunc(list, func(left StoredCertificate) bool { return left.Serial == s.Serial && left.Issuer == s.Issuer }) {
		return fmt.Errorf("%w: it still lists %v", ErrNotStored, s.Serial)
	}
	return err
}

// ImportCertificate gives the meter a certificate, then exports it and compares.
// The comparison decides: meters have been seen to report an error for what
// they stored, and success for what they did not.
func (c *Client) ImportCertificate(ctx context.Context, certificate *cert.Certificate) error {
	_, refusal := c.method(ctx, setup.Import, axdr.Octets(certificate.Raw()))
	if _, isResult := errors.AsType[apdu.Result](refusal); refusal != nil && !isResult {
		return refusal
	}
	if title, _ := certificate.Title(); refusal == nil && title == c.meter && KeyTypeOf(certificate) == SigningKey {
		// From here on the meter signs with the new key.
		c.party.Ring.Certified = append(c.party.Ring.Certified, security.NewRing(nil, []*cert.Certificate{certificate}).Certified...)
	}
	back, err := c.readBack(ctx, certificate)
	switch {
	case err == nil && bytes.Equal(back.Raw(), certificate.Raw()):
		return nil
	case refusal != nil:
		return hint.With(refusal, "the certificate must be valid by the meter's clock, and the meter must hold its issuer, %v; it takes its own only for a key that it made", certificate.Issuer())
	case err == nil:
		return hint.With(fmt.Errorf("%w: it was sent certificate %v, and gives back other bytes with serial %v", ErrNotStored, certificate.Serial(), back.Serial()),
			"its firmware or memory is at fault: take this meter off the line")
	case errors.Is(err, ErrRefused):
		return fmt.Errorf("%w: it took certificate %v, but does not export it: %w", ErrNotStored, certificate.Serial(), err)
	}
	return fmt.Errorf("export it to compare: %w", err)
}

// readBack exports what the meter holds in a certificate's place. It tries each
// way of naming it, since meters differ in which they understand.
func (c *Client) readBack(ctx context.Context, certificate *cert.Certificate) (*cert.Certificate, error) {
	if title, err := certificate.Title(); err == nil && !certificate.IsCA() {
		entity := ClientEntity
		if title == c.meter {
			entity = MeterEntity
		}
		if back, err := c.ExportCertificate(ctx, ByEntity(entity, KeyTypeOf(certificate), title)); !errors.Is(err, ErrRefused) {
			return back, err
		}
	}
	list, err := c.Certificates(ctx)
	if err != nil {
		return nil, err
	}
	issuer := certificate.Issuer().Raw()
	ids := []setup.ID{{Serial: setup.SerialElement(certificate.Serial()), Issuer: issuer}}
	if i := slices.IndexFunc(list, func(s StoredCertificate) bool { return s.Is(certificate) }); i >= 0 {
		ids = []setup.ID{list[i].ID().id, {Serial: list[i].info.Serial, Issuer: issuer}}
	}
	var back *cert.Certificate
	for _, id := range ids {
		if back, err = c.ExportCertificate(ctx, CertificateID{id}); !errors.Is(err, ErrRefused) {
			break
		}
	}
	return back, err
}
