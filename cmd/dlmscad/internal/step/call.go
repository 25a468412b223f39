package step

import (
	"context"
	"crypto/x509"
	"fmt"
	"math/big"

	"github.com/smallstep/certificates/cas/apiv1"
	"github.com/smallstep/certificates/db"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/systitle"
)

// A call is one request. It also acts as the signing service of that request's
// smallstep authority, which calls it only after verifying the credentials.
type call struct {
	ctx        context.Context // smallstep passes no context to the signing service
	service    *service.Service
	requestLog *web.RequestLog
	caller     service.Caller

	token  *token    // nil if the client uses mutual TLS
	holder ca.Record // the TLS client certificate, if there is no token
}

func (c *call) CreateCertificate(req *apiv1.CreateCertificateRequest) (*apiv1.CreateCertificateResponse, error) {
	chain, err := c.chainOf(c.sign(req.CSR.Raw))
	if err != nil {
		return nil, renderedError{err}
	}
	return &apiv1.CreateCertificateResponse{Certificate: chain[0], CertificateChain: chain[1:]}, nil
}

func (c *call) sign(der []byte) (_ *ca.Issued, err error) {
	onlyTitle, err := c.acceptCredentials()
	if err != nil {
		return nil, err
	}
	// smallstep lets the common name be empty, or any of the token's other
	// names, so the engine is told which system title the token names.
	title, err := systitle.Parse(c.token.claims.Subject)
	if err != nil {
		return nil, web.Malformed("the subject must be a system title: %v", err)
	}
	if onlyTitle != nil && *onlyTitle != title {
		return nil, c.caller.Forbid("let the certificate of %v request the system title %v", *onlyTitle, title)
	}
	request := ca.Request{Title: &title}
	if request.Template, err = c.caller.Template(c.token.template); err != nil {
		return nil, err
	}
	if request.CSR, err = csr.Parse(der); err != nil {
		return nil, web.Malformed("%v", err)
	}
	return c.caller.Issue(c.ctx, request)
}

func (c *call) RenewCertificate(*apiv1.RenewCertificateRequest) (*apiv1.RenewCertificateResponse, error) {
	c.requestLog.Account = c.caller.Name
	chain, err := c.chainOf(c.caller.Renew(c.ctx, c.holder))
	if err != nil {
		return nil, renderedError{err}
	}
	return &apiv1.RenewCertificateResponse{Certificate: chain[0], CertificateChain: chain[1:]}, nil
}

func (c *call) RevokeCertificate(req *apiv1.RevokeCertificateRequest) (*apiv1.RevokeCertificateResponse, error) {
	if err := c.revoke(req.SerialNumber, cert.Reason(req.ReasonCode)); err != nil {
		return nil, renderedError{err}
	}
	return &apiv1.RevokeCertificateResponse{}, nil
}

func (c *call) revoke(decimal string, reason cert.Reason) error {
	onlyTitle, err := c.acceptCredentials()
	if err != nil {
		return err
	}
	selector := ca.Selector{CA: c.holder.CA}
	number, _ := new(big.Int).SetString(decimal, 10) // smallstep has written it
	if selector.Serial, err = cert.ParseSerial(number.Text(16)); err != nil {
		return web.Malformed("%v", err)
	}
	if onlyTitle != nil {
		records, err := c.service.PKI.Find(ca.WithScope(c.ctx, c.caller.InScope), selector)
		if err != nil {
			return err
		}
		if title := records[0].Title; title == nil || *title != *onlyTitle {
			return c.caller.Forbid("let the certificate of %v revoke a certificate of another system title", *onlyTitle)
		}
	}
	changes, err := c.caller.Revoke(c.ctx, []ca.Selector{selector}, ca.RevokeOptions{Reason: reason})
	for _, change := range changes {
		c.requestLog.Warnings = append(c.requestLog.Warnings, change.Warnings...)
	}
	return err
}

// chainOf returns a certificate and its Sub-CAs, as smallstep wants them.
func (c *call) chainOf(issued *ca.Issued, err error) (chain []*x509.Certificate, _ error) {
	if err != nil {
		return nil, err
	}
	c.requestLog.Warnings = issued.Warnings
	issuers, err := c.service.PKI.Chain(c.ctx, issued.CA)
	if err != nil {
		return nil, err
	}
	for i, certificate := range append([]*cert.Certificate{issued.Certificate}, issuers...) {
		if i > 1 && certificate.Subject().Equal(certificate.Issuer()) {
			break
		}
		parsed, err := x509.ParseCertificate(certificate.Raw())
		if err != nil {
			return nil, &ca.Refusal{Cause: ca.BadRequest, Fix: "send the same request through EST or the JSON API",
				Err: fmt.Errorf("certificate %v was issued, but the step client could not read it: %w", issued.Serial, err)}
		}
		chain = append(chain, parsed)
	}
	return chain, nil
}

// noDatabase is an empty database for the smallstep authority. The engine keeps the
// records, and the client's certificate is checked before smallstep is called.
type noDatabase struct{ db.AuthDB }

func (noDatabase) IsRevoked(string) (bool, error)          { return false, nil }
func (noDatabase) Revoke(*db.RevokedCertificateInfo) error { return nil }

func (noDatabase) GetCertificate(string) (*x509.Certificate, error) { return nil, db.ErrNotImplemented }
