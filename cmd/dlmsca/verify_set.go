package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/verify"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

// verifySet validates any number of certificates, and writes a report like lint's.
func (a *app) verifySet(ctx context.Context, f *verifyFlags, paths []string, read walk.ReadFunc) error {
	checker, err := verify.New(f.options)
	if err != nil {
		return err
	}
	spec := f.options.Spec
	run, err := a.startReport("verify", profiles.Rules(), &f.reportFlags, spec)
	if err != nil {
		return err
	}
	defer run.close()
	run.SetVerification(f.options)
	waiverTime := slices.MaxFunc([]time.Time{time.Now(), f.options.Chain.Time}, time.Time.Compare)
	run.adjust = func(findings profiles.Findings, file string) profiles.Findings {
		return spec.Apply(findings, file, waiverTime)
	}

	reasons := map[chain.Reason]bool{}
	withoutPolicy := 0
	observe := func(item *report.Item) {
		reasons[item.Reason] = true
		if item.NoPolicy {
			withoutPolicy++
		}
	}
	walker := walk.Walker[[]report.Item]{Read: read, Kind: input.Certificate, Work: checker.File, WorkForLarge: checker.ForLarge}
	if err := run.addAll(ctx, walker.Paths(ctx, paths...), observe); err != nil {
		return err
	}
	err = run.finish()
	for _, reason := range slices.Sorted(maps.Keys(reasons)) {
		if fix := f.hint(reason); fix != "" {
			a.Notef("hint: %s: %s", reason, fix)
		}
	}
	if withoutPolicy > 0 {
		a.Notef("warning: paths that are valid for none of the policies of --policy: %d; add --explicit-policy to refuse them", withoutPolicy)
	}
	return err
}
