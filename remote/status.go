package remote

import (
	"context"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/store"
)

// CAs is [ca.PKI.CAs], without what concerns the server's keys. A server of the
// first release sends no certificates.
func (c *Client) CAs(ctx context.Context) ([]ca.Info, error) {
	var status wire.Status
	if err := c.call(ctx, "/status", nil, &status); err != nil {
		return nil, err
	}
	return infosOf(status.CAs), nil
}

// Health is [ca.PKI.Health], with what the server's last probe found. Unless
// opts.OnlyCAs is set, the account must read all system titles and CAs.
func (c *Client) Health(ctx context.Context, opts ca.HealthOptions) (*ca.Health, error) {
	values := url.Values{}
	for name, span := range map[string]time.Duration{"within_seconds": opts.Within, "ca_within_seconds": opts.CAWithin, "crl_within_seconds": opts.CRLWithin} {
		if span > 0 {
			values.Set(name, strconv.FormatInt(max(1, int64(span/time.Second)), 10))
		}
	}
	path := "/health?" + values.Encode()
	if opts.OnlyCAs && len(values) == 0 {
		path = "/status"
	}
	var health wire.Health
	if err := c.call(ctx, path, nil, &health); err != nil {
		if strings.Contains(err.Error(), "no such method and path") {
			return nil, c.tooOld("does not report expiring certificates")
		}
		return nil, err
	}
	return &ca.Health{CAs: infosOf(health.CAs), Expiring: health.Expiring, Soonest: health.Soonest, Problems: health.Problems}, nil
}

func infosOf(cas []wire.CA) []ca.Info {
	infos := make([]ca.Info, len(cas))
	for i, a := range cas {
		infos[i] = ca.Info{
			Name: a.Name, State: a.State, Root: a.Root, Parent: a.Parent, Successor: a.Successor, Subject: a.Subject,
			NotAfter: a.NotAfter, Certificate: a.Certificate, Links: a.Links, Revocation: a.Revocation,
			CanIssue: a.CanIssue, CanSignCRL: a.CanSignCRL, CRL: a.CRL, CRLOutdated: a.CRLOutdated,
			Listed: a.Certificates[store.OnHold] + a.Certificates[store.Revoked],
		}
	}
	return infos
}
