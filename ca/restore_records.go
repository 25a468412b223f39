package ca

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// issuerOf returns the CA of this PKI that has signed c, or nil.
func (r *restoration) issuerOf(c *cert.Certificate) *authority {
	for _, a := range r.certified() {
		if a.State != store.External && a.cert.Subject().Equal(c.Issuer()) && c.CheckSignature(a.key) == nil {
			return a
		}
	}
	return nil
}

// takeCertificates adds, a page at a time, those that the store lacks.
func (r *restoration) takeCertificates(ctx context.Context, certificates iter.Seq2[*cert.Certificate, error]) error {
	var page []*cert.Certificate
	var candidates []*templates.Template
	foreign := 0
	flush := func() error {
		defer func() { page = nil }()
		return r.store.Update(ctx, func(tx *store.Tx) (err error) {
			if candidates == nil {
				if candidates, err = likelyTemplates(tx); err != nil {
					return err
				}
			}
			records, others, err := r.recordsOf(tx, r.actor, page, candidates)
			if foreign += others; err != nil {
				return err
			}
			return r.add(tx, r.actor, records)
		})
	}
	for c, err := range certificates {
		if page = append(page, c); err == nil && len(page) == store.MaxPage {
			err = flush()
		}
		if err != nil {
			return err
		}
	}
	err := flush()
	if foreign > 0 {
		r.warn("certificates left out because no CA in the backup has signed them: %d", foreign)
	}
	return err
}

// recordsOf returns records for the certificates that are ours and unknown.
func (r *restoration) recordsOf(tx *store.Tx, actor string, page []*cert.Certificate, candidates []*templates.Template) (records []*store.Certificate, foreign int, err error) {
	// Our serials begin with the time, so this is the order of issuing.
	slices.SortStableFunc(page, func(a, b *cert.Certificate) int { return bytes.Compare(a.Serial().Bytes(), b.Serial().Bytes()) })
	known, err := tx.BySerials(project(page, (*cert.Certificate).Serial)...)
	if err != nil {
		return nil, 0, err
	}
	for _, c := range page {
		same := known[c.Serial()]
		if slices.ContainsFunc(same, func(k *store.Certificate) bool { return bytes.Equal(k.DER, c.Raw()) }) {
			continue
		}
		issuer := r.issuerOf(c)
		if issuer == nil {
			foreign++
		} else if ours := issuedBy(same, issuer.Name); ours != nil && len(ours.DER) == 0 {
			if err := keepLateCertificate(tx, actor, ours, c.Raw()); err != nil {
				return nil, 0, err
			}
		} else if ours == nil {
			record := recordOf(issuer.Name, c)
			if i := slices.IndexFunc(candidates, func(t *templates.Template) bool { return makes(t, c, issuer, r.roster.policies) }); i >= 0 {
				setTemplate(record, candidates[i])
			}
			record.Adopted = record.Template == ""
			known[c.Serial()], records = append(same, record), append(records, record)
		}
	}
	return records, foreign, nil
}

func project[T, U any](list []T, of func(T) U) []U {
	out := make([]U, len(list))
	for i, item := range list {
		out[i] = of(item)
	}
	return out
}

func issuedBy(records []*store.Certificate, name string) *store.Certificate {
	if i := slices.IndexFunc(records, func(r *store.Certificate) bool { return r.CA == name }); i >= 0 {
		return records[i]
	}
	return nil
}

// likelyTemplates returns those of the newest certificates, then the built-in ones.
func likelyTemplates(tx *store.Tx) (list []*templates.Template, err error) {
	used, err := tx.Certificates(store.Query{Newest: true})
	if err != nil {
		return nil, err
	}
	for _, name := range templates.Names() {
		used = append(used, &store.Certificate{Template: name})
	}
	for _, r := range used {
		if r.Template != "" && !slices.ContainsFunc(list, func(t *templates.Template) bool { return madeFrom(r, t) }) {
			if t, err := templateOf(tx, r); err == nil {
				list = append(list, t)
			}
		}
	}
	return list, nil
}

