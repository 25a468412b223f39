package service

import (
	"context"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/store"
)

// Revoke is [ca.PKI.Revoke] within the caller's permissions.
func (c Caller) Revoke(ctx context.Context, selectors []ca.Selector, opts ca.RevokeOptions) ([]ca.Change, error) {
	permission := access.Revoke
	event := Revoked
	if opts.Reason == cert.RemoveFromCRL {
		permission = access.Release
		event = Released
	}
	if err := c.requireForSelectors(permission, selectors...); err != nil {
		return nil, err
	}
	changes, err := c.service.PKI.Revoke(c.withActor(c.withScope(ctx), permission), selectors, opts)
	for i, change := range changes {
		changes[i].Certificate = nil
		if change.Changed && change.PreviousReason == nil && !opts.DryRun {
			c.service.Count(c.protocol, event, 1)
		}
	}
	return changes, c.explainNotFound(err)
}

// requireForSelectors refuses before the store is read, so that the response does
// not reveal whether a system title outside the caller's scope has certificates.
func (c Caller) requireForSelectors(permission access.Permission, selectors ...ca.Selector) error {
	if err := c.Require(permission); err != nil {
		return err
	}
	for _, s := range selectors {
		if s.Title != nil && !c.HasTitle(*s.Title) {
			return c.requireTitle(permission, *s.Title)
		}
	}
	return nil
}

// Find is [ca.PKI.Find] within the caller's permissions.
func (c Caller) Find(ctx context.Context, s ca.Selector) ([]ca.Record, error) {
	if err := c.requireForSelectors(access.Read, s); err != nil {
		return nil, err
	}
	records, err := c.service.PKI.Find(c.withScope(ctx), s)
	return records, c.explainNotFound(err)
}

// maxHidden ends a page early, even an empty one, once that many records have been
// skipped because the caller may not read them.
const maxHidden = 50_000

// Page returns up to q.Limit records that the caller may read. Unless next is
// 0, the search continues with that as q.After.
func (c Caller) Page(ctx context.Context, q ca.Query) (records []ca.Record, next uint64, err error) {
	if err := c.Require(access.Read); err != nil {
		return nil, 0, err
	}
	limit := q.Limit
	hidden := 0
	q.Limit++ // one more record shows whether there is a next page
	if !c.SeesAll() {
		q.Limit = 0 // any number of records may be hidden
	}
	records = []ca.Record{}
	for r, err := range c.service.PKI.List(ctx, q) {
		switch {
		case err != nil:
			return nil, 0, err
		case !c.Sees(r):
			hidden++
			if hidden == maxHidden {
				return records, r.ID, nil
			}
		case len(records) == limit:
			return records, next, nil
		default:
			records = append(records, r)
			next = r.ID
		}
	}
	return records, 0, nil
}

// Health is [ca.PKI.Health]. It names certificates, so it is only for a caller without a scope.
func (c Caller) Health(ctx context.Context, opts ca.HealthOptions) (*ca.Health, error) {
	if err := c.Require(access.Read); err != nil {
		return nil, err
	}
	if !c.SeesAll() {
		return nil, c.Forbid("see which certificates expire, since it reads only some system titles or CAs")
	}
	return c.service.PKI.Health(ctx, opts)
}

// Status returns the CAs and, for a caller without a scope, how many certificates
// each has in each state.
func (c Caller) Status(ctx context.Context) (health *ca.Health, counts map[string]map[store.State]int, err error) {
	if err := c.Require(access.Read); err != nil {
		return nil, nil, err
	}
	health, err = c.service.PKI.Health(ctx, ca.HealthOptions{OnlyCAs: true})
	if err == nil && c.SeesAll() {
		err = c.service.PKI.Store().View(ctx, func(tx *store.Tx) (err error) {
			counts, err = tx.Counts()
			return err
		})
	}
	return health, counts, err
}
