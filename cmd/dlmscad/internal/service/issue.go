package service

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/precondition"
	"github.com/dlmsca/dlmsca/systitle"
)

// Issue is [ca.PKI.Issue] within the caller's permissions.
func (c Caller) Issue(ctx context.Context, request ca.Request) (*ca.Issued, error) {
	if err := c.authorise(&request); err != nil {
		return c.countResult(nil, err)
	}
	issued, err := c.service.PKI.Issue(precondition.With(c.withActor(ctx, access.Replace), c.condition), request)
	refusal, _ := errors.AsType[*ca.Refusal](err)
	c.redact(ctx, request, refusal)
	return c.countResult(issued, err)
}

// IssueEach is [ca.PKI.IssueEach] within the caller's permissions. It fills in the
// outcomes that are still empty, each for the request with the same index.
func (c Caller) IssueEach(ctx context.Context, requests []ca.Request, outcomes []ca.Outcome, opts ca.StreamOptions) error {
	var authorised []ca.Request
	var indexes []int
	for i, request := range requests {
		if outcomes[i].Refusal == nil {
			outcomes[i].Refusal, _ = errors.AsType[*ca.Refusal](c.authorise(&request))
		}
		if outcomes[i].Refusal == nil {
			authorised = append(authorised, request)
			indexes = append(indexes, i)
		}
	}
	next := 0
	for outcome, err := range c.service.PKI.IssueEach(c.withActor(ctx, access.Replace), slices.Values(authorised), opts) {
		if err != nil {
			return err
		}
		c.redact(ctx, authorised[next], outcome.Refusal)
		outcomes[indexes[next]] = outcome
		next++
	}
	if !opts.DryRun {
		for _, outcome := range outcomes {
			c.count(outcome)
		}
	}
	return nil
}

// authorise checks a request against the caller's permissions. It sets the request's
// CA and system title, so that the engine uses the ones that were checked. Every
// error is a [*ca.Refusal].
func (c Caller) authorise(request *ca.Request) (err error) {
	if _, err := c.Template(request.Template.Name()); err != nil {
		return err
	}
	if request.Replace && !c.May(access.Replace) {
		return c.Require(access.Replace)
	}
	if request.CA, err = c.chooseCA(request.CA); err != nil {
		return err
	}
	if request.Title == nil {
		title, err := request.CSR.Title()
		if err != nil {
			return &ca.Refusal{Cause: ca.BadRequest, Err: err, Fix: hint.PutTitleInCSR.Text()}
		}
		request.Title = &title
	}
	return c.requireTitle(access.Issue, *request.Title)
}

func (c Caller) requireTitle(permission access.Permission, title systitle.Title) error {
	if c.HasTitle(title) {
		return nil
	}
	return c.Forbid("%s certificates for the system title %v: its prefixes are %v", permission, title, c.TitlePrefixes)
}

// chooseCA returns the CA that issues for the caller, or "" for the engine's choice.
func (c Caller) chooseCA(named string) (string, error) {
	issuers := c.ActiveCAs()
	switch {
	case c.HasCA(named):
		return named, nil
	case named != "":
		return "", c.Forbid("use CA %.64q", named)
	case len(issuers) == 0:
		return "", c.Forbid("use any CA that is active: its CAs are %v", c.CAs)
	case len(issuers) > 1:
		return "", refuse(ca.Ambiguous, hint.NameIssuer.Text(strings.Join(issuers, ", ")), "account %q has several active CAs", c.Name)
	}
	return issuers[0], nil
}

// Chain is [ca.PKI.Chain], beginning by default with the CA that would issue
// for the caller. The CAs' certificates are public.
func (c Caller) Chain(ctx context.Context, name string) ([]*cert.Certificate, error) {
	if name == "" {
		chosen, err := c.chooseCA("")
		if err != nil {
			return nil, err
		}
		name = chosen
	}
	return c.service.PKI.Chain(ctx, name)
}

// Confirm is [ca.PKI.Confirm] within the caller's permissions.
func (c Caller) Confirm(ctx context.Context, certificate *cert.Certificate) (*ca.Issued, error) {
	if err := c.Require(access.Issue); err != nil {
		return nil, err
	}
	records, err := c.service.PKI.Find(c.withScope(ctx), ca.Selector{Certificate: certificate})
	if err != nil {
		return nil, c.explainNotFound(err)
	}
	if err := c.RequireFor(access.Issue, records[0]); err != nil {
		return nil, err
	}
	issued, err := c.service.PKI.Confirm(c.withActor(ctx, access.Replace), certificate)
	if err == nil {
		c.service.Count(c.protocol, Revoked, len(issued.Replaced))
	}
	return issued, err
}

func (c Caller) countResult(issued *ca.Issued, err error) (*ca.Issued, error) {
	refusal, _ := errors.AsType[*ca.Refusal](err)
	if refusal != nil && c.protocol != access.API {
		rewordForEnrolment(refusal)
	}
	c.count(ca.Outcome{Issued: issued, Refusal: refusal})
	return issued, err
}

// rewordForEnrolment replaces the hints that an EST or step client cannot follow,
// because its protocol has no field for the CA or for replacing a key.
func rewordForEnrolment(refusal *ca.Refusal) {
	switch {
	case refusal.Cause == ca.Ambiguous:
		refusal.Fix = "this protocol cannot name a CA, so the server's operator must limit the account to one: dlmscad access add --ca NAME"
	case refusal.Fix == hint.ReplaceKey.Text():
		refusal.Fix = "if the device has a new key, send the CSR to EST's simplereenroll: it revokes the old certificate"
	}
}

func (c Caller) count(outcome ca.Outcome) {
	switch {
	case outcome.Refusal != nil:
		c.service.Count(c.protocol, Refused, 1)
	case outcome.Issued == nil:
	case outcome.Issued.Existing:
		c.service.Count(c.protocol, Existing, 1)
	default:
		c.service.Count(c.protocol, Issued, 1)
		c.service.Count(c.protocol, Revoked, len(outcome.Issued.Replaced))
	}
}
