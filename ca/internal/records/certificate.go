package records

import (
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// FromCertificate returns the record of a valid certificate from the named CA, as far
// as the certificate itself tells: without a template, and with the profile
// that it follows, if any.
func FromCertificate(issuer string, c *cert.Certificate) *store.Certificate {
	r := &store.Certificate{CA: issuer, State: store.Valid}
	SetCertificate(r, c)
	if key, err := c.PublicKey(); err == nil {
		r.Key = key.Fingerprint()
	}
	if holder, err := profiles.HolderOf(c); err == nil && !c.IsCA() {
		r.HasTitle = true
		r.Title = holder.Title
		r.Role = holder.Role
	}
	// A meter selects a certificate by its key usage, even if lint finds other errors.
	if profile := profiles.Detect(c); c.KeyUsage() == profile.KeyUsage() && (r.HasTitle || profile.IsCA()) {
		r.Profile = profile
	}
	return r
}

// SetCertificate copies a certificate, with its serial and validity, into a
// record.
func SetCertificate(r *store.Certificate, c *cert.Certificate) {
	r.Serial = c.Serial()
	r.DER = c.Raw()
	r.NotBefore = c.NotBefore()
	r.NotAfter = c.NotAfter()
}

// subjectOf returns the subject of a row's certificate, or of its index line.
func subjectOf(r *store.Certificate) string {
	if c, err := cert.Parse(r.DER); err == nil {
		return c.Subject().String()
	}
	return r.Subject
}

// HolderOf returns the system title and role of a record.
func HolderOf(r *store.Certificate) profiles.Holder {
	return profiles.Holder{Title: r.Title, Role: r.Role}
}

// DescribeHolder names a record's holder and profile, for a message.
func DescribeHolder(r *store.Certificate) string {
	name := subjectOf(r)
	if r.HasTitle {
		name = HolderOf(r).String()
	}
	if r.Profile == "" {
		return name
	}
	return fmt.Sprintf("%s (%v)", name, r.Profile)
}

// DescribeRevocation returns "on hold", or "revoked" with the reason, for a
// message.
func DescribeRevocation(r *store.Certificate) string {
	switch r.State {
	case store.OnHold:
		return "on hold"
	case store.Revoked:
		return fmt.Sprintf("revoked (%v)", r.Revocation.Reason)
	}
	return "revoked (superseded)" // by an earlier request of the same commit
}

// StoredState returns a record's state. It is an argument for [BlockingRecord].
func StoredState(r *store.Certificate) store.State { return r.State }

// BlockingRecord returns the certificate that blocks a key: its newest, if that is
// revoked or on hold, or any that was revoked because the key is compromised.
func BlockingRecord(held []*store.Certificate, status func(*store.Certificate) store.State) *store.Certificate {
	for i, r := range slices.Backward(held) {
		if status(r).Listed() && (i == len(held)-1 || IsCompromise(r.Revocation.Reason)) {
			return r
		}
	}
	return nil
}

// IsCompromise reports whether a reason says that the private key is compromised.
func IsCompromise(reason cert.Reason) bool {
	return reason == cert.KeyCompromise || reason == cert.CACompromise
}

// IssuedBy returns the first record that the named CA issued, or nil.
func IssuedBy(rows []*store.Certificate, name string) *store.Certificate {
	if i := slices.IndexFunc(rows, func(r *store.Certificate) bool { return r.CA == name }); i >= 0 {
		return rows[i]
	}
	return nil
}

// AddExisting records certificates that exist already, so the rules cannot refuse
// them. One whose key has another holder or profile is marked as adopted.
func AddExisting(tx *store.Tx, additions []store.Addition) error {
	held, err := tx.ByKeys(xslices.Map(additions, func(a store.Addition) keys.Fingerprint { return a.Certificate.Key })...)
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
