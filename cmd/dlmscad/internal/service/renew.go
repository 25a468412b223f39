package service

import (
	"context"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
)

// MaxPerKeyAndDay limits the certificates for one key per day, because each renewal is a
// new record, and one more to revoke if the key is stolen.
const MaxPerKeyAndDay = 10

// Renew is [ca.PKI.Renew] within the caller's permissions. It uses the server's
// current version of the template.
func (c Caller) Renew(ctx context.Context, r ca.Record) (*ca.Issued, error) {
	return c.countResult(c.renew(ctx, r))
}

func (c Caller) renew(ctx context.Context, r ca.Record) (*ca.Issued, error) {
	if err := c.RequireFor(access.Issue, r); err != nil {
		return nil, err
	}
	template, err := c.Template(r.Template)
	if err != nil {
		return nil, err
	}
	opts := ca.RenewOptions{Template: template, MaxPerDay: MaxPerKeyAndDay}
	return c.service.PKI.Renew(c.withActor(ctx, access.Replace), ca.Selector{Serial: r.Serial, CA: r.CA}, opts)
}
