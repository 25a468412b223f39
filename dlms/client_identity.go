package dlms

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// checkDistinctTitles refuses a meter with the client's own system title. That
// is the fixed field of each IV (Green Book 9.2.3.3.7.3), so the two would
// cipher with the same IVs under the same key.
func checkDistinctTitles(client, meter systitle.Title) error {
	if client != meter {
		return nil
	}
	return hint.Suggest(security.Errorf(ErrPolicy, "the client and the meter both have the system title %v, so they would repeat each other's IVs", meter),
		hint.DLMSUseOwnTitle)
}

// acceptMeterCertificate trusts the signing certificate that came in the AARE
// (R 1323565.1.032, 7.5.3), if it validates up to one of the configured CAs. A
// signing certificate that the caller gave for this meter takes precedence,
// because the caller may have checked its revocation status.
func (c *Client) acceptMeterCertificate(der []byte) error {
	isMeters := func(certificate *cert.Certificate) bool {
		title, err := certificate.Title()
		return err == nil && title == c.meterTitle && !certificate.IsCA() && KeyTypeOf(certificate) == SigningKey
	}
	if der == nil || slices.ContainsFunc(c.config.Certificates, isMeters) {
		return nil
	}
	certificate, err := cert.Parse(der)
	if err != nil {
		return c.protocolError(fmt.Errorf("the certificate in the AARE: %w", err))
	}
	if !isMeters(certificate) {
		return security.Errorf(ErrVerify, "the certificate in the AARE is not a signing certificate of %v", c.meterTitle)
	}
	var anchors []*cert.Certificate
	for _, given := range c.config.Certificates {
		if given.IsCA() {
			anchors = append(anchors, given)
		}
	}
	if len(anchors) == 0 {
		err = errors.New("no CA certificate was given")
	} else {
		_, err = chain.Verify(certificate, chain.Options{Anchors: anchors})
	}
	if err != nil {
		return hint.Suggest(security.Errorf(ErrVerify, "the meter's certificate in the AARE cannot be validated: %w", err),
			hint.DLMSGiveMeterIssuer, certificate.Issuer())
	}
	c.party.Ring.AddCertificate(certificate)
	return nil
}
