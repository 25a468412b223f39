package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// ErrNotStored means that a meter accepted a certificate but does not export the
// same one, or did not remove exactly the certificate that it was asked to.
var ErrNotStored = errors.New("the meter's certificates are not as expected")

// errEmptyExport is how GuruxDLMS.c answers an identification that it does not
// implement: with success and no data.
var errEmptyExport = fmt.Errorf("%w the export: it reported success but sent no certificate", ErrRefused)

// ExportCertificate returns a certificate from the meter, unvalidated.
//
// A listed certificate is requested by serial and issuer, and by entity only if
// that fails. The result may still be another certificate than the listed one:
// check it with [StoredCertificate.Is].
func (c *Client) ExportCertificate(ctx context.Context, id CertificateID) (*cert.Certificate, error) {
	if id.listed == nil {
		return c.export(ctx, id.id)
	}
	return c.exportFirst(ctx, id.listed.identifications(), id.listed.Is)
}

func (c *Client) export(ctx context.Context, id setup.ID) (*cert.Certificate, error) {
	result, err := c.callSetupMethod(ctx, setup.Export, id.Data())
	if err != nil {
		return nil, err
	}
	if result.Type == axdr.TypeNull {
		return nil, errEmptyExport
	}
	der, err := result.AsOctets()
	if err != nil {
		return nil, c.protocolError(err)
	}
	if len(der) == 0 {
		return nil, errEmptyExport
	}
	certificate, err := cert.Parse(der)
	return certificate, c.protocolError(err)
}

// exportFirst tries each identification, because meters differ in which they
// understand, and returns the first certificate that is wanted. If there is none,
// it returns the first certificate that the meter sent, or else its first refusal.
func (c *Client) exportFirst(ctx context.Context, ids []setup.ID, wanted func(*cert.Certificate) bool) (*cert.Certificate, error) {
	var other *cert.Certificate
	var refusal error
	for _, id := range ids {
		certificate, err := c.export(ctx, id)
		switch {
		case errors.Is(err, ErrRefused):
			if refusal == nil {
				refusal = err
			}
		case err != nil:
			return nil, err
		case wanted(certificate):
			return certificate, nil
		case other == nil:
			other = certificate
		}
	}
	if other != nil {
		return other, nil
	}
	return nil, refusal
}

// RemoveCertificate removes a listed certificate, and checks that it alone is
// gone. Removing one of the meter's own destroys its private key.
//
// The certificate is named by serial and issuer, never by entity: asked for its
// TLS certificate, a Gurux meter removes its signing certificate.
func (c *Client) RemoveCertificate(ctx context.Context, s StoredCertificate) error {
	before, err := c.Certificates(ctx)
	if err != nil {
		return err
	}
	if _, err := c.callSetupMethod(ctx, setup.Remove, s.bySerial().Data()); err != nil {
		return err
	}
	after, err := c.Certificates(ctx)
	if err != nil {
		return err
	}
	for _, other := range before {
		if !other.sameAs(s) && !slices.ContainsFunc(after, other.sameAs) {
			return fmt.Errorf("%w: it was asked to remove %v, and removed the %v certificate %v of %s", ErrNotStored, s.Serial, other.Type, other.Serial, other.Subject)
		}
	}
	if slices.ContainsFunc(after, s.sameAs) {
		return fmt.Errorf("%w: it still lists %v", ErrNotStored, s.Serial)
	}
	return nil
}

// ImportCertificate imports a certificate into the meter, then exports it and compares.
// The comparison decides the result. Some meter implementations report an error
// although they stored the certificate, or success although they did not.
func (c *Client) ImportCertificate(ctx context.Context, certificate *cert.Certificate) error {
	refusal := c.sendCertificate(ctx, certificate)
	if _, isResult := errors.AsType[apdu.Result](refusal); refusal != nil && !isResult {
		return refusal
	}
	if refusal == nil {
		c.acceptSignaturesBy(certificate)
	}
	exported, err := c.readBack(ctx, certificate)
	switch {
	case err == nil && bytes.Equal(exported.Raw(), certificate.Raw()):
		return nil
	case refusal != nil:
		return hint.With(refusal, "the certificate must be valid by the meter's clock, and the meter must hold its issuer, %v; it accepts its own certificate only for a key that it generated", certificate.Issuer())
	case err == nil:
		return hint.With(fmt.Errorf("%w: the certificate read back (serial %v) differs from the one sent (serial %v)", ErrNotStored, exported.Serial(), certificate.Serial()),
			"its firmware or memory is at fault: take this meter off the line")
	case errors.Is(err, ErrRefused):
		return fmt.Errorf("%w: it accepted certificate %v, but does not export it: %w", ErrNotStored, certificate.Serial(), err)
	}
	return fmt.Errorf("export it to compare: %w", err)
}

// sendCertificate calls import_certificate. If a datagram is lost, it calls it again
// only after the meter's list has shown that the certificate did not arrive.
func (c *Client) sendCertificate(ctx context.Context, certificate *cert.Certificate) error {
	for attempt := 1; ; attempt++ {
		_, err := c.callSetupMethod(ctx, setup.Import, axdr.Octets(certificate.Raw()))
		if !c.isLost(err) || attempt == maxRequestAttempts {
			return err
		}
		c.resumeAfterLoss()
		c.acceptSignaturesBy(certificate)
		list, listErr := c.Certificates(ctx)
		if listErr != nil {
			// Even a refusal to list says nothing about the import, so it is not wrapped.
			return fmt.Errorf("%w; listing its certificates failed too: %s", err, listErr.Error())
		}
		if slices.ContainsFunc(list, func(s StoredCertificate) bool { return s.Is(certificate) }) {
			return nil
		}
	}
}

// acceptSignaturesBy trusts a new signing certificate of the meter. Some meters sign
// with the new key as soon as they have imported its certificate.
func (c *Client) acceptSignaturesBy(certificate *cert.Certificate) {
	title, _ := certificate.Title()
	if title == c.meterTitle && KeyTypeOf(certificate) == SigningKey {
		c.party.Ring.AddCertificate(certificate)
	}
}

// readBack exports a certificate that was just imported. Meters differ in how they
// encode a serial and an issuer. The likeliest form is tried first, because listing
// the certificates is slow, and GuruxDLMS.c's example crashes on it once it holds one.
func (c *Client) readBack(ctx context.Context, certificate *cert.Certificate) (*cert.Certificate, error) {
	wanted := func(back *cert.Certificate) bool { return back.Serial() == certificate.Serial() }
	issuer := certificate.Issuer().Raw()
	likeliest := setup.ID{Serial: setup.SerialElement(certificate.Serial()), Issuer: issuer}
	other := setup.ID{Serial: certificate.Serial().Bytes(), Issuer: issuer}
	if c.listsBareSerials {
		likeliest, other = other, likeliest
	}
	back, err := c.export(ctx, likeliest)
	if err == nil && wanted(back) || err != nil && !errors.Is(err, ErrRefused) {
		return back, err
	}

	list, err := c.Certificates(ctx)
	if err != nil {
		return nil, err
	}
	ids := []setup.ID{other}
	if i := slices.IndexFunc(list, func(s StoredCertificate) bool { return s.Is(certificate) }); i >= 0 {
		ids = []setup.ID{list[i].bySerial()}
	}
	if title, err := certificate.Title(); err == nil && !certificate.IsCA() {
		entity := ClientEntity
		if title == c.meterTitle {
			entity = MeterEntity
		}
		ids = append(ids, ByEntity(entity, KeyTypeOf(certificate), title).id)
	}
	return c.exportFirst(ctx, ids, wanted)
}
