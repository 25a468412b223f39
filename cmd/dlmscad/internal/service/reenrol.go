package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
)

// rekeyRetryWindow is how long a re-enrolment with a new key can be repeated
// for the same certificate. After that, the same CSR asks for a renewal.
const rekeyRetryWindow = 24 * time.Hour

// Reenrol serves a system title that has a certificate of the request's template.
// It renews that certificate for the same key, and replaces it for a new one (RFC 7030 4.2.2).
func (c Caller) Reenrol(ctx context.Context, request ca.Request) (*ca.Issued, error) {
	if err := c.authorise(&request); err != nil {
		return c.countResult(nil, err)
	}
	key, err := provenKey(request.CSR)
	if err != nil {
		return c.countResult(nil, err)
	}
	existing, err := c.service.PKI.Find(c.withScope(ctx), ca.Selector{Title: request.Title})
	if refusal, _ := errors.AsType[*ca.Refusal](err); err != nil && refusal == nil {
		return nil, err
	}
	existing = ofTemplate(existing, request.Template.Name())
	if len(existing) == 0 {
		return c.countResult(nil, refuse(ca.NotFound, "enrol first, with simpleenroll", "%v has no certificate of the template %q", *request.Title, request.Template.Name()))
	}
	repeated := c.service.recentRekey(existing, key)
	// A client that logs in with the new certificate has evidently received it.
	if repeated != nil && repeated.ID != c.holderID {
		return c.countResult(&ca.Issued{Record: *repeated, Existing: true}, nil)
	}
	for _, r := range slices.Backward(existing) {
		if certifies(r, key) {
			return c.Renew(ctx, r)
		}
	}
	// A new key must not give the holder a longer validity, nor lose its lot.
	newest := existing[len(existing)-1]
	request.Lot = newest.Lot
	request.Note = newest.Note
	if request.Template.CheckValidity(newest.RequestedValidity) == nil {
		request.Validity = newest.RequestedValidity
	}
	request.Replace = true
	return c.Issue(ctx, request)
}

// provenKey returns a CSR's key. A renewal looks at no CSR, so the proof of
// possession is checked here.
func provenKey(request *csr.Request) (*keys.PublicKey, error) {
	key, err := request.PublicKey()
	if err == nil {
		err = request.CheckSignature()
	}
	if err != nil {
		return nil, &ca.Refusal{Cause: ca.BadRequest, Err: err}
	}
	return key, nil
}

func ofTemplate(records []ca.Record, name string) []ca.Record {
	return slices.DeleteFunc(records, func(r ca.Record) bool { return r.Template != name || r.Certificate == nil })
}

func certifies(r ca.Record, key *keys.PublicKey) bool {
	certified, _ := r.Certificate.PublicKey()
	return key.Equal(certified)
}

// recentRekey returns the certificate that a re-enrolment with this new key got
// a short while ago, or nil. existing holds a system title's certificates, oldest first. For a
// short-lived certificate, the window ends halfway through its life.
func (s *Service) recentRekey(existing []ca.Record, key *keys.PublicKey) *ca.Record {
	first := slices.IndexFunc(existing, func(r ca.Record) bool { return certifies(r, key) })
	if first < 1 || first != len(existing)-1 {
		return nil
	}
	r := &existing[first]
	if r.Status != ca.Valid || r.RevokedCA != "" {
		return nil
	}
	if s.Now().Sub(r.Recorded) > min(rekeyRetryWindow, r.NotAfter.Sub(r.Recorded)/2) {
		return nil
	}
	return r
}

// ReenrolByCertificate is [Caller.Reenrol] for a client that has logged in with the
// certificate that it renews or replaces (RFC 7030 3.3.2). The template may be
// "". It also returns the account under which the client acts, if there is one.
func (s *Service) ReenrolByCertificate(ctx context.Context, certificate *cert.Certificate, template string, request *csr.Request) (*ca.Issued, string, error) {
	caller, existing, err := s.LoginByCertificate(ctx, certificate)
	if errors.Is(err, access.ErrCredentials) {
		if issued := s.repeatedRekey(ctx, certificate, request); issued != nil {
			s.Count(access.MutualTLS, Existing, 1)
			return issued, "", nil
		}
	}
	if err != nil {
		return nil, "", err
	}
	issued, err := caller.reenrolOwn(ctx, existing, template, request)
	return issued, caller.Name, err
}

func (c Caller) reenrolOwn(ctx context.Context, existing ca.Record, template string, request *csr.Request) (*ca.Issued, error) {
	if template != "" && template != existing.Template {
		return c.countResult(nil, refuse(ca.Forbidden, "use the label "+existing.Template+", or a token",
			"certificate %v can re-enrol only for its own template, not for %.80q", existing.Serial, template))
	}
	if title, err := request.Title(); err != nil || existing.Title == nil || title != *existing.Title {
		return c.countResult(nil, refuse(ca.Forbidden, "the CSR must have the certificate's subject (RFC 7030 4.2.2)",
			"certificate %v can re-enrol only for its own system title", existing.Serial))
	}
	offered, err := c.Template(existing.Template)
	if err != nil {
		return c.countResult(nil, err)
	}
	return c.Reenrol(ctx, ca.Request{CSR: request, Template: offered, Title: existing.Title})
}

// repeatedRekey serves a client that repeats a re-enrolment with a new key. Its
// old certificate is superseded by then, and without this it could never get the
// new one. Nothing is issued, and the answer is a certificate for a key that the
// client holds. It returns nil for any other request.
func (s *Service) repeatedRekey(ctx context.Context, certificate *cert.Certificate, request *csr.Request) *ca.Issued {
	records, err := s.PKI.Find(ctx, ca.Selector{Certificate: certificate})
	if err != nil {
		return nil
	}
	old := records[0]
	if old.Status != ca.Revoked || old.Revocation.Reason != cert.Superseded || old.Title == nil {
		return nil
	}
	key, err := provenKey(request)
	if err != nil {
		return nil
	}
	existing, err := s.PKI.Find(ctx, ca.Selector{Title: old.Title})
	if err != nil {
		return nil
	}
	successor := s.recentRekey(ofTemplate(existing, old.Template), key)
	if successor == nil {
		return nil
	}
	return &ca.Issued{Record: *successor, Existing: true}
}
