// Package service applies an account's permissions to the engine. Every protocol
// goes through a [Caller], so that permissions are checked in one place.
package service

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/precondition"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A Service is an open PKI with its accounts. It is safe for concurrent use.
type Service struct {
	// PKI checks no permissions. Use it only for public data, and for the server's own work.
	PKI       *ca.PKI
	Accounts  *access.Table
	Templates map[string]*templates.Template
	Now       func() time.Time
	// Count reports events to the metrics.
	Count func(protocol access.Protocol, event Event, n int)
}

// An Event is the result of a request or a change to a certificate, for the metrics.
type Event string

// The events.
const (
	Issued   Event = "issued"
	Existing Event = "existing"
	Refused  Event = "refused"
	Revoked  Event = "revoked" // or held, or superseded
	Released Event = "released"
)

// A Caller is an authenticated account, for the duration of one request.
type Caller struct {
	*access.Account
	service  *Service
	protocol access.Protocol
	holderID uint64 // of the certificate that the client has logged in with, if any

	condition *precondition.Condition[*store.Tx] // nil unless the account is a cached one
}

// As returns the Caller for an account that has been authenticated.
func (s *Service) As(account *access.Account, protocol access.Protocol) Caller {
	return Caller{Account: account, service: s, protocol: protocol}
}

// AsCached returns a Caller that may be used only for [Caller.Issue], which has
// the engine check that the account is unchanged.
func (s *Service) AsCached(login *access.CachedLogin, protocol access.Protocol) Caller {
	caller := s.As(login.Account(), protocol)
	caller.condition = login.Condition
	return caller
}

// withActor names the caller in the store's log. It also makes the engine check
// the needed permission for each certificate that the call would revoke, hold or release.
func (c Caller) withActor(ctx context.Context, needed access.Permission) context.Context {
	return ca.WithGuard(ca.WithActor(ctx, c.Actor(c.protocol)), func(w ca.Withdrawal) *ca.Refusal {
		permission := needed
		if w.Status == ca.Pending && c.Requested(w.ID, w.Requester) {
			permission = access.Issue // a station may replace a pending certificate that it requested itself
		}
		refusal, _ := errors.AsType[*ca.Refusal](c.RequireFor(permission, w.Record))
		return refusal
	})
}

// Offered returns the templates from which the caller may issue, sorted by name.
func (c Caller) Offered() (offered []*templates.Template) {
	if !c.May(access.Issue) {
		return nil
	}
	return c.service.TemplatesOf(c.Account)
}

// TemplatesOf returns the templates in an account's scope, sorted by name.
func (s *Service) TemplatesOf(account *access.Account) (covered []*templates.Template) {
	for _, name := range slices.Sorted(maps.Keys(s.Templates)) {
		if account.HasTemplate(name) {
			covered = append(covered, s.Templates[name])
		}
	}
	return covered
}

// Template returns a template from which the caller may issue. The name comes
// from the client, so it is never treated as a file name.
func (c Caller) Template(name string) (*templates.Template, error) {
	t := c.service.Templates[name]
	switch {
	case !c.May(access.Issue):
		return nil, c.Require(access.Issue)
	case name == "":
		return nil, refuse(ca.BadRequest, c.templatesHint(), "the request names no template")
	case t == nil && slices.Contains(templates.Names(), name):
		return nil, refuse(ca.Forbidden, "use dlmsca on the PKI's folder", "a CA certificate is never issued online")
	case !c.HasTemplate(name):
		refusal := c.Forbid("use the template %.80q", name)
		refusal.Fix = c.templatesHint()
		return nil, refusal
	case t == nil:
		return nil, refuse(ca.NotFound, "a file in server/templates is offered after the server restarts; "+c.templatesHint(),
			"the server has no template %.80q", name)
	}
	return t, nil
}

func (c Caller) templatesHint() string {
	var names []string
	for _, t := range c.Offered() {
		names = append(names, t.Name())
	}
	return fmt.Sprintf("the account's templates are %v", names)
}

func refuse(cause ca.Cause, fix, format string, args ...any) *ca.Refusal {
	return &ca.Refusal{Cause: cause, Err: fmt.Errorf(format, args...), Fix: fix}
}