// makes reports whether a template gives the very bytes of c. Only then may a
// retry or a renewal rely on it.
func makes(t *templates.Template, c *cert.Certificate, issuer *authority, policies []cert.OID) bool {
	key, err := c.PublicKey()
	if err != nil || t.Profile().KeyUsage() != c.KeyUsage() {
		return false
	}
	title, _ := c.Title()
	in := templates.Input{Serial: c.Serial(), Key: key, Issuer: issuer.cert, Now: c.NotBefore(), Policies: policies, Title: title, Previous: c}
	for range 2 { // the first attempt shows by how much the template backdates
		built, err := t.Build(in)
		if err != nil {
			return false
		}
		draft, err := cert.ParseTBS(built.TBS)
		if same := bytes.Equal(built.TBS, c.RawTBS()); same || err != nil {
			return same
		}
		in.Now = in.Now.Add(c.NotBefore().Sub(draft.NotBefore()))
	}
	return false
}

// add records certificates under their requesters, as far as the old store knows
// them. A device renews within the permissions of its requester's account.
func (r *restoration) add(tx *store.Tx, actor string, records []*store.Certificate) error {
	additions := make([]store.Addition, len(records))
	for i, c := range records {
		requester := r.later.requesters[certificateName{c.CA, c.Serial}]
		additions[i] = store.Addition{Actor: cmp.Or(requester, actor), Certificate: c}
		r.mayHaveRivals(c)
	}
	r.Certificates += len(records)
	return addExisting(tx, additions)
}

// addExisting records certificates that exist already, so the rules cannot refuse
// them. One that breaks the rule about keys counts as adopted.
func addExisting(tx *store.Tx, additions []store.Addition) error {
	held, err := tx.ByKeys(project(additions, func(a store.Addition) keys.Fingerprint { return a.Certificate.Key })...)
	if err != nil {
		return err
	}
	for _, addition := range additions {
		c := addition.Certificate
		c.Adopted = c.Adopted || slices.ContainsFunc(held[c.Key], func(other *store.Certificate) bool {
			return !other.Adopted && (other.Title != c.Title || other.Profile != c.Profile)
		})
		held[c.Key] = append(held[c.Key], c)
	}
	return tx.AddCertificates(additions...)
}

// mayHaveRivals notes a certificate whose title may turn out to have another key.
func (r *restoration) mayHaveRivals(c *store.Certificate) {
	if c.HasTitle && isInService(c) {
		r.rivals = append(r.rivals, c.Serial)
	}
}

// isInService reports whether a certificate is valid, or would be after a release.
func isInService(c *store.Certificate) bool { return c.State == store.Valid || c.State == store.OnHold }

// warnOfRivals looks for a replacement whose revocation was lost. Which of the
// two keys the device holds, only the operator can know.
func (r *restoration) warnOfRivals(tx *store.Tx) error {
	var holders []string
	for serials := range slices.Chunk(r.rivals, store.MaxPage) {
		taken, err := tx.BySerials(serials...)
		if err != nil {
			return err
		}
		records := slices.Concat(project(serials, func(s cert.Serial) []*store.Certificate { return taken[s] })...)
		l := &ledger{now: r.storeOptions.Now().UTC().Truncate(time.Second)}
		if l.byTitle, err = tx.ByTitles(project(records, func(c *store.Certificate) systitle.Title { return c.Title })...); err != nil {
			return err
		}
		for _, c := range records {
			rivals := l.rivals(holderOf(c), c.Profile, c.Key)
			rivals = slices.DeleteFunc(rivals, func(other *store.Certificate) bool { return !isInService(other) })
			if !isInService(c) || len(rivals) == 0 {
				continue
			}
			serials := project(append(rivals, c), func(each *store.Certificate) string { return each.Serial.String() })
			slices.Sort(serials)
			holders = append(holders, fmt.Sprintf("%v (%s)", holderOf(c), strings.Join(serials, " and ")))
		}
	}
	if holders != nil {
		slices.Sort(holders)
		r.warn("these system titles hold certificates of one profile for two keys; "+
			"revoke as superseded those whose key the device does not have: %s", some(slices.Compact(holders)))
	}
	return nil
}
