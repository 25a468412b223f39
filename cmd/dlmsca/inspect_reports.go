package main

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// inspectedEntries is how many entries of a CRL a terminal gets unasked.
const inspectedEntries = 100

type inspectedObject struct {
	File  string `json:"file"`
	Kind  string `json:"kind"`
	Bytes int    `json:"bytes"` // as DER, which is what a meter stores
}

func (o inspectedObject) print(t cli.Table, kind string) {
	t.Field("Kind", kind)
	t.Field("Size", fmt.Sprintf("%d bytes", o.Bytes))
}

type inspectedHolder struct {
	Profile      profiles.Profile `json:"profile,omitzero"`
	Subject      string           `json:"subject"`
	Title        string           `json:"title,omitzero"`
	Manufacturer string           `json:"manufacturer,omitzero"`
	Role         string           `json:"role,omitzero"`
}

func inspectHolder(n profiles.Named, profile profiles.Profile) inspectedHolder {
	h := inspectedHolder{Profile: profile, Subject: n.Subject().String()}
	if holder, err := profiles.HolderOf(n); err == nil && !profile.IsCA() {
		h.Title, h.Manufacturer, h.Role = holder.Title.String(), holder.Title.Manufacturer(), holder.Role
	}
	return h
}

func (h inspectedHolder) print(t cli.Table) {
	t.Field("Profile", h.Profile.String())
	t.Field("System title", h.Title)
	t.Field("Manufacturer", h.Manufacturer)
	t.Field("Role", h.Role)
	if h.Subject == "" {
		h.Subject = "(empty)"
	}
	t.Field("Subject", h.Subject)
}

type inspectedPublicKey struct {
	Suite       int    `json:"suite,omitzero"`
	Key         string `json:"key,omitzero"`
	KeyError    string `json:"key_error,omitzero"`
	Fingerprint string `json:"key_fingerprint,omitzero"`
	Point       string `json:"point,omitzero"` // as DLMS sends it
}

func inspectPublicKey(key *keys.PublicKey, err error) inspectedPublicKey {
	if err != nil {
		return inspectedPublicKey{KeyError: err.Error()}
	}
	return inspectedPublicKey{Suite: int(key.Suite()), Key: key.String(), Fingerprint: key.Fingerprint().String(), Point: fmt.Sprintf("%X", key.Point())}
}

func (k inspectedPublicKey) print(t cli.Table) {
	switch {
	case k.KeyError != "":
		t.Field("Key", "unusable: "+k.KeyError)
	case k.Suite == 0:
		t.Field("Suite", "none: DLMS does not use "+k.Key)
	default:
		t.Field("Suite", fmt.Sprintf("%d (%s)", k.Suite, k.Key))
	}
	t.Field("Key SHA-256", k.Fingerprint)
}

type inspectedExtension struct {
	OID      cert.OID `json:"oid"`
	Name     string   `json:"name"`
	Critical bool     `json:"critical"`
	Value    string   `json:"value"`
}

// inspectedDetail is what certificates, requests and CRLs end with.
type inspectedDetail struct {
	Algorithm  string               `json:"signature_algorithm"`
	Extensions []inspectedExtension `json:"extensions"`
	Findings   profiles.Findings    `json:"findings"`
}

func inspectDetail(algorithm keys.Algorithm, extensions cert.Extensions, findings profiles.Findings) inspectedDetail {
	d := inspectedDetail{algorithm.String(), []inspectedExtension{}, append(profiles.Findings{}, findings...)}
	for _, e := range extensions {
		d.Extensions = append(d.Extensions, inspectedExtension{e.ID, e.ID.Name(), e.Critical, describeExtension(e)})
	}
	return d
}

func (d inspectedDetail) print(t cli.Table) {
	t.Field("Signed with", d.Algorithm)
	label := "Extensions"
	for _, e := range d.Extensions {
		if e.Critical {
			e.Name += " (critical)"
		}
		t.Row(label, e.Name+": "+e.Value)
		label = ""
	}
	if len(d.Findings) == 0 {
		t.Field("Lint", "clean")
	}
	label = "Lint"
	for _, f := range d.Findings {
		t.Row(label, fmt.Sprintf("%v %s: found %s", f.Level, f.Rule, f.Found))
		label = ""
	}
}

type inspectedCertificate struct {
	inspectedObject
	inspectedHolder
	inspectedPublicKey
	Issuer     string      `json:"issuer"`
	Serial     cert.Serial `json:"serial"`
	NotBefore  time.Time   `json:"not_before"`
	NotAfter   time.Time   `json:"not_after"`
	Indefinite bool        `json:"indefinite"`
	SHA256     string      `json:"sha256"`
	inspectedDetail
}

func inspectCertificate(head inspectedObject, c *cert.Certificate) inspection {
	head.Kind = "certificate"
	return inspectedCertificate{
		head, inspectHolder(c, profiles.Detect(c)), inspectPublicKey(c.PublicKey()),
		c.Issuer().String(), c.Serial(), c.NotBefore(), c.NotAfter(), c.NotAfter().Equal(cert.Indefinite()),
		fmt.Sprintf("%X", sha256.Sum256(c.Raw())), inspectDetail(c.Algorithm(), c.Extensions(), profiles.Lint(c, profiles.LintOptions{})),
	}
}

