package recovery

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// issuerOf returns the CA of this PKI that has signed c, or nil.
func (r *restoration) issuerOf(c *cert.Certificate) *hierarchy.Authority {
	for _, a := range r.certified() {
		if a.State != store.External && a.Cert.Subject().Equal(c.Issuer()) && c.CheckSignature(a.Key) == nil {
			return a
		}
	}
	return nil
}

// importCertificates adds, a page at a time, those that the store lacks.
func (r *restoration) importCertificates(ctx context.Context, certificates iter.Seq2[*cert.Certificate, error]) error {
	var page []*cert.Certificate
	var candidates []*templates.Template
	foreign := 0
	flush := func() error {
		defer func() { page = nil }()
		return r.Store.Update(ctx, func(tx *store.Tx) (err error) {
			if candidates == nil {
				if candidates, err = likelyTemplates(tx); err != nil {
					return err
				}
			}
			rows, others, err := r.recordsOf(tx, r.actor, page, candidates)
			foreign += others
			if err != nil {
				return err
			}
			return r.add(tx, r.actor, rows)
		})
	}
	for c, err := range certificates {
		page = append(page, c)
		if err == nil && len(page) == store.MaxPage {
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

// recordsOf returns records for the certificates that this PKI issued and the store lacks.
func (r *restoration) recordsOf(tx *store.Tx, actor string, page []*cert.Certificate, candidates []*templates.Template) (rows []*store.Certificate, foreign int, err error) {
	// The engine's serials begin with the time, so this is the order of issuance.
	slices.SortStableFunc(page, func(a, b *cert.Certificate) int { return bytes.Compare(a.Serial().Bytes(), b.Serial().Bytes()) })
	known, err := tx.BySerials(xslices.Map(page, (*cert.Certificate).Serial)...)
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
		} else if ours := records.IssuedBy(same, issuer.Name); ours != nil && len(ours.DER) == 0 {
			if err := records.SaveLateCertificate(tx, actor, ours, c.Raw()); err != nil {
				return nil, 0, err
			}
		} else if ours == nil {
			record := records.FromCertificate(issuer.Name, c)
			if i := slices.IndexFunc(candidates, func(t *templates.Template) bool { return reproduces(t, c, issuer, r.cas.Policies) }); i >= 0 {
				records.SetTemplate(record, candidates[i])
			}
			record.Adopted = record.Template == ""
			known[c.Serial()] = append(same, record)
			rows = append(rows, record)
		}
	}
	return rows, foreign, nil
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
		if r.Template != "" && !slices.ContainsFunc(list, func(t *templates.Template) bool { return records.IsFromTemplate(r, t) }) {
			if t, err := records.TemplateOf(tx, r); err == nil {
				list = append(list, t)
			}
		}
	}
	return list, nil
}

// reproduces reports whether a template gives the exact bytes of c. Only then may a
// retry or a renewal rely on it.
func reproduces(t *templates.Template, c *cert.Certificate, issuer *hierarchy.Authority, policies []cert.OID) bool {
	key, err := c.PublicKey()
	if err != nil || t.Profile().KeyUsage() != c.KeyUsage() {
		return false
	}
	title, _ := c.Title()
	in := templates.Input{Serial: c.Serial(), Key: key, Issuer: issuer.Cert, Now: c.NotBefore(), Policies: policies, Title: title, Previous: c}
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
func (r *restoration) add(tx *store.Tx, actor string, rows []*store.Certificate) error {
	additions := make([]store.Addition, len(rows))
	for i, c := range rows {
		requester := r.later.requesters[certificateName{c.CA, c.Serial}]
		additions[i] = store.Addition{Actor: cmp.Or(requester, actor), Certificate: c}
		r.noteForKeyCheck(c)
	}
	r.Certificates += len(rows)
	return records.AddExisting(tx, additions)
}

// noteForKeyCheck notes a certificate whose system title may turn out to have another key.
func (r *restoration) noteForKeyCheck(c *store.Certificate) {
	if c.HasTitle && isInService(c) {
		r.keyChecks = append(r.keyChecks, c.Serial)
	}
}

// isInService reports whether a certificate is valid, or would be after a release.
func isInService(c *store.Certificate) bool { return c.State == store.Valid || c.State == store.OnHold }

// warnOfSecondKeys looks for a replacement whose revocation was lost. Which of the
// two keys the device holds, only the operator can know.
func (r *restoration) warnOfSecondKeys(tx *store.Tx) error {
	var holders []string
	for serials := range slices.Chunk(r.keyChecks, store.MaxPage) {
		taken, err := tx.BySerials(serials...)
		if err != nil {
			return err
		}
		rows := slices.Concat(xslices.Map(serials, func(s cert.Serial) []*store.Certificate { return taken[s] })...)
		state := &rules.State{CAs: r.cas, Now: r.StoreOptions.Now().UTC().Truncate(time.Second)}
		if state.ByTitle, err = tx.ByTitles(xslices.Map(rows, func(c *store.Certificate) systitle.Title { return c.Title })...); err != nil {
			return err
		}
		for _, c := range rows {
			others := state.OtherKeyCerts(records.HolderOf(c), c.Profile, c.Key)
			others = slices.DeleteFunc(others, func(other *store.Certificate) bool { return !isInService(other) })
			if !isInService(c) || len(others) == 0 || r.cas.IsExternal(c.CA) {
				continue
			}
			serials := xslices.Map(append(others, c), func(each *store.Certificate) string { return each.Serial.String() })
			slices.Sort(serials)
			holders = append(holders, fmt.Sprintf("%v (%s)", records.HolderOf(c), strings.Join(serials, " and ")))
		}
	}
	if holders != nil {
		slices.Sort(holders)
		r.warn("these system titles hold certificates of one profile for two keys; "+
			"revoke as superseded those whose key the device does not have: %s", xslices.JoinFew(slices.Compact(holders)))
	}
	return nil
}
