package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// Info describes the present state of one CA.
type Info struct {
	Name  string        `json:"name"`
	State store.CAState `json:"state"`
	Root  bool          `json:"root"`
	// Foreign marks another company's CA, which is unrelated to every CA of this PKI: see [PKI.Trust].
	Foreign bool `json:"foreign,omitempty"`
	// Default marks the CA that issues when none is named.
	Default     bool   `json:"default"`
	Parent      string `json:"parent,omitempty"`
	Predecessor string `json:"predecessor,omitempty"`
	Successor   string `json:"successor,omitempty"`

	Subject string `json:"subject"`
	// Suite is zero for an external CA whose key is of no suite.
	Suite          keys.Suite `json:"suite,omitempty"`
	KeyFingerprint string     `json:"key_fingerprint,omitempty"`
	// These two are zero while the CA waits for its certificate.
	NotAfter    time.Time         `json:"not_after,omitzero"`
	Certificate *cert.Certificate `json:"certificate,omitempty"`
	// Links certify a root's key under its predecessor or successor.
	Links []*cert.Certificate `json:"links,omitempty"`
	// Revocation is set if the CA itself is revoked or on hold.
	Revocation *Revocation `json:"revocation,omitempty"`

	// Key is a file's path or a PKCS#11 URI, and empty for an external CA.
	Key string `json:"key,omitempty"`
	// KeyHere says that the file exists, or that the key is in an HSM. The HSM
	// is not contacted.
	KeyHere bool `json:"key_here"`

	// CanIssue says that the CA is active, that neither it nor a CA above it is
	// revoked or expired, and that the last [PKI.Probe] found no fault in its key.
	CanIssue bool `json:"can_issue"`
	// CanSignCRL says that the CA is active or retired and has not expired, and
	// that the last [PKI.Probe] found no fault in its key. With
	// [Options.Online], both are false for a root.
	CanSignCRL bool `json:"can_sign_crl"`

	// CRL is the newest CRL, or nil if there is none.
	CRL *CRLInfo `json:"crl,omitempty"`
	// CRLOutdated says that there are revocations or releases that no CRL
	// shows yet.
	CRLOutdated bool `json:"crl_outdated"`
	// Listed counts the certificates on record that are revoked or on hold.
	Listed int `json:"listed"`
}

// CRLInfo describes a CRL.
type CRLInfo struct {
	Number     string    `json:"number,omitempty"` // in decimal; an external CA's CRL may have none
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update,omitzero"`
}

// CAs returns all CAs, by name. It opens no key, and its cost does not grow
// with the number of certificates.
func (p *PKI) CAs(ctx context.Context) ([]Info, error) {
	cas, err := p.hierarchy(ctx)
	if err != nil {
		return nil, err
	}
	list := make([]Info, len(cas.All))
	for i, a := range cas.All {
		list[i] = p.info(cas, a)
	}
	return list, nil
}

func (p *PKI) info(cas *hierarchy.Hierarchy, a *hierarchy.Authority) Info {
	chosen, _ := cas.Choose("")
	info := Info{
		Name: a.Name, State: a.State, Root: a.IsRoot(), Foreign: cas.IsForeign(a), Default: a == chosen,
		Parent: a.Parent, Predecessor: a.Predecessor, Successor: a.Successor,
		Subject: a.Subject().String(), Certificate: a.Cert, Listed: a.Listed, CRLOutdated: a.CRLOutdated && a.State != store.External,
	}
	if a.Cert != nil {
		info.NotAfter = a.Cert.NotAfter()
	}
	if key := a.PublicKey(); key != nil {
		info.Suite = key.Suite()
		info.KeyFingerprint = key.Fingerprint().String()
	}
	info.Links = a.LinkCerts
	keyWorks := p.keyring.CheckMayOpenKey(a) == nil && p.probes.keyOf(a).result() == nil
	info.CanIssue = keyWorks && a.CanIssue(p.now()) == nil
	info.CanSignCRL = keyWorks && a.CanSignCRL(p.now())
	if a.RevokedBy != nil {
		info.Revocation = new(Revocation(a.RevokedBy.Revocation))
	}
	if a.KeyRef != "" {
		info.Key = p.keyring.Location(a)
		info.KeyHere = p.keyring.IsLocal(a)
	}
	if !a.CRL.ThisUpdate.IsZero() { // adoption sets a number without a CRL
		info.CRL = &CRLInfo{ThisUpdate: a.CRL.ThisUpdate, NextUpdate: a.CRL.NextUpdate}
		if a.CRL.Number != nil {
			info.CRL.Number = a.CRL.Number.String()
		}
	}
	return info
}
