package api

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/hint"
)

func issue(c service.Caller, r *http.Request) (any, error) {
	var body wire.Request
	if err := decode(r, wire.MaxBody, &body); err != nil {
		return nil, err
	}
	request, err := requestOf(c, body)
	if err != nil {
		return nil, err
	}
	issued, err := c.Issue(r.Context(), request)
	if err != nil || issued.Existing {
		return issued, err
	}
	return created{issued}, nil
}

// requestOf converts a request from its JSON form. Every error is a [*ca.Refusal].
func requestOf(c service.Caller, body wire.Request) (request ca.Request, err error) {
	request = ca.Request{CA: body.CA, Title: body.Title, Replace: body.Replace, Pending: body.Pending, Lot: body.Lot, Note: body.Note}
	if body.ValiditySeconds < 0 || body.ValiditySeconds > wire.MaxValiditySeconds {
		return request, &ca.Refusal{Cause: ca.BadRequest, Err: errors.New("validity_seconds must be positive, and at most 200 years")}
	}
	request.Validity = time.Duration(body.ValiditySeconds) * time.Second
	if request.Template, err = c.Template(body.Template); err != nil {
		return request, err
	}
	if body.TemplateDigest != "" && body.TemplateDigest != request.Template.Digest() {
		return request, &ca.Refusal{Cause: ca.BadRequest, Err: fmt.Errorf("the server's template %q differs from the client's copy", body.Template),
			Fix: "fetch the template from the server again"}
	}
	if request.CSR, err = csr.Decode([]byte(body.CSR)); err != nil {
		return request, &ca.Refusal{Cause: ca.BadRequest, Err: fmt.Errorf("csr: %w", err), Fix: hint.Of(err)}
	}
	return request, nil
}

func issueBatch(c service.Caller, r *http.Request) (any, error) {
	var body struct {
		wire.Batch
		Requests limitedArray[wire.Request] `json:"requests"`
	}
	body.Requests.limit = wire.MaxBatch
	if err := decode(r, wire.MaxBatchBody, &body); err != nil {
		return nil, err
	}
	if err := body.Requests.check("requests"); err != nil {
		return nil, err
	}
	requests := make([]ca.Request, len(body.Requests.items))
	outcomes := make([]ca.Outcome, len(body.Requests.items))
	for i, item := range body.Requests.items {
		var err error
		requests[i], err = requestOf(c, item)
		outcomes[i].Refusal, _ = errors.AsType[*ca.Refusal](err)
	}
	if err := c.IssueEach(r.Context(), requests, outcomes, ca.StreamOptions{DryRun: body.DryRun}); err != nil {
		return nil, err
	}
	answer := wire.Outcomes{Outcomes: make([]wire.Outcome, len(outcomes))}
	for i, outcome := range outcomes {
		answer.Outcomes[i].Issued = outcome.Issued
		if outcome.Refusal != nil {
			answer.Outcomes[i].Error = wire.FromRefusal(outcome.Refusal)
		}
	}
	return answer, nil
}

func confirm(c service.Caller, r *http.Request) (any, error) {
	var body wire.Confirmation
	if err := decode(r, wire.MaxBody, &body); err != nil {
		return nil, err
	}
	if body.Certificate == nil {
		return nil, web.Malformed(`the body needs a "certificate"`)
	}
	return c.Confirm(r.Context(), body.Certificate)
}

func revoke(c service.Caller, r *http.Request) (any, error) {
	if !c.May(access.Revoke) && !c.May(access.Release) {
		return nil, c.Require(access.Revoke)
	}
	var body struct {
		wire.Revocation
		Targets limitedArray[ca.Selector] `json:"targets"`
	}
	body.Targets.limit = wire.MaxTargets
	if err := decode(r, wire.MaxBatchBody, &body); err != nil {
		return nil, err
	}
	if err := body.Targets.check("targets"); err != nil {
		return nil, err
	}
	if body.Reason == nil {
		return nil, web.Malformed(`the body needs a "reason", such as keyCompromise`)
	}
	opts := ca.RevokeOptions{Reason: *body.Reason, InvalidSince: body.InvalidSince, SameKey: body.SameKey, DryRun: body.DryRun}
	changes, err := c.Revoke(r.Context(), body.Targets.items, opts)
	return wire.Changes{Changes: changes}, err
}
