package remote

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/templates"
)

// Template returns the server's template of that name, if the account may use
// it. Unlike [ca.PKI.Template], it never reads a file.
func (c *Client) Template(ctx context.Context, name string) (t *templates.Template, err error) {
	if known, ok := c.templates.Load(name); ok {
		return known.(*templates.Template), nil
	}
	if name == "" || name == "." || name == ".." { // no path can hold these
		return nil, &ca.Refusal{Cause: ca.NotFound, Err: errors.New("invalid template name")}
	}
	var response wire.Template
	if err := c.call(ctx, "/templates/"+url.PathEscape(name), nil, &response); err != nil {
		return nil, err
	}
	if response.Builtin {
		t, err = templates.Builtin(name)
	}
	if t == nil { // the server's own, or a later version's
		t, err = templates.Parse(name, []byte(response.Text))
	}
	if err != nil {
		return nil, c.badResponse("its template %q cannot be read (%v)", name, err)
	}
	c.templates.Store(name, t)
	return t, nil
}

// Issue is [ca.PKI.Issue]. The template must be one that the server has, by the
// same name and with the same settings: see [Client.Template].
func (c *Client) Issue(ctx context.Context, request ca.Request) (*ca.Issued, error) {
	if refusal := checkComplete(request); refusal != nil {
		return nil, refusal
	}
	var issued ca.Issued
	if err := c.call(ctx, "/certificates", toWire(request), &issued); err != nil {
		return nil, c.explainNewFields(err)
	}
	if err := c.checkIssued(request, &issued); err != nil {
		return nil, err
	}
	return &issued, nil
}

// explainNewFields says so if a request failed because the server is of the first release.
func (c *Client) explainNewFields(err error) error {
	if isUnknownField(err, "lot") || isUnknownField(err, "note") || isUnknownField(err, "validity_seconds") {
		return c.tooOld("takes no lot, note or validity")
	}
	return err
}

func checkComplete(request ca.Request) *ca.Refusal {
	if request.CSR != nil && request.Template != nil {
		return nil
	}
	return &ca.Refusal{Cause: ca.BadRequest, Err: errors.New("a request needs a CSR and a template")}
}

func toWire(r ca.Request) wire.Request {
	request := wire.Request{
		CSR: string(r.CSR.PEM()), Template: r.Template.Name(), CA: r.CA, Title: r.Title, Replace: r.Replace, Pending: r.Pending,
		Lot: r.Lot, Note: r.Note, ValiditySeconds: int64(r.Validity / time.Second),
	}
	if !r.Template.IsBuiltin() {
		request.TemplateDigest = r.Template.Digest()
	}
	return request
}

// checkIssued checks that the certificate is for the CSR's key, so that a wrong
// response never reaches a meter.
func (c *Client) checkIssued(request ca.Request, issued *ca.Issued) error {
	if issued.Certificate != nil {
		wanted, _ := request.CSR.PublicKey()
		if got, _ := issued.Certificate.PublicKey(); wanted != nil && wanted.Equal(got) {
			return nil
		}
	}
	return c.badResponse("its response has no certificate for the CSR's key")
}

// Confirm is [ca.PKI.Confirm].
func (c *Client) Confirm(ctx context.Context, certificate *cert.Certificate) (*ca.Issued, error) {
	var issued ca.Issued
	if err := c.call(ctx, "/confirmations", wire.Confirmation{Certificate: certificate}, &issued); err != nil {
		return nil, err
	}
	return &issued, nil
}

// Chain is [ca.PKI.Chain].
func (c *Client) Chain(ctx context.Context, name string) ([]*cert.Certificate, error) {
	var response wire.Chain
	if err := c.call(ctx, "/chain?ca="+url.QueryEscape(name), nil, &response); err != nil {
		return nil, err
	}
	if len(response.Chain) == 0 || slices.Contains(response.Chain, nil) {
		return nil, c.badResponse("its response has no chain")
	}
	return response.Chain, nil
}
