package remote

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// Revoke is [ca.PKI.Revoke], for at most 10,000 selectors. The changes come
// without their certificates. If the server is too old for an option, or to
// check a serial against a title, the error matches [errors.ErrUnsupported].
func (c *Client) Revoke(ctx context.Context, selectors []ca.Selector, opts ca.RevokeOptions) ([]ca.Change, error) {
	if len(selectors) == 0 {
		return nil, nil
	}
	if len(selectors) > wire.MaxTargets {
		return nil, &ca.Refusal{Cause: ca.BadRequest, Err: fmt.Errorf("a server revokes at most %d at once, not %d", wire.MaxTargets, len(selectors)),
			Fix: "split the list, or revoke directly in the PKI's folder"}
	}
	var response wire.Changes
	body := wire.Revocation{Targets: selectors, Reason: &opts.Reason, InvalidSince: opts.InvalidSince, SameKey: opts.SameKey, DryRun: opts.DryRun}
	err := c.call(ctx, "/revocations", body, &response)
	if isUnknownField(err, "unlabelled") {
		// A server of the first release does not know the field, and makes no such check.
		body.Targets = slices.Clone(selectors)
		for i := range body.Targets {
			body.Targets[i].Unlabelled = false
		}
		err = c.call(ctx, "/revocations", body, &response)
	}
	switch {
	case isUnknownField(err, "dry_run"), isUnknownField(err, "same_key"):
		return nil, c.tooOld("has neither a dry run of revocations nor the same-key option")
	case err != nil && strings.Contains(err.Error(), "name either a serial") && slices.ContainsFunc(selectors, isCrossCheck):
		return nil, c.tooOld("cannot check a serial against a system title")
	}
	return response.Changes, err
}

// isUnknownField reports whether the server has refused a field of the body. The
// first release says so only in its message.
func isUnknownField(err error, name string) bool {
	return err != nil && strings.Contains(err.Error(), fmt.Sprintf("unknown field %q", name))
}

func isCrossCheck(s ca.Selector) bool {
	return s.Title != nil && (s.Certificate != nil || s.Serial != cert.Serial{})
}

func (c *Client) tooOld(missing string) error {
	return hint.With(fmt.Errorf("%s: %w: this version of the server %s", c.base, errors.ErrUnsupported, missing), "nothing was changed; upgrade the server")
}

// Find is [ca.PKI.Find].
func (c *Client) Find(ctx context.Context, s ca.Selector) ([]ca.Record, error) {
	var page wire.Page
	if err := c.call(ctx, "/lookup", s, &page); err != nil {
		return nil, err
	}
	if len(page.Certificates) == 0 {
		return nil, c.badResponse("its response has no record")
	}
	return page.Certificates, nil
}

// List is [ca.PKI.List], of the records that the account may read.
func (c *Client) List(ctx context.Context, q ca.Query) iter.Seq2[ca.Record, error] {
	return func(yield func(ca.Record, error) bool) {
		q := q // the sequence can be run more than once
		count := 0
		for {
			limit := wire.MaxPage
			if q.Limit > 0 {
				limit = min(limit, q.Limit-count)
			}
			var page wire.Page
			if err := c.call(ctx, "/certificates?"+parameters(q, limit), nil, &page); err != nil {
				yield(ca.Record{}, err)
				return
			}
			for _, r := range page.Certificates {
				count++
				if !yield(r, nil) || count == q.Limit {
					return
				}
			}
			if page.Next == 0 || page.Next == q.After {
				return
			}
			q.After = page.Next
		}
	}
}

func parameters(q ca.Query, limit int) string {
	values := url.Values{"limit": {strconv.Itoa(limit)}, "after": {strconv.FormatUint(q.After, 10)}, "newest": {strconv.FormatBool(q.Newest)}}
	texts := map[string]string{
		"ca": q.CA, "title": q.Title.String(), "status": string(q.Status), "profile": string(q.Profile), "template": q.Template, "lot": q.Lot,
	}
	for name, value := range texts {
		if value != "" {
			values.Set(name, value)
		}
	}
	for name, t := range map[string]time.Time{"expires_before": q.ExpiresBefore, "since": q.Since, "before": q.Before} {
		if !t.IsZero() {
			values.Set(name, t.UTC().Format(time.RFC3339))
		}
	}
	if q.MeterNumber != 0 {
		values.Set("meter_number", strconv.FormatUint(q.MeterNumber, 10))
	}
	return values.Encode()
}
