package inspect

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// A header is the start of every description.
type header struct {
	File  string `json:"file"`
	Kind  string `json:"kind"`
	Bytes int    `json:"bytes"` // as DER, which is what a meter stores
}

func (o header) print(t cli.Table, kind string) {
	t.Field("Kind", kind)
	t.Field("Size", fmt.Sprintf("%d bytes", o.Bytes))
}

type holder struct {
	Profile      profiles.Profile `json:"profile,omitzero"`
	Subject      string           `json:"subject"`
	Title        string           `json:"title,omitzero"`
	Manufacturer string           `json:"manufacturer,omitzero"`
	Role         string           `json:"role,omitzero"`
}

func describeHolder(n profiles.Named, profile profiles.Profile) holder {
	h := holder{Profile: profile, Subject: n.Subject().String()}
	if named, err := profiles.HolderOf(n); err == nil && !profile.IsCA() {
		h.Title = named.Title.String()
		h.Manufacturer = named.Title.Manufacturer()
		h.Role = named.Role
	}
	return h
}

func (h holder) print(t cli.Table) {
	t.Field("Profile", h.Profile.String())
	t.Field("System title", h.Title)
	t.Field("Manufacturer", h.Manufacturer)
	t.Field("Role", h.Role)
	if h.Subject == "" {
		h.Subject = "(empty)"
	}
	t.Field("Subject", h.Subject)
}

type publicKey struct {
	Suite       int    `json:"suite,omitzero"`
	Key         string `json:"key,omitzero"`
	KeyError    string `json:"key_error,omitzero"`
	Fingerprint string `json:"key_fingerprint,omitzero"`
	Point       string `json:"point,omitzero"` // as DLMS sends it
}

func describePublicKey(key *keys.PublicKey, err error) publicKey {
	if err != nil {
		return publicKey{KeyError: err.Error()}
	}
	return publicKey{Suite: int(key.Suite()), Key: key.String(), Fingerprint: key.Fingerprint().String(), Point: fmt.Sprintf("%X", key.Point())}
}

func (k publicKey) print(t cli.Table) {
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

type extension struct {
	OID      cert.OID `json:"oid"`
	Name     string   `json:"name"`
	Critical bool     `json:"critical"`
	Value    string   `json:"value"`
}

// details are the last part of the description of a certificate, CSR or CRL.
type details struct {
	Algorithm  string            `json:"signature_algorithm"`
	Extensions []extension       `json:"extensions"`
	Findings   profiles.Findings `json:"findings"`
}

func describeDetails(algorithm keys.Algorithm, extensions cert.Extensions, findings profiles.Findings) details {
	d := details{algorithm.String(), []extension{}, append(profiles.Findings{}, findings...)}
	for _, e := range extensions {
		d.Extensions = append(d.Extensions, extension{e.ID, e.ID.Name(), e.Critical, formatExtension(e)})
	}
	return d
}

func (d details) print(t cli.Table) {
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

// noteIf returns text in brackets if it applies, and otherwise "".
func noteIf(applies bool, text string) string {
	if applies {
		return " (" + text + ")"
	}
	return ""
}
