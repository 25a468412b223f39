package step

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/smallstep/certificates/authority/provisioner"
	"go.step.sm/crypto/jose"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	// usedSpace holds the used tokens. Each key begins with the expiry, so they sort by it.
	usedSpace = "used-tokens"
	// maxTokenLife limits how long a used token must be remembered.
	maxTokenLife = 24 * time.Hour
	// keepExpired covers smallstep's minute of leeway, and replicas' clocks.
	keepExpired = time.Hour
)

// A token is a one-time token. Its claims are unverified before [call.verified].
type token struct {
	jwt         *jose.JSONWebToken
	claims      jose.Claims
	template    string
	provisioner provisioner.Interface
}

// identifyToken finds the account whose key must have signed the token.
func (c *call) identifyToken(text string) (err error) {
	t := &token{}
	t.jwt, err = jose.ParseSigned(text)
	if err == nil {
		err = t.jwt.UnsafeClaimsWithoutVerification(&t.claims)
	}
	if err != nil {
		return fmt.Errorf("the one-time token is not a JWT: %w", access.ErrCredentials)
	}
	if t.claims.ID == "" || t.claims.Expiry == nil || t.claims.Expiry.Time().Sub(c.service.Now()) > maxTokenLife+time.Minute {
		return fmt.Errorf("a one-time token needs an ID, and must expire within a day: %w", access.ErrCredentials)
	}
	name, template, _ := strings.Cut(t.claims.Issuer, "/")
	account, err := c.service.Accounts.Account(c.ctx, name)
	if err != nil {
		return err
	}
	if t.provisioner, err = provisionerOf(account, template); err != nil {
		return err
	}
	t.template = template
	c.token = t
	c.caller = c.service.As(account, access.Step)
	return nil
}

// acceptCredentials makes the remaining checks after smallstep has verified the
// credentials, and marks a one-time token as used. If the credentials are a
// device's certificate, it returns the only system title for which they may act.
//
// smallstep itself would use a token up before it checks the signature, which
// lets unauthenticated clients write to the store.
func (c *call) acceptCredentials() (onlyTitle *systitle.Title, err error) {
	c.requestLog.Account = c.caller.Name
	if c.token == nil {
		return nil, nil
	}
	if c.caller.X5CRoots != "" {
		if onlyTitle, err = c.checkX5C(); err != nil {
			return nil, err
		}
	}
	name := fmt.Sprintf("%s %x", expiryKey(c.token.claims.Expiry.Time()), sha256.Sum256([]byte(c.caller.Name+" "+c.token.claims.ID)))
	return onlyTitle, c.service.PKI.Store().Update(c.ctx, func(tx *store.Tx) error {
		if _, err := tx.Value(usedSpace, name); err == nil {
			return fmt.Errorf("the one-time token has been used: %w", access.ErrCredentials)
		}
		return tx.PutValue(store.Unlogged, usedSpace, name, nil)
	})
}

func expiryKey(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// checkX5C adds what smallstep leaves out: that none of the chain is revoked in
// this PKI, and that one meter's certificate cannot act for other meters.
func (c *call) checkX5C() (onlyTitle *systitle.Title, err error) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(c.caller.X5CRoots))
	chains, err := c.token.jwt.Headers[0].Certificates(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, access.ErrCredentials)
	}
	for i, certificate := range chains[0] {
		parsed, err := cert.Parse(certificate.Raw)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", err, access.ErrCredentials)
		}
		if _, err := c.service.CheckCredential(c.ctx, parsed); err != nil {
			return nil, err
		}
		if title, err := parsed.Title(); i == 0 && err == nil {
			onlyTitle = &title
		}
	}
	return onlyTitle, nil
}

// PruneUsedTokens deletes up to 4096 used tokens that have expired, and reports
// whether there may be more.
func PruneUsedTokens(ctx context.Context, s *service.Service) (more bool, err error) {
	const maxPerCall = 4096
	var names []string
	before := expiryKey(s.Now().Add(-keepExpired))
	errEnough := errors.New("enough")
	err = s.PKI.Store().View(ctx, func(tx *store.Tx) error {
		return tx.Values(usedSpace, func(name string, _ []byte) error {
			if name >= before || len(names) == maxPerCall {
				return errEnough
			}
			names = append(names, name)
			return nil
		})
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	if err != nil || len(names) == 0 {
		return false, err
	}
	err = s.PKI.Store().Update(ctx, func(tx *store.Tx) error {
		for _, name := range names {
			if err := tx.DeleteValue(store.Unlogged, usedSpace, name); err != nil {
				return err
			}
		}
		return nil
	})
	return err == nil && len(names) == maxPerCall, err
}
