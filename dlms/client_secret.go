package dlms

import (
	"context"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// ChangeHLSSecret replaces the HLS secret of the model's association object, by
// change_HLS_secret (R 1323565.1.032, 7.5.2).
//
// Store the secret durably first: if the reply is lost, the meter may still be using it.
// The secret is not wrapped, so only the association's encryption protects it.
func (c *Client) ChangeHLSSecret(ctx context.Context, secret []byte) error {
	return c.sendSecret(ctx, apdu.Action, setup.ChangeHLSSecret, secret)
}

// ChangePassword replaces the LLS password of the model's association object, by
// writing its attribute "secret". See [Client.ChangeHLSSecret] for the precautions.
func (c *Client) ChangePassword(ctx context.Context, password []byte) error {
	return c.sendSecret(ctx, apdu.Set, attrSecret, password)
}

func (c *Client) sendSecret(ctx context.Context, service apdu.Service, index uint8, secret []byte) error {
	ref := apdu.Ref{Class: setup.AssociationClass, Name: c.config.Model.Association, Index: index}
	_, err := c.call(ctx, service, ref, new(axdr.Octets(secret)), c.defaultOptions())
	return err
}
