package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// RenewOptions may be left zero.
type RenewOptions struct {
	// Template takes the place of the one that the certificate was made from.
	// It must be of the same profile.
	Template *templates.Template
}

// Renew certifies a certificate's key again, with a new serial and validity,
// under its CA or that CA's successor. The old certificate stays as it is.
func (p *PKI) Renew(ctx context.Context, s Selector, opts RenewOptions) (*Issued, error) {
	j := &job{Request: Request{Template: opts.Template}, actor: actorOf(ctx), guard: guardOf(ctx)}
	err := p.store.View(ctx, func(tx *store.Tx) error {
		r, err := p.lookUpOne(tx, s)
		if err != nil {
			return err
		}
		if j.previous, err = renewable(r, s); err != nil {
			return err
		}
		if j.CA = r.CA; j.Template == nil {
			j.Template, err = templateOf(tx, r)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	key, err := j.previous.PublicKey()
	if err != nil {
		return nil, refusal(BadRequest, err)
	}
	if err := p.admitKey(j, key); err != nil {
		return nil, err
	}
	j.err = j.admitName(j.previous)
	return p.finish(ctx, j)
}

func renewable(r *store.Certificate, s Selector) (*cert.Certificate, error) {
	switch {
	case r.State.Listed():
		return nil, refuse(IsRevoked, "certificate %v is %s", r.Serial, describeListing(r)).fix("make a new key, and a request for it")
	case r.State == store.Pending:
		return nil, refuse(BadRequest, "certificate %v is pending: its meter has not confirmed it", r.Serial).fix("run dlmsca meter personalise again")
	case r.DER != nil:
		return cert.Parse(r.DER)
	case s.Certificate != nil:
		return s.Certificate, nil
	}
	return nil, refuse(BadRequest, "certificate %v was adopted without its file", r.Serial).fix("name the certificate's file instead of its serial")
}
