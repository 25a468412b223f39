package remote

import (
	"context"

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

func infosOf(cas []wire.CA) []ca.Info {
	infos := make([]ca.Info, len(cas))
	for i, a := range cas {
		infos[i] = ca.Info{
			Name: a.Name, State: a.State, Root: a.Root, Parent: a.Parent, Successor: a.Successor, Subject: a.Subject,
			NotAfter: a.NotAfter, Certificate: a.Certificate, Links: a.Links, Revocation: a.Revocation,
			CRL: a.CRL, CRLOutdated: a.CRLOutdated,
			Listed: a.Certificates[store.OnHold] + a.Certificates[store.Revoked],
		}
	}
	return infos
}
