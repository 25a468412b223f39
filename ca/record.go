package ca

import (
	"fmt"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Status is the present state of a certificate.
type Status string

// The statuses. Revocation and hold take precedence over expiry.
const (
	Pending Status = "pending"
	Valid   Status = "valid"
	OnHold  Status = "on-hold"
	Revoked Status = "revoked"
	Expired Status = "expired"
)

// ParseStatus reads a status in upper or lower case.
func ParseStatus(s string) (Status, error) {
	switch status := Status(strings.ReplaceAll(strings.ToLower(s), " ", "-")); status {
	case Pending, Valid, OnHold, Revoked, Expired:
		return status, nil
	case "hold":
		return OnHold, nil
	}
	return "", fmt.Errorf("invalid status %.20q: choose valid, pending, on-hold, revoked or expired", s)
}

// A Record is what the PKI knows of one certificate.
type Record struct {
	ID     uint64      `json:"id"` // counts the PKI's certificates from 1
	CA     string      `json:"ca"`
	Serial cert.Serial `json:"serial,omitzero"` // zero in a dry run
	Status Status      `json:"status"`

	Title   *systitle.Title `json:"title,omitempty"` // nil for a CA
	Role    string          `json:"role,omitempty"`  // of a UK organisation
	Subject string          `json:"subject"`

	Profile  profiles.Profile `json:"profile,omitempty"` // empty for an adopted certificate that follows no profile
	Template string           `json:"template,omitempty"`
	Adopted  bool             `json:"adopted,omitempty"`
	Lot      string           `json:"lot,omitempty"`
	Note     string           `json:"note,omitempty"`

	// RequestedValidity is the [Request.Validity], which renewals keep.
	RequestedValidity time.Duration `json:"-"`
	// Recorded is when the certificate was issued, adopted or imported.
	Recorded   time.Time   `json:"recorded,omitzero"`
	NotBefore  time.Time   `json:"not_before,omitzero"`
	NotAfter   time.Time   `json:"not_after"`
	Revocation *Revocation `json:"revocation,omitempty"` // if revoked or on hold
	// RevokedCA names a CA in the certificate's chain that is revoked or on hold. The
	// certificate then fails validation, even if its own status is valid.
	// [PKI.Find] and [PKI.List] set it.
	RevokedCA string `json:"revoked_ca,omitempty"`

	// Certificate is PEM in JSON. It is nil if only an index line was adopted.
	Certificate *cert.Certificate `json:"certificate,omitempty"`
}

// A Revocation is what the CRL says of a certificate.
type Revocation struct {
	Time         time.Time   `json:"time"`
	Reason       cert.Reason `json:"reason"`
	InvalidSince time.Time   `json:"invalid_since,omitzero"`
}

// Holder returns the system title of the certificate's holder, or else its
// subject.
func (r Record) Holder() string {
	if r.Title == nil {
		return r.Subject
	}
	return profiles.Holder{Title: *r.Title, Role: r.Role}.String()
}

func statusOf(r *store.Certificate, now time.Time) Status {
	if !r.State.Listed() && now.After(r.NotAfter) {
		return Expired
	}
	return Status(r.State)
}

// toRecord returns the Record of r. It parses the certificate unless c is given.
func toRecord(r *store.Certificate, c *cert.Certificate, now time.Time) Record {
	if c == nil && r.DER != nil {
		c, _ = cert.Parse(r.DER) // it was parsed before it was stored
	}
	record := Record{
		ID: r.ID, CA: r.CA, Serial: r.Serial, Status: statusOf(r, now), Role: r.Role, Subject: r.Subject,
		Profile: r.Profile, Template: r.Template, Adopted: r.Adopted, NotBefore: r.NotBefore, NotAfter: r.NotAfter, Certificate: c,
		Lot: r.Lot, Note: r.Note, Recorded: r.Recorded, RequestedValidity: r.RequestedValidity,
	}
	if c != nil {
		record.Subject = c.Subject().String()
	}
	if r.HasTitle {
		record.Title = new(r.Title)
	}
	if r.State.Listed() {
		record.Revocation = new(Revocation(r.Revocation))
	}
	return record
}

// toRecordWithCAs returns the Record of r, with RevokedCA set.
func toRecordWithCAs(cas *hierarchy.Hierarchy, r *store.Certificate, now time.Time) Record {
	record := toRecord(r, nil, now)
	if above := cas.Find(r.CA).FirstRevoked(); above != nil {
		record.RevokedCA = above.Name
	}
	return record
}
