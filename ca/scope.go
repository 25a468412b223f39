package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// A Scope reports whether a caller may know of a certificate. It is called within
// a transaction, and must not use the PKI.
type Scope func(Record) bool

type scopeKey struct{}

// WithScope makes [PKI.Find] and [PKI.Revoke] treat the certificates outside a
// scope as unknown. Neither changes them, or names them in a refusal or warning.
func WithScope(ctx context.Context, scope Scope) context.Context {
	return context.WithValue(ctx, scopeKey{}, scope)
}

func scopeOf(ctx context.Context) Scope {
	scope, _ := ctx.Value(scopeKey{}).(Scope)
	return scope
}

func (s Scope) includes(r *store.Certificate, now time.Time) bool {
	return s == nil || s(toRecord(r, nil, now))
}
