package shipment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// A lot collects the meters of an export, and checks that they are complete.
type lot struct {
	ExportOptions
	signer, root *cert.Certificate

	meters    []*lotMeter         // in the order of their system titles
	cas       []*cert.Certificate // those of the meters' certificates
	underRoot map[string]bool     // by the name of a CA
	refused   vault.Refusal
	warnings  []string
}

type lotMeter struct {
	title        systitle.Title
	keys         []vault.Key
	certificates [][]byte
	profiles     []profiles.Profile
	refused      bool
}

func (m *lotMeter) keyNames() []vault.Name {
	var names []vault.Name
	for _, k := range m.keys {
		names = append(names, k.Name)
	}
	return names
}

func newLot(o ExportOptions, signerPath []*cert.Certificate) *lot {
	return &lot{ExportOptions: o, signer: signerPath[0], root: signerPath[len(signerPath)-1], underRoot: map[string]bool{}}
}

func (l *lot) refuse(m *lotMeter, err error) {
	m.refused = true
	l.refused = append(l.refused, &vault.MeterError{Title: m.title, Err: err})
}

func compareTitles(a, b systitle.Title) int { return bytes.Compare(a[:], b[:]) }

func (l *lot) collect(ctx context.Context) error {
	members, err := l.findMembers(ctx)
	if err != nil {
		return err
	}
	for _, title := range l.Exclude {
		if _, isMember := members[title]; !isMember {
			return refusef("meter %v cannot be excluded, because it is not in the lot %q", title, l.Lot)
		}
	}
	for _, title := range l.Exclude {
		delete(members, title)
	}
	switch title, err := l.signer.Title(); {
	case len(members) == 0:
		return hint.Suggest(refusef("the lot %q has no meters to ship", l.Lot), hint.ShipmentCheckLot)
	case len(members) > maxMeters:
		return hint.With(refusef("the lot %q has %d meters, and the limit of a shipment is %d", l.Lot, len(members), maxMeters), "split the lot")
	case err == nil && members[title] != nil:
		return refusef("the signer %s is one of the lot's meters", describe(l.signer))
	}
	for _, title := range slices.SortedFunc(maps.Keys(members), compareTitles) {
		m := &lotMeter{title: title}
		l.meters = append(l.meters, m)
		l.addKeys(m, members[title])
		if err := l.addCertificates(ctx, m); err != nil {
			return err
		}
	}
	refuseLacking(l, (*lotMeter).keyNames, "%s")
	refuseLacking(l, func(m *lotMeter) []profiles.Profile { return m.profiles }, "%s certificate")
	if len(l.refused) > 0 {
		slices.SortStableFunc(l.refused, func(a, b *vault.MeterError) int { return compareTitles(a.Title, b.Title) })
		return l.refused
	}
	l.warnOfSharedKeys()
	return nil
}

// warnOfSharedKeys compares the values, because a key's origin does not show a line's
// key that was imported or sent to many meters. Only the gbek is meant to be shared.
func (l *lot) warnOfSharedKeys() {
	for _, name := range vault.Names() {
		if name == vault.GBEK {
			continue
		}
		holders := map[string]systitle.Title{}
		for _, m := range l.meters {
			i := slices.IndexFunc(m.keys, func(k vault.Key) bool { return k.Name == name })
			if i < 0 {
				continue
			}
			value := string(m.keys[i].Value)
			if other, shared := holders[value]; shared {
				l.warnings = append(l.warnings, fmt.Sprintf("some meters have the same %s, such as %v and %v", name, other, m.title))
				break
			}
			holders[value] = m.title
		}
	}
}

// findMembers returns the lot's meters. One that the vault does not know is nil.
//
// The vault's lot of a meter can be changed, and a certificate's cannot. So where
// the two differ, the vault decides.
func (l *lot) findMembers(ctx context.Context) (map[systitle.Title]*vault.Meter, error) {
	members := map[systitle.Title]*vault.Meter{}
	signerTitle, _ := l.signer.Title()
	for record, err := range l.Records.List(ctx, ca.Query{Lot: l.Lot}) {
		if err != nil {
			return nil, err
		}
		if record.Title != nil && *record.Title != signerTitle {
			members[*record.Title] = nil
		}
	}
	for m, err := range l.Vault.Meters(ctx, "") {
		if err != nil {
			return nil, err
		}
		_, certified := members[m.Title]
		switch {
		case m.Lot == l.Lot, certified && m.Lot == "":
			members[m.Title] = m
		case certified:
			delete(members, m.Title)
			l.warnings = append(l.warnings, fmt.Sprintf("meter %v has a certificate of this lot, but is left out, because the vault has it in the lot %q", m.Title, m.Lot))
		}
	}
	return members, nil
}

