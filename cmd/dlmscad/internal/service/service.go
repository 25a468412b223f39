// Package service is the engine as an account may use it. Every way into the
// server goes through a [Caller], so that the rights are applied in one place.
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
	"github.com/dlmsca/dlmsca/templates"
)

// A Service is an open PKI with its accounts. It is safe for concurrent use.
type Service struct {
	// PKI knows no rights: it is for what is public, and for the server's own work.
	PKI       *ca.PKI
	Accounts  *access.Table
	Templates map[string]*templates.Template
	Now       func() time.Time
	// Count is told of certificates that were handed out or changed.
	Count func(protocol access.Protocol, event Event, n int)
}

// An Event is what became of a request or a certificate.
type Event string

// The events.
const (
	Issued   Event = "issued"
	Existing Event = "existing"
	Refused  Event = "refused"
	Revoked  Event = "revoked" // or held, or superseded
	Released Event = "released"
)

// A Caller is an account that has shown its credentials, for one request.
type Caller struct {
	*access.Account
	service  *Service
	protocol access.Protocol
	holderID uint64 // of the certificate that the client has logged in with, if any
}

// As returns the service as an account may use it.
func (s *Service) As(account *access.Account, protocol access.Protocol) Caller {
	return Caller{Account: account, service: s, protocol: protocol}
}

// withActor names the caller in the log, and subjects whatever a call withdraws to
// the right that is needed for it.
func (c Caller) withActor(ctx context.Context, needed access.Permission) context.Context {
	return ca.WithGuard(ca.WithActor(ctx, c.Actor(c.protocol)), func(w ca.Withdrawal) *ca.Refusal {
		permission := needed
		if w.Status == ca.Pending && c.Requested(w.ID, w.Requester) {
			permission = access.Issue // a station may start over with its own unfinished meter
		}
		refusal, _ := errors.AsType[*ca.Refusal](c.RequireFor(permission, w.Record))
		return refusal
	})
}

// Offered returns the templates from which the caller may issue, by name.
func (c Caller) Offered() (offered []*templates.Template) {
	if !c.May(access.Issue) {
		return nil
	}
	return c.service.TemplatesOf(c.Account)
}

// TemplatesOf returns the templates that an account's rights reach, by name.
func (s *Service) TemplatesOf(account *access.Account) (covered []*templates.Template) {
	for _, name := range slices.Sorted(maps.Keys(s.Templates)) {
		if account.HasTemplate(name) {
			covered = append(covered, s.Templates[name])
		}
	}
	return covered
}

// Template returns a template from which the caller may issue. The name is a
// stranger's, and is never taken for a file's.
func (c Caller) Template(name string) (*templates.Template, error) {
	t := c.service.Templates[name]
	switch {
	case !c.May(access.Issue):
		return nil, c.Require(access.Issue)
	case name == "":
		return nil, refuse(ca.BadRequest, c.templatesHint(), "the request names no template")
	case t == nil && slices.Contains(templates.Names(), name):
		return nil, refuse(ca.Forbidden, "use dlmsca on the PKI's folder", "a CA's certificate is never issued online")
	case !c.HasTemplate(name):
		refusal := c.Forbid("use the template %.80q", name)
		refusal.Fix = c.templatesHint()
		return nil, refusal
	case t == nil:
		return nil, refuse(ca.NotFound, "a file in server/templates is offered from the server's next start; "+c.templatesHint(),
			"the server has no template %.80q", name)
	}
	return t, nil
}

func (c Caller) templatesHint() string {
	var names []string
	for _, t := range c.Offered() {
		names = append(names, t.Name())
	}
	return fmt.Sprintf("its templates are %v", names)
}

func refuse(cause ca.Cause, fix, format string, args ...any) *ca.Refusal {
	return &ca.Refusal{Cause: cause, Err: fmt.Errorf(format, args...), Fix: fix}
}
