package remote

import (
	"context"
	"fmt"
	"iter"
	"net/url"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/wire"
)

// Revoke is [ca.PKI.Revoke], for at most 10,000 selectors. The changes come
// without their certificates.
func (c *Client) Revoke(ctx context.Context, selectors []ca.Selector, opts ca.RevokeOptions) ([]ca.Change, error) {
	if len(selectors) == 0 {
		return nil, nil
	}
	if len(selectors) > wire.MaxTargets {
		return nil, &ca.Refusal{Cause: ca.BadRequest, Err: fmt.Errorf("a server revokes at most %d at once, not %d", wire.MaxTargets, len(selectors)),
			Fix: "split the list, or use dlmsca on the PKI's folder"}
	}
	var answer wire.Changes
	body := wire.Revocation{Targets: selectors, Reason: &opts.Reason, InvalidSince: opts.InvalidSince, SameKey: opts.SameKey, DryRun: opts.DryRun}
	err := c.call(ctx, "/revocations", body, &answer)
	return answer.Changes, err
}

// Find is [ca.PKI.Find].
func (c *Client) Find(ctx context.Context, s ca.Selector) ([]ca.Record, error) {
	var page wire.Page
	if err := c.call(ctx, "/lookup", s, &page); err != nil {
		return nil, err
	}
	if len(page.Certificates) == 0 {
		return nil, c.strange("its answer holds no record")
	}
	return page.Certificates, nil
}

// List is [ca.PKI.List], of the records that the account may read.
func (c *Client) List(ctx context.Context, q ca.Query) iter.Seq2[ca.Record, error] {
	return func(yield func(ca.Record, error) bool) {
		for q, count := q, 0; ; {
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
				if count++; !yield(r, nil) || count == q.Limit {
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
	for name, value := range map[string]string{"ca": q.CA, "title": q.Title.String(), "status": string(q.Status), "profile": string(q.Profile)} {
		if value != "" {
			values.Set(name, value)
		}
	}
	if !q.ExpiresBefore.IsZero() {
		values.Set("expires_before", q.ExpiresBefore.UTC().Format(time.RFC3339))
	}
	return values.Encode()
}
