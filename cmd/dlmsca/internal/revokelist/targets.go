package revokelist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Revoker is a local PKI or the client of a server.
type Revoker interface {
	Revoke(context.Context, []ca.Selector, ca.RevokeOptions) ([]ca.Change, error)
}

// Targets are the certificates that one command revokes or releases.
type Targets struct {
	ListPath string        // the list's file, or "" if there is no list
	Listed   []Entry       // the list's rows
	Named    []ca.Selector // the certificates named on the command line
	InLot    []ca.Selector // those of a lot
}

// Restrict applies --ca and --profile to the list's rows. An empty value sets
// no restriction. A row that says otherwise is an error and is never overridden,
// because another CA may have a certificate with the same serial.
func (t *Targets) Restrict(caName string, profile profiles.Profile) error {
	for i, entry := range t.Listed {
		s := &t.Listed[i].Selector
		if caName != "" && s.CA != "" && s.CA != caName {
			return t.errorAt(entry, fmt.Errorf("it names CA %q, but --ca names %q", s.CA, caName))
		}
		if profile != "" && s.Profile != "" && s.Profile != profile {
			return t.errorAt(entry, fmt.Errorf("it names the profile %v, but --profile names %v", s.Profile, profile))
		}
		s.CA = cmp.Or(s.CA, caName)
		s.Profile = cmp.Or(s.Profile, profile)
	}
	return nil
}

// AddLot adds the records of a lot. A hold or a release skips those that are revoked,
// unless the lot has no others. A CA's certificate is never revoked as a part of a lot.
func (t *Targets) AddLot(name string, records iter.Seq2[ca.Record, error], reason cert.Reason) error {
	reversible := reason == cert.CertificateHold || reason == cert.RemoveFromCRL
	var skipped []ca.Selector
	for r, err := range records {
		if err != nil {
			return err
		}
		if r.MayBeCA() {
			return cli.Refusal(hint.With(fmt.Errorf("the lot %q has a CA's certificate (%s)", name, r.Subject),
				"narrow the lot with --profile, and name a CA's certificate by itself"))
		}
		s := ca.Selector{Serial: r.Serial, CA: r.CA}
		if reversible && r.Status == ca.Revoked {
			skipped = append(skipped, s)
		} else {
			t.InLot = append(t.InLot, s)
		}
	}
	if len(t.InLot) == 0 {
		t.InLot = skipped
	}
	if len(t.InLot) == 0 {
		return cli.Refusal(hint.With(fmt.Errorf("the lot %q has no matching certificate", name), "check its name, in which case matters: dlmsca list shows the lots"))
	}
	return nil
}

func (t *Targets) errorAt(entry Entry, err error) error {
	return fmt.Errorf("%s: %s: %w", input.Name(t.ListPath), entry.Place, err)
}

func selectorsOf(entries []Entry) []ca.Selector {
	selectors := make([]ca.Selector, len(entries))
	for i, entry := range entries {
		selectors[i] = entry.Selector
	}
	return selectors
}

// Revoke changes all targets or none. A refusal names the list's row.
func (t *Targets) Revoke(ctx context.Context, pki Revoker, opts ca.RevokeOptions) ([]ca.Change, error) {
	ctx = ca.WithGuard(ctx, t.guardCAs()) // a server has its own guard, and changes no CA
	if err := t.checkNotOwnTakeover(ctx, pki, opts); err != nil {
		return nil, err
	}
	changes, err := pki.Revoke(ctx, slices.Concat(selectorsOf(t.Listed), t.Named, t.InLot), opts)
	refusal, refused := errors.AsType[*ca.Refusal](err)
	if !refused {
		return changes, err
	}
	if errRow := t.findRefusedRow(ctx, pki, opts); errRow != nil {
		return nil, errRow
	}
	i := slices.IndexFunc(t.Named, func(s ca.Selector) bool { return s.Unlabelled })
	if i >= 0 && mayBeMisreadDigits(refusal) {
		digits := fmt.Sprintf("%016s", t.Named[i].Serial.String())
		fix := "for all certificates of a system title, write --title " + digits
		if refusal.Cause == ca.Ambiguous {
			fix += "; for a serial, write 0x" + digits
		}
		return nil, hint.With(err, "%s", fix)
	}
	return nil, err
}

