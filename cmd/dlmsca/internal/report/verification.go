package report

import (
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Verification is the result of "verify", as --json prints it.
type Verification struct {
	Passed            bool              `json:"passed"`
	Reason            chain.Reason      `json:"reason,omitempty"`
	Error             string            `json:"error,omitempty"`
	At                time.Time         `json:"at"`
	DLMSRules         bool              `json:"dlms_rules"`
	RevocationChecked bool              `json:"revocation_checked"`
	Revocation        *revocation       `json:"revocation,omitempty"`
	Policies          []cert.OID        `json:"policies"`
	Path              []pathCertificate `json:"path"`
}

type revocation struct {
	Time           time.Time   `json:"time"`
	Reason         cert.Reason `json:"reason"`
	InvalidityDate time.Time   `json:"invalid_since,omitzero"`
}

type pathCertificate struct {
	Subject   string            `json:"subject"`
	Issuer    string            `json:"issuer"`
	Serial    cert.Serial       `json:"serial"`
	Title     *systitle.Title   `json:"title,omitempty"`
	Key       string            `json:"key,omitempty"`
	NotBefore time.Time         `json:"not_before"`
	NotAfter  time.Time         `json:"not_after"`
	Anchor    bool              `json:"anchor"`
	AtFault   bool              `json:"at_fault"`
	Profile   profiles.Profile  `json:"profile,omitempty"`
	Findings  profiles.Findings `json:"findings,omitempty"`
	CRLs      []usedCRL         `json:"crls,omitempty"`
}

type usedCRL struct {
	Issuer     string    `json:"issuer"`
	Number     string    `json:"number,omitempty"` // a decimal string, since it may be too large for a JSON number
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update"`
}

// NewVerification converts the results of [profiles.Verify].
func NewVerification(verdict *profiles.Verdict, refusal error, options profiles.VerifyOptions) Verification {
	r := Verification{
		Passed: refusal == nil, Reason: verdict.Reason, At: options.Chain.Time.UTC().Truncate(time.Second),
		DLMSRules: !options.OnlyRFC5280, RevocationChecked: verdict.RevocationChecked,
		Policies: append([]cert.OID{}, verdict.Policies...),
	}
	if refusal != nil {
		r.Error = refusal.Error()
	}
	if invalid, ok := errors.AsType[*chain.Error](refusal); ok && invalid.Entry != nil {
		r.Revocation = &revocation{invalid.Entry.Time, invalid.Entry.Reason, invalid.Entry.InvalidSince}
	}
	for _, link := range verdict.Path {
		r.Path = append(r.Path, newPathCertificate(link))
	}
	return r
}

func newPathCertificate(link profiles.Link) pathCertificate {
	c := link.Certificate
	l := pathCertificate{
		Subject: c.Subject().String(), Issuer: c.Issuer().String(), Serial: c.Serial(), NotBefore: c.NotBefore(), NotAfter: c.NotAfter(),
		Anchor: link.Anchor, AtFault: link.AtFault, Profile: link.Profile, Findings: link.Findings,
	}
	if title, err := c.Title(); err == nil && !c.IsCA() {
		l.Title = &title
	}
	if key, err := c.PublicKey(); err == nil {
		l.Key = key.String()
	}
	for _, list := range link.CRLs {
		used := usedCRL{Issuer: list.Issuer().String(), ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}
		if number, _ := list.Number(); number != nil {
			used.Number = number.String()
		}
		l.CRLs = append(l.CRLs, used)
	}
	return l
}
