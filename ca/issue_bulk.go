package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/bulk"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
)

// admitInBulk admits jobs, and verifies their proofs of possession together.
func (p *PKI) admitInBulk(ctx context.Context, jobs []*job) {
	requests := make([]*rules.Request, len(jobs))
	for i, j := range jobs {
		requests[i] = &j.Request
	}
	rules.ProvePossession(requests)
	for _, j := range jobs {
		j.err = ctx.Err()
		if j.err == nil {
			j.err = j.Admit(p.opts.Online)
		}
	}
}

// prepareInBulk is prepare, but verifies the new signatures of end entities together.
// A job gets its certificate only after that.
func (p *PKI) prepareInBulk(ctx context.Context, jobs []*job) {
	inBulk := bulk.Pays(len(jobs))
	for _, j := range jobs {
		j.verifyLater = inBulk && j.err == nil && !j.Profile().IsCA()
	}
	p.prepare(ctx, jobs)
	verifyInBulk(jobs)
	for _, j := range jobs {
		if j.signErr != nil { // A faulty key must end the stream at once.
			j.err = j.signErr
		}
	}
}

// verifyInBulk verifies the signatures that were left for later, and so gives those
// jobs their certificates.
func verifyInBulk(jobs []*job) {
	var waiting []*job
	var unverified []*signing.Unverified
	for _, j := range jobs {
		if j.unverified != nil && j.err == nil {
			waiting = append(waiting, j)
			unverified = append(unverified, j.unverified)
		}
		j.verifyLater = false // The commit may have to sign again.
		j.unverified = nil
	}
	signing.Prove(unverified)
	for i, j := range waiting {
		j.signed, j.signErr = unverified[i].Verify()
	}
}
