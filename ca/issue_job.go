package ca

import (
	"context"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/precondition"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A job is one request on its way through three stages: admit, prepare, commit.
type job struct {
	rules.Request
	actor     string
	condition *precondition.Condition[*store.Tx] // It may be nil.

	// Set by prepare. The certificate must not be returned before it is committed.
	signed         *cert.Certificate
	signedBy       *hierarchy.Authority // nil until the key has been asked to sign
	signedPolicies []cert.OID           // the PKI's policies at that time
	signErr        error                // It is the outcome only if the commit needs that signature.
	signWarnings   []string

	// If verifyLater is set, sign sets unverified instead of signed. See verifyInBulk.
	verifyLater bool
	unverified  *signing.Unverified

	// needsKeyOf is the CA whose key was not open, if a commit had to postpone the job.
	needsKeyOf *hierarchy.Authority

	// The outcome is one of these.
	issued *Issued
	err    error
}

func newJob(ctx context.Context, r Request) *job {
	j := &job{
		Request: rules.Request{
			CSR: r.CSR, Template: r.Template, CA: r.CA, Title: r.Title,
			Replace: r.Replace, Pending: r.Pending, Lot: r.Lot, Note: r.Note, Validity: r.Validity.Truncate(time.Second),
		},
		actor:     actorOf(ctx),
		condition: precondition.Of[*store.Tx](ctx),
	}
	if guard := guardOf(ctx); guard != nil {
		j.Guard = guard.check
	}
	return j
}

// prepare signs, outside the store's lock, those admitted jobs that look as if
// they will need a new certificate. Commit decides again.
func (p *PKI) prepare(ctx context.Context, jobs []*job) {
	jobs = withoutFailed(jobs)
	if len(jobs) == 0 {
		return
	}
	state := rules.NewState(nil)
	if err := p.store.View(p.expectLoad(ctx, jobs), func(tx *store.Tx) error { return p.load(tx, state, jobs) }); err != nil {
		failAll(jobs, err)
		return
	}
	open := func(a *hierarchy.Authority) (signing.Signer, error) { return p.keyring.Signer(ctx, a) }
	for i, j := range jobs {
		if j.err != nil { // Its condition does not hold.
			continue
		}
		d, err := state.Decide(&j.Request)
		if err != nil || d.Existing != nil {
			continue
		}
		j.err = p.sign(j, d.Issuer, state.CAs, open)
		if j.err != nil && !refusal.Is(j.err) {
			failAll(jobs[i:], j.err)
			return
		}
	}
}

// sign builds, lints and signs the job's certificate. It asks for the key last,
// so that nobody is prompted for a request that is refused.
func (p *PKI) sign(j *job, issuer *hierarchy.Authority, cas *hierarchy.Hierarchy, signerOf func(*hierarchy.Authority) (signing.Signer, error)) error {
	approved, err := p.approve(j, issuer, cas)
	if err != nil {
		return err
	}
	s, err := signerOf(issuer)
	if err != nil {
		return err
	}
	if j.verifyLater {
		j.unverified, err = s.SignUnverified(approved)
	} else {
		j.signed, err = s.SignCertificate(approved)
	}
	j.signedBy = issuer
	j.signedPolicies = cas.Policies
	return err
}

// isSignedFor reports whether the job was signed as it would be now. Since then, the
// CA may have been replaced or certified again.
func (j *job) isSignedFor(issuer *hierarchy.Authority, cas *hierarchy.Hierarchy) bool {
	return issuer.HasSameChain(j.signedBy) && slices.Equal(j.signedPolicies, cas.Policies)
}

// approve builds and lints the job's certificate, without signing it.
func (p *PKI) approve(j *job, issuer *hierarchy.Authority, cas *hierarchy.Hierarchy) (approved profiles.Approved, err error) {
	approved, j.signWarnings, err = rules.Build(j.Template, templates.Input{
		Key: j.Key, Policies: cas.Policies, Validity: j.Validity,
		Title: j.Holder.Title, Subject: j.Subject, Request: j.CSR, Previous: j.Previous,
	}, issuer, p.opts.Now())
	return approved, err
}

func withoutFailed(jobs []*job) []*job {
	remaining := make([]*job, 0, len(jobs))
	for _, j := range jobs {
		if j.err == nil {
			remaining = append(remaining, j)
		}
	}
	return remaining
}

func failAll(jobs []*job, err error) {
	for _, j := range jobs {
		j.issued = nil
		j.err = err
	}
}
