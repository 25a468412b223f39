package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
)

const (
	// manyCertificates is the number from which revoke asks at a terminal.
	manyCertificates = 10
	// shownInQuestion is how many certificates the question lists.
	shownInQuestion = 5
)

// revocationQuestion returns the lines that ask whether to make the planned
// changes, or nil if they need no question.
func revocationQuestion(plan []ca.Change, reason cert.Reason, fromList bool) []string {
	var cas, others []string
	holders := map[string]bool{}
	for _, change := range plan {
		switch {
		case !change.Changed:
			continue
		case isCAChange(change):
			cas = append(cas, "  "+describe(change.Record)+": "+describeDependents(change))
		default:
			others = append(others, "  "+describe(change.Record))
		}
		holders[change.Holder()] = true
	}
	count := len(cas) + len(others)
	if len(cas) == 0 && count < manyCertificates && (!fromList || count < 2) {
		return nil
	}
	if len(others) > shownInQuestion {
		more := fmt.Sprintf("  and %d more, which --dry-run lists", len(others)-shownInQuestion)
		others = append(others[:shownInQuestion], more)
	}
	what := countOf(count, "certificate") + " of " + countOf(len(holders), "holder")
	question := fmt.Sprintf("Revoke %s as %v? This cannot be undone.", what, reason)
	if reason == cert.CertificateHold {
		question = fmt.Sprintf("Put %s on hold?", what)
	}
	return slices.Concat(cas, others, []string{question})
}

// isCAChange reports whether a CA's certificate is changed. It cannot use
// [ca.Record.MayBeCA]: a server sends records without their certificates, and
// then every record without a system title would count as a CA's.
func isCAChange(c ca.Change) bool {
	return c.Dependents > 0 || c.Profile.IsCA() || c.Certificate != nil && c.Certificate.IsCA()
}

func describeDependents(c ca.Change) string {
	return "this is a CA, and " + countOf(c.Dependents, "certificate") + " below it will not validate through it"
}

// reportChanges prints each change, and then what remains to be done.
func (a *app) reportChanges(changes []ca.Change, opts ca.RevokeOptions) {
	var outdatedCAs []string
	leftValid := map[cert.Serial]bool{}
	for _, change := range changes {
		a.Warn(change.Warnings...)
		if change.Changed && change.Revocation != nil && change.Dependents > 0 {
			a.Warn(fmt.Sprintf("%v: %s", change.Serial, describeDependents(change)))
		}
		for _, serial := range change.LeftValid {
			leftValid[serial] = true
		}
		if change.Changed && !slices.Contains(outdatedCAs, change.CA) {
			outdatedCAs = append(outdatedCAs, change.CA)
		}
		if a.JSON {
			change.Certificate = nil
			_ = a.PrintJSON(change) // the session reports a failed write
		} else {
			a.Printf("%s", describeChange(change, opts.DryRun))
		}
	}
	if len(changes) > 1 || opts.DryRun {
		a.Notef("%s", summariseChanges(changes, opts))
	}
	if len(leftValid) > 0 {
		a.Warn(fmt.Sprintf("the same keys still work through %s: repeat the command with --same-key", countOf(len(leftValid), "other certificate")))
	}
	if opts.DryRun || a.server.url != "" { // a server signs the next CRL by itself
		return
	}
	for _, name := range outdatedCAs {
		a.Notef("note: this is published with the next CRL: dlmsca crl --ca %s", name)
	}
}

func summariseChanges(changes []ca.Change, opts ca.RevokeOptions) string {
	var changed, updated, unchanged int
	for _, change := range changes {
		switch {
		case change.PreviousReason != nil:
			updated++
		case change.Changed:
			changed++
		default:
			unchanged++
		}
	}
	verb := "revoked"
	switch opts.Reason {
	case cert.CertificateHold:
		verb = "put on hold"
	case cert.RemoveFromCRL:
		verb = "released"
	}
	if opts.DryRun {
		verb = "would be " + verb
	}
	parts := []string{fmt.Sprintf("%d %s", changed, verb)}
	if updated > 0 {
		parts = append(parts, fmt.Sprintf("%d revoked earlier and reported as compromised", updated))
	}
	parts = append(parts, fmt.Sprintf("%d unchanged", unchanged))
	if opts.DryRun {
		return "dry run: " + strings.Join(parts, ", ")
	}
	return strings.Join(parts, ", ")
}

func describeChange(c ca.Change, dryRun bool) string {
	what := describe(c.Record)
	verb := func(done, planned string) string {
		if dryRun {
			return "would " + planned + " "
		}
		return done + " "
	}
	switch {
	case c.Revocation == nil && c.Changed:
		return verb("released", "release") + what
	case c.Revocation == nil:
		return "not on hold, and unchanged: " + what
	case c.Status == ca.OnHold && c.Changed:
		return verb("put on hold", "put on hold") + what
	case c.Status == ca.OnHold:
		return "already on hold: " + what + ", since " + cli.FormatTime(c.Revocation.Time)
	case c.PreviousReason != nil:
		return verb("updated", "update") + fmt.Sprintf("%s: %v, revoked earlier as %v", what, c.Revocation.Reason, *c.PreviousReason)
	case c.Changed:
		return verb("revoked", "revoke") + what + ": " + c.Revocation.Reason.String()
	}
	return "already revoked: " + what + ", since " + cli.FormatTime(c.Revocation.Time) + ": " + c.Revocation.Reason.String()
}
