package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/internal/readahead"
)

// A lastLoad is what the latest call of load found. It predicts the next one, and
// no decision rests on it.
type lastLoad struct {
	cas                 *hierarchy.Hierarchy
	hasLateCertificates bool
}

// expectLoad lets a transaction read ahead what load reads for the jobs.
func (p *PKI) expectLoad(ctx context.Context, jobs []*job) context.Context {
	return readahead.With(ctx, func(plan *readahead.Plan) {
		last := p.lastLoad.Load()
		if last == nil {
			last = &lastLoad{cas: &hierarchy.Hierarchy{}}
		}
		last.cas.PlanRead(plan)
		plan.Values = append(plan.Values, readahead.Value{Space: records.LateSpace, Name: records.LateMarker})
		for _, j := range jobs {
			plan.Keys = append(plan.Keys, j.Fingerprint)
			if !j.Profile().IsCA() {
				plan.Titles = append(plan.Titles, j.Holder.Title)
			}
			if last.hasLateCertificates {
				plan.Values = append(plan.Values, readahead.Value{Space: records.LateSpace, Name: j.Fingerprint.String()})
			}
			if j.condition != nil {
				plan.Values = append(plan.Values, j.condition.Values...)
			}
		}
	})
}

// expectCommit is expectLoad, and adds what the writing of the signed jobs reads.
func (p *PKI) expectCommit(ctx context.Context, jobs []*job) context.Context {
	return readahead.With(p.expectLoad(ctx, jobs), func(plan *readahead.Plan) {
		for _, j := range jobs {
			if j.signed == nil {
				continue
			}
			plan.Serials = append(plan.Serials, j.signed.Serial().Bytes())
			plan.Additions = append(plan.Additions, readahead.Addition{
				CA: j.signedBy.Name, Lot: j.Lot, NotAfter: j.signed.NotAfter(), Pending: j.Pending,
			})
			if !j.Template.IsBuiltin() {
				plan.Values = append(plan.Values, readahead.Value{Space: records.TemplateSpace, Name: j.Template.Digest()})
			}
		}
	})
}