func (c inspectedCertificate) print(t cli.Table) {
	c.inspectedObject.print(t, c.Kind)
	c.inspectedHolder.print(t)
	c.inspectedPublicKey.print(t)
	t.Field("Issuer", c.Issuer)
	t.Field("Serial", c.Serial.String())
	now := time.Now()
	t.Field("Not before", cli.FormatTime(c.NotBefore)+remark(now.Before(c.NotBefore), "not valid yet"))
	t.Field("Not after", cli.FormatTime(c.NotAfter)+remark(c.Indefinite, "indefinite")+remark(now.After(c.NotAfter), "expired"))
	t.Field("SHA-256", c.SHA256)
	c.inspectedDetail.print(t)
}

func remark(applies bool, text string) string {
	if applies {
		return " (" + text + ")"
	}
	return ""
}

type inspectedRequest struct {
	inspectedObject
	inspectedHolder
	inspectedPublicKey
	SignatureValid bool `json:"signature_valid"`
	inspectedDetail
}

func inspectRequest(head inspectedObject, r *csr.Request) inspection {
	head.Kind = "request"
	return inspectedRequest{
		head, inspectHolder(r, profiles.DetectRequest(r)), inspectPublicKey(r.PublicKey()), r.CheckSignature() == nil,
		inspectDetail(r.Algorithm(), r.Extensions(), profiles.LintRequest(r, profiles.LintOptions{})),
	}
}

func (r inspectedRequest) print(t cli.Table) {
	r.inspectedObject.print(t, "certificate request")
	r.inspectedHolder.print(t)
	r.inspectedPublicKey.print(t)
	if r.SignatureValid {
		t.Field("Signature", "verifies")
	} else {
		t.Field("Signature", "does not verify")
	}
	r.inspectedDetail.print(t)
}

type inspectedKey struct {
	inspectedObject
	inspectedPublicKey
	Encrypted *bool `json:"encrypted,omitzero"` // nil for a public key
}

func inspectKey(head inspectedObject, key *keys.PublicKey, encrypted *bool) inspection {
	if head.Kind = "private_key"; encrypted == nil {
		head.Kind = "public_key"
	}
	return inspectedKey{head, inspectPublicKey(key, nil), encrypted}
}

func (k inspectedKey) print(t cli.Table) {
	kind := strings.ReplaceAll(k.Kind, "_", " ")
	if k.Encrypted != nil {
		kind += remark(*k.Encrypted, "encrypted") + remark(!*k.Encrypted, "not encrypted")
	}
	k.inspectedObject.print(t, kind)
	k.inspectedPublicKey.print(t)
	t.Field("Public point", k.Point)
}

type inspectedCRL struct {
	inspectedObject
	Issuer     string           `json:"issuer"`
	Suite      int              `json:"suite,omitzero"`
	Number     string           `json:"number,omitzero"` // in decimal; it may pass 64 bits
	ThisUpdate time.Time        `json:"this_update"`
	NextUpdate time.Time        `json:"next_update,omitzero"`
	Revoked    int              `json:"revoked"`
	Entries    []inspectedEntry `json:"entries"`
	inspectedDetail
}

type inspectedEntry struct {
	Serial         cert.Serial `json:"serial"`
	Time           time.Time   `json:"time"`
	Reason         cert.Reason `json:"reason"`
	InvalidityDate time.Time   `json:"invalid_since,omitzero"`
}

func inspectCRL(head inspectedObject, l *crl.List, all bool) inspection {
	head.Kind = "crl"
	report := inspectedCRL{
		inspectedObject: head, Issuer: l.Issuer().String(), Suite: int(l.Algorithm().Suite()),
		ThisUpdate: l.ThisUpdate(), NextUpdate: l.NextUpdate(), Revoked: l.Len(), Entries: []inspectedEntry{},
		inspectedDetail: inspectDetail(l.Algorithm(), l.Extensions(), profiles.LintCRL(l, profiles.LintOptions{})),
	}
	if n, _ := l.Number(); n != nil && n.BitLen() <= 8*longestValue {
		report.Number = n.String()
	}
	for e := range l.Entries() {
		if !all && len(report.Entries) == inspectedEntries {
			break
		}
		report.Entries = append(report.Entries, inspectedEntry{e.Serial, e.Time, e.Reason, e.InvalidSince})
	}
	return report
}

func (l inspectedCRL) print(t cli.Table) {
	l.inspectedObject.print(t, "CRL")
	t.Field("Issuer", l.Issuer)
	if l.Suite != 0 {
		t.Field("Suite", fmt.Sprintf("%d (%v)", l.Suite, keys.Suite(l.Suite)))
	}
	t.Field("Number", l.Number)
	t.Field("This update", cli.FormatTime(l.ThisUpdate))
	if !l.NextUpdate.IsZero() {
		t.Field("Next update", cli.FormatTime(l.NextUpdate)+remark(time.Now().After(l.NextUpdate), "stale"))
	}
	l.inspectedDetail.print(t)
	t.Field("Revoked", strconv.Itoa(l.Revoked))
	for _, e := range l.Entries {
		t.Row("", fmt.Sprintf("%v  %s  %v", e.Serial, cli.FormatTime(e.Time), e.Reason)+
			remark(!e.InvalidityDate.IsZero(), "invalid since "+cli.FormatTime(e.InvalidityDate)))
	}
	if more := l.Revoked - len(l.Entries); more > 0 {
		t.Row("", fmt.Sprintf("and %d more: --all lists them", more))
	}
}