// checkNotOwnTakeover refuses a takeover's report in the PKI that took the meters over,
// where its system titles name the new certificates. All rows of a report are from one
// PKI, so a dry run for one of its new certificates shows whether that is this one.
func (t *Targets) checkNotOwnTakeover(ctx context.Context, pki Revoker, opts ca.RevokeOptions) error {
	i := slices.IndexFunc(t.Listed, func(e Entry) bool { return e.successor != (cert.Serial{}) })
	if i < 0 {
		return nil
	}
	entry := t.Listed[i]
	opts.DryRun = true
	if _, err := pki.Revoke(ctx, []ca.Selector{{Serial: entry.successor}}, opts); err != nil {
		return nil // If the cause is not an unknown serial, the revocation fails too.
	}
	err := fmt.Errorf("this PKI has taken the meter over, so the report would revoke its new certificate %v", entry.successor)
	return cli.Refusal(t.errorAt(entry, hint.With(err, `the report is for the manufacturer's PKI; if you do mean the new certificates, remove its column "datasign"`)))
}

// mayBeMisreadDigits reports whether a refusal may come from taking a system title
// for a serial, or the reverse.
func mayBeMisreadDigits(refusal *ca.Refusal) bool {
	return refusal.Cause == ca.NotFound || refusal.Cause == ca.Ambiguous
}

// guardCAs refuses a CA's certificate that only the list names. It checks the
// store's record and not the row, so it works for every form of row.
func (t *Targets) guardCAs() ca.Guard {
	listed := map[cert.Serial]bool{}
	endEntities := map[cert.Serial]bool{} // the list holds these certificates, and the Reader has checked them
	for _, entry := range t.Listed {
		if c := entry.Selector.Certificate; c != nil {
			endEntities[c.Serial()] = true
		} else {
			listed[entry.Selector.Serial] = true
		}
	}
	return func(w ca.Withdrawal) *ca.Refusal {
		namedOtherwise := len(t.Named) > 0 || len(t.InLot) > 0 || endEntities[w.Serial]
		if !w.MayBeCA() || namedOtherwise && !listed[w.Serial] {
			return nil
		}
		if w.Certificate == nil && w.Status == ca.Revoked {
			return nil // as after a recovery from a CRL: the list may be run again
		}
		err := listedCAError(w.Subject)
		if w.Certificate == nil {
			err = fmt.Errorf("certificate %v (%s) may be a CA's: only its index line is on record, and it has no system title", w.Serial, w.Subject)
		}
		return &ca.Refusal{Cause: ca.BadRequest, Err: err, Fix: caHint}
	}
}

// findRefusedRow returns the refusal of the list's first bad row, or nil. The
// engine and the server refuse a call as a whole, so it bisects with dry runs.
func (t *Targets) findRefusedRow(ctx context.Context, pki Revoker, opts ca.RevokeOptions) error {
	opts.DryRun = true
	try := func(entries []Entry) *ca.Refusal {
		_, err := pki.Revoke(ctx, selectorsOf(entries), opts)
		refusal, _ := errors.AsType[*ca.Refusal](err)
		return refusal
	}
	suspects := t.Listed
	if len(suspects) == 0 || try(nil) != nil { // the refusal is about the options, not a row
		return nil
	}
	for len(suspects) > 1 {
		half := len(suspects) / 2
		if try(suspects[:half]) != nil {
			suspects = suspects[:half]
		} else {
			suspects = suspects[half:]
		}
	}
	refusal := try(suspects)
	if refusal == nil {
		return nil
	}
	if suspects[0].Selector.Unlabelled && mayBeMisreadDigits(refusal) {
		const advice = `16 hex digits are read as a system title; a first line "serial" or "title" says which is meant`
		return t.errorAt(suspects[0], hint.With(refusal, "%s (%s)", cli.Hint(refusal), advice))
	}
	return t.errorAt(suspects[0], refusal)
}
