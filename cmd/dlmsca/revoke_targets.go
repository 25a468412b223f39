package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/revokelist"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// targetFlags name certificates, or narrow what is named.
type targetFlags struct {
	titles  []systitle.Title
	from    string
	caName  string
	profile profiles.Profile
}

// targets are the certificates that revoke or release is asked to change.
type targets struct {
	listPath string
	listed   []revokelist.Entry
	named    []ca.Selector // on the command line
}

func (a *app) readTargets(args []string, flags targetFlags) (*targets, error) {
	t := &targets{listPath: flags.from}
	if flags.from != "" {
		data, err := a.ReadFile(flags.from, input.BundleLimit)
		if err != nil {
			return nil, err
		}
		t.listed, err = revokelist.Reader{Path: flags.from, ReadCertificate: a.readCertificate, Warn: a.Warn}.Read(data)
		if err != nil {
			return nil, err
		}
	}
	for i := range t.listed {
		if err := flags.narrow(&t.listed[i].Selector); err != nil {
			return nil, t.errorAt(t.listed[i], err)
		}
	}
	for _, arg := range args {
		s, err := a.selector(arg)
		if err != nil {
			return nil, err
		}
		_, errTitle := systitle.Parse(arg)
		s.Unlabelled = errTitle == nil && s.Certificate == nil
		s.CA = flags.caName
		s.Profile = flags.profile
		t.named = append(t.named, s)
	}
	for _, title := range flags.titles {
		t.named = append(t.named, ca.Selector{Title: &title, CA: flags.caName, Profile: flags.profile})
	}
	if len(t.listed) == 0 && len(t.named) == 0 {
		return nil, cli.Usagef("name the certificates: by serial or file, with --title, or with --from")
	}
	return t, nil
}

// narrow applies --ca and --profile to a row. They never override the row,
// since another CA may have a certificate with the same serial.
func (f targetFlags) narrow(s *ca.Selector) error {
	if f.caName != "" {
		if s.CA != "" && s.CA != f.caName {
			return fmt.Errorf("it names CA %q, but --ca names %q", s.CA, f.caName)
		}
		s.CA = f.caName
	}
	if f.profile != "" {
		if s.Profile != "" && s.Profile != f.profile {
			return fmt.Errorf("it names the profile %v, but --profile names %v", s.Profile, f.profile)
		}
		s.Profile = f.profile
	}
	return nil
}

func (t *targets) errorAt(entry revokelist.Entry, err error) error {
	return fmt.Errorf("%s: %s: %w", input.Name(t.listPath), entry.Place, err)
}

func selectorsOf(entries []revokelist.Entry) []ca.Selector {
	selectors := make([]ca.Selector, len(entries))
	for i, entry := range entries {
		selectors[i] = entry.Selector
	}
	return selectors
}

// revoke changes all targets or none. A refusal names the list's row.
func (t *targets) revoke(ctx context.Context, pki authority, opts ca.RevokeOptions) ([]ca.Change, error) {
	ctx = ca.WithGuard(ctx, t.guardCAs()) // a server has its own guard, and changes no CA
	changes, err := pki.Revoke(ctx, append(selectorsOf(t.listed), t.named...), opts)
	refusal, refused := errors.AsType[*ca.Refusal](err)
	if !refused {
		return changes, err
	}
	if errRow := t.findRefusedRow(ctx, pki, opts); errRow != nil {
		return nil, errRow
	}
	i := slices.IndexFunc(t.named, func(s ca.Selector) bool { return s.Unlabelled })
	if i >= 0 && isAboutReading(refusal) {
		digits := fmt.Sprintf("%016s", t.named[i].Serial.String())
		fix := "for all certificates of a system title, write --title " + digits
		if refusal.Cause == ca.Ambiguous {
			fix += "; for a serial, write 0x" + digits
		}
		return nil, hint.With(err, "%s", fix)
	}
	return nil, err
}

// isAboutReading reports whether a refusal may come from taking a system title
// for a serial, or the reverse.
func isAboutReading(refusal *ca.Refusal) bool {
	return refusal.Cause == ca.NotFound || refusal.Cause == ca.Ambiguous
}

// guardCAs refuses a CA's certificate that only the list names. It goes by the
// record, so it holds whatever the row looks like and however the CA was recorded.
func (t *targets) guardCAs() ca.Guard {
	listed := map[cert.Serial]bool{}
	endEntities := map[cert.Serial]bool{} // whose certificates the list's reader has seen
	for _, entry := range t.listed {
		if c := entry.Selector.Certificate; c != nil {
			endEntities[c.Serial()] = true
		} else {
			listed[entry.Selector.Serial] = true
		}
	}
	return func(w ca.Withdrawal) *ca.Refusal {
		namedOtherwise := len(t.named) > 0 || endEntities[w.Serial]
		if !w.MayBeCA() || namedOtherwise && !listed[w.Serial] {
			return nil
		}
		if w.Certificate == nil && w.Status == ca.Revoked {
			return nil // as after a recovery from a CRL: the list may be run again
		}
		err := fmt.Errorf("the list holds the certificate of the CA %s", w.Subject)
		if w.Certificate == nil {
			err = fmt.Errorf("certificate %v (%s) may be a CA's: only its index line is on record, and it has no system title", w.Serial, w.Subject)
		}
		return &ca.Refusal{Cause: ca.BadRequest, Err: err, Fix: revokelist.CAHint}
	}
}

// findRefusedRow returns the refusal of the list's first bad row, or nil. The
// engine and the server refuse a call as a whole, so it bisects with dry runs.
func (t *targets) findRefusedRow(ctx context.Context, pki authority, opts ca.RevokeOptions) error {
	opts.DryRun = true
	try := func(entries []revokelist.Entry) *ca.Refusal {
		_, err := pki.Revoke(ctx, selectorsOf(entries), opts)
		refusal, _ := errors.AsType[*ca.Refusal](err)
		return refusal
	}
	suspects := t.listed
	if len(suspects) == 0 || try(nil) != nil { // the options are at fault, not a row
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
	if suspects[0].Selector.Unlabelled && isAboutReading(refusal) {
		refusal.Fix += ` (16 hex digits are read as a system title; a first line "serial" or "title" settles it)`
	}
	return t.errorAt(suspects[0], refusal)
}
