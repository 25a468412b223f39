package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// A Request asks for one certificate. From the CSR the engine takes the key and
// the system title (for a CA, its subject), and nothing else unless the template says so.
type Request struct {
	CSR      *csr.Request
	Template *templates.Template
	// CA names the issuer. It may be left out if there is one active Sub-CA.
	CA string
	// Title, if set, is the system title that the CSR must name.
	Title *systitle.Title
	// Replace allows a new key for a system title that has a certificate of the
	// same profile, and revokes that one as superseded.
	Replace bool
	// Pending leaves the certificate pending, and what it replaces valid,
	// until [PKI.Confirm].
	Pending bool
	// Lot and Note are kept in the record, and not in the certificate. A lot has up
	// to 64 characters and a note up to 500, on one line. A retry changes neither.
	Lot, Note string
	// Validity, if not zero, replaces the template's, and must not be longer.
	// Renewals keep it. A request with another Validity is not a retry.
	Validity time.Duration
}

// Issued is a certificate that has been saved in the store.
type Issued struct {
	Record
	// Existing means that the request was a retry, and got the certificate
	// that it got before.
	Existing bool `json:"existing"`
	// Replaced are the certificates that were revoked as superseded.
	Replaced []cert.Serial `json:"replaced,omitempty"`
	Warnings []string      `json:"warnings,omitempty"`
}

// Issue returns the certificate for a request, once it is on disk. The same key,
// system title and template give the same certificate for as long as that is
// valid, so a call that failed or was interrupted can be repeated.
//
// Concurrent calls share their commits. For a batch of requests,
// [PKI.IssueEach] is faster.
func (p *PKI) Issue(ctx context.Context, request Request) (*Issued, error) {
	j := newJob(ctx, request)
	j.err = j.Admit(p.opts.Online)
	return p.signAndCommit(ctx, j)
}

// signAndCommit signs and commits an admitted job.
func (p *PKI) signAndCommit(ctx context.Context, j *job) (*Issued, error) {
	if j.err != nil {
		return nil, j.err
	}
	if !p.signWithoutReading(j) {
		p.prepare(ctx, []*job{j})
	}
	if j.err != nil {
		return nil, j.err
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p.untilDecided(ctx, []*job{j}, func([]*job) {
		p.commits.join(j, func(group []*job) {
			verifyInBulk(group)
			// One caller's cancellation must not fail the others.
			p.commitOnce(context.WithoutCancel(ctx), group, nil)
		})
	})
	if j.issued != nil && !j.issued.Existing {
		p.credit.earn()
	}
	return j.issued, j.err
}

// Template returns a built-in template or reads a file, like [templates.Load].
// An online CA has the same method, which returns the server's templates.
func (p *PKI) Template(_ context.Context, nameOrPath string) (*templates.Template, error) {
	return templates.Load(nameOrPath)
}
