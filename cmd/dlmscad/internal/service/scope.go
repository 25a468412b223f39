package service

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/store"
)

// withScope hides the certificates outside the caller's system titles and CAs from
// the engine, so that every response treats them as if they did not exist.
func (c Caller) withScope(ctx context.Context) context.Context {
	if !c.IsScoped() {
		return ctx
	}
	return ca.WithScope(ctx, c.InScope)
}

// explainNotFound tells a caller with a scope that "not found" applies only to that scope.
func (c Caller) explainNotFound(err error) error {
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok && refusal.Cause == ca.NotFound && c.IsScoped() {
		// The engine's hint stays at the end, where a client recognises it.
		refusal.Fix = strings.TrimSuffix("this account sees only its own system titles and CAs; "+refusal.Fix, "; ")
	}
	return err
}

// redact rewrites the refusal of a request if it names a certificate outside the
// caller's scope. The cause stays: a system title has one key in the whole PKI, so the
// request cannot be granted.
func (c Caller) redact(ctx context.Context, request ca.Request, refusal *ca.Refusal) {
	if refusal == nil || !c.IsScoped() || !slices.Contains([]ca.Cause{ca.TitleTaken, ca.KeyTaken, ca.IsRevoked}, refusal.Cause) {
		return
	}
	related, err := c.service.relatedTo(ctx, request)
	namesHidden := slices.ContainsFunc(related, func(r *store.Certificate) bool {
		record := ca.Record{CA: r.CA}
		if r.HasTitle {
			record.Title = &r.Title
		}
		return !c.Covers(record) && strings.Contains(refusal.Error(), r.Serial.String())
	})
	if err != nil || namesHidden {
		refusal.Err = errors.New("the request conflicts with a certificate outside the account's system titles or CAs")
		refusal.Fix = "ask the server's operator"
	}
}

// relatedTo returns the certificates of an authorised request's system title and key.
func (s *Service) relatedTo(ctx context.Context, request ca.Request) (related []*store.Certificate, err error) {
	key, err := request.CSR.PublicKey()
	if err != nil {
		return nil, err
	}
	err = s.PKI.Store().View(ctx, func(tx *store.Tx) error {
		byTitle, err := tx.ByTitles(*request.Title)
		if err != nil {
			return err
		}
		byKey, err := tx.ByKeys(key.Fingerprint())
		related = slices.Concat(byTitle[*request.Title], byKey[key.Fingerprint()])
		return err
	})
	return related, err
}