func (l *lot) addKeys(m *lotMeter, stored *vault.Meter) {
	if stored == nil || len(stored.Keys) == 0 {
		l.refuse(m, hint.Suggest(vault.ErrUnknownMeter, hint.ShipmentFinishMeter))
		return
	}
	m.keys = stored.Keys
	for i, k := range m.keys {
		m.keys[i].Earlier = nil // frees the memory
		switch {
		case len(k.Candidates) > 0:
			l.refuse(m, hint.Suggest(fmt.Errorf("its new %s is not proved, because the change was interrupted", k.Name), hint.ShipmentFinishMeter))
		case k.Origin == vault.Initial && !l.WithInitialKeys:
			l.refuse(m, hint.Suggest(fmt.Errorf("it still has its initial %s, which other meters may share", k.Name), hint.ShipmentInitialKeys))
		}
	}
}

// addCertificates adds a meter's valid certificates, whatever their lot. It ignores those under other roots.
func (l *lot) addCertificates(ctx context.Context, m *lotMeter) error {
	found, err := l.Records.Find(ctx, ca.Selector{Title: &m.title})
	if err != nil && !isNotFound(err) {
		return err
	}
	var invalid []ca.Record
	for _, r := range found {
		ours, err := l.isUnderRoot(ctx, r.CA)
		switch {
		case err != nil:
			return err
		case !ours || r.Certificate == nil:
		case invalidity(r) != "":
			invalid = append(invalid, r)
		default:
			m.certificates = append(m.certificates, r.Certificate.Raw())
			if !slices.Contains(m.profiles, r.Profile) {
				m.profiles = append(m.profiles, r.Profile)
			}
		}
	}
	var reported []profiles.Profile
	for _, r := range slices.Backward(invalid) {
		replaced := r.Status != ca.Pending && slices.Contains(m.profiles, r.Profile)
		if !replaced && !slices.Contains(reported, r.Profile) {
			l.refuse(m, hint.Suggest(fmt.Errorf("its %s certificate %v is %s", r.Profile, r.Serial, invalidity(r)), hint.ShipmentFinishMeter))
			reported = append(reported, r.Profile)
		}
	}
	switch {
	case len(m.certificates) > maxCertificates:
		l.refuse(m, fmt.Errorf("it has %d valid certificates, and the limit is %d", len(m.certificates), maxCertificates))
	case len(m.certificates)+len(invalid) > 0:
	case len(found) > 0:
		l.refuse(m, fmt.Errorf("it has no certificate under the signer's root %q", l.root.Subject()))
	default:
		l.refuse(m, hint.Suggest(errors.New("it has no certificate"), hint.ShipmentFinishMeter))
	}
	return nil
}

// isUnderRoot reports whether a CA is under the signer's root. If so, it adds that CA's chain to the shipment.
func (l *lot) isUnderRoot(ctx context.Context, name string) (bool, error) {
	if ours, known := l.underRoot[name]; known {
		return ours, nil
	}
	cas, err := l.Records.Chain(ctx, name)
	if err != nil {
		return false, err
	}
	ours := len(cas) > 0 && sameKey(cas[len(cas)-1], l.root)
	l.underRoot[name] = ours
	if !ours {
		return false, nil
	}
	l.cas = addNew(l.cas, cas...)
	return true, nil
}

// refuseLacking refuses the meters that lack something which at least half of
// the lot has. That is what an interrupted run on the line leaves behind.
func refuseLacking[T ~string](l *lot, has func(*lotMeter) []T, format string) {
	counts := map[T]int{}
	for _, m := range l.meters {
		for _, what := range has(m) {
			counts[what]++
		}
	}
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		if 2*counts[what] < len(l.meters) {
			continue
		}
		for _, m := range l.meters {
			if !m.refused && !slices.Contains(has(m), what) {
				err := fmt.Errorf("it has no %s, unlike %d of the lot's %d meters", fmt.Sprintf(format, what), counts[what], len(l.meters))
				l.refuse(m, hint.Suggest(err, hint.ShipmentFinishMeter))
			}
		}
	}
}

// packages yields one key package for each key. A meter's first holds its certificates.
func (l *lot) packages(ctx context.Context) iter.Seq2[*pskc.Package, error] {
	return func(yield func(*pskc.Package, error) bool) {
		for done, m := range l.meters {
			for i, k := range m.keys {
				p := &pskc.Package{
					Serial: m.title.String(), KeyID: keyID(m.title, k.Name), Algorithm: keyAlgorithm(k.Name),
					Secret: pskc.Secret{Value: k.Value}, Start: k.Since,
				}
				if i == 0 {
					p.Certificates = m.certificates
				}
				if !yield(p, ctx.Err()) {
					return
				}
			}
			if l.Progress != nil {
				l.Progress(done+1, len(l.meters))
			}
		}
	}
}
