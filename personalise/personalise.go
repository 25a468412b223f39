// Package personalise gives meters their keys and certificates over DLMS
// (Green Book 9.2.6.6), from a local or an online CA.
//
// Start with [NewStation] and [Station.Personalise]. [Check] tests the result. A [Task]
// does either for a list of meters, and so do the tasks that replace symmetric keys,
// activate a security policy, and take meters over from another PKI.
//
// Every call may be interrupted at any point and repeated. The remaining work is
// derived from the state of the meter, the CA and the stored keys, so a station stores
// nothing else but its invocation counters. Each error begins with the step that failed.
package personalise

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
	"github.com/dlmsca/dlmsca/vault"
)

// A CA issues and confirms certificates for a station. [ca.PKI] implements it, and
// so does the client of the online CA. It must be safe for concurrent use.
//
// It will never get another method, so programs may implement it.
type CA interface {
	Chain(ctx context.Context, name string) ([]*cert.Certificate, error)
	Issue(context.Context, ca.Request) (*ca.Issued, error)
	Confirm(context.Context, *cert.Certificate) (*ca.Issued, error)
}

// Options say what each meter gets. They may be left zero.
type Options struct {
	// Templates has one template for each key pair, each with a different profile.
	// The default is meter-datasign and meter-keyagree.
	Templates []*templates.Template
	// CA names the issuer. It may be left out if there is one active Sub-CA.
	CA string
	// Replace gives a meter new keys even if it, or its system title, has
	// certificates. Each old certificate is revoked once the meter holds the new one.
	Replace bool
	// Lot and Note are recorded with each new certificate, as in [ca.Request].
	Lot, Note string
	// DryRun reads the meter and the CA, changes neither, and says in the Result
	// what would be done. The CA must have [Records].
	DryRun bool
	// SkipCAs imports no Sub-CA, for a meter that trusts it without listing it.
	SkipCAs bool
	// ClientCertificates are imported last. They may include their own Sub-CAs.
	// They may also include the link certificates for a meter whose trust anchor is
	// an earlier root, and those are imported first. All must pass
	// [Trust.CheckImport], with the CA's [Records] if it has them.
	ClientCertificates []*cert.Certificate
	// Folder, if not empty, gets TITLE-PROFILE.pem for each of the meter's
	// certificates.
	Folder string
	// Vault, if not nil, gets each meter that it does not know, with the secrets by
	// which the meter was reached. Lot, if not empty, becomes the meter's lot there.
	Vault *vault.Vault
}

// A Station personalises meters. It is safe for concurrent use.
type Station struct {
	ca      CA
	options Options
	chain   []*cert.Certificate // from the issuer up
	suite   dlms.Suite
	records Records // nil if the CA has none

	chainErr error    // why the chain must not be imported
	warnings []string // about the client certificates
}

var keyTypes = map[profiles.Profile]dlms.KeyType{
	profiles.DataSign: dlms.SigningKey, profiles.KeyAgree: dlms.AgreementKey, profiles.TLS: dlms.TLSKey,
}

// NewStation checks the options, and fetches the CA's chain.
func NewStation(ctx context.Context, authority CA, o Options) (_ *Station, err error) {
	if len(o.Templates) == 0 {
		o.Templates = make([]*templates.Template, 2)
		for i, name := range []string{"meter-datasign", "meter-keyagree"} {
			if o.Templates[i], err = templates.Builtin(name); err != nil {
				return nil, err
			}
		}
	}
	if err := checkTemplates(o.Templates); err != nil {
		return nil, err
	}
	for _, c := range o.ClientCertificates {
		if _, err := c.Title(); err != nil && !c.IsCA() {
			return nil, fmt.Errorf("the client certificate %v: %w", c.Subject(), err)
		}
	}
	given := o.ClientCertificates // including any roots
	o.ClientCertificates = ImportOrder(o.ClientCertificates)
	s := &Station{ca: authority, options: o}
	s.records, _ = authority.(Records)
	if o.DryRun && s.records == nil {
		return nil, errors.New("a dry run needs a CA whose records can be read")
	}
	if s.chain, err = authority.Chain(ctx, o.CA); err != nil {
		return nil, err
	}
	if len(s.chain) == 0 {
		return nil, errors.New("the CA has no certificate")
	}
	key, err := s.chain[0].PublicKey()
	if err != nil {
		return nil, err
	}
	s.suite = dlms.Suite(key.Suite())
	trust := Trust{Intermediates: s.chain, Records: s.records}
	s.warnings, err = trust.CheckImport(ctx, given)
	if err != nil {
		return nil, err
	}
	// Finished meters do not need the chain, so an invalid chain is an error only
	// when it has to be imported.
	_, s.chainErr = trust.CheckImport(ctx, s.chain)
	if s.chainErr != nil && !isRefusal(s.chainErr) {
		return nil, s.chainErr
	}
	if o.Folder != "" && !o.DryRun {
		if err := durable.MkdirAll(o.Folder, 0o755); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func checkTemplates(list []*templates.Template) error {
	seen := map[profiles.Profile]bool{}
	for _, t := range list {
		if _, ok := keyTypes[t.Profile()]; !ok {
			return fmt.Errorf("template %s has the profile %s, but a meter generates keys only for datasign, keyagree and tls", t.Name(), t.Profile())
		}
		// Such a certificate would expire years before the meter is taken out of service.
		if t.IsBuiltin() && !t.ForMeters() {
			return hint.With(fmt.Errorf("template %s is for clients, and lasts only %s", t.Name(), t.Validity()),
				"for a meter, use meter-%s or a template that extends it", t.Profile())
		}
		if seen[t.Profile()] {
			return fmt.Errorf("two templates have the profile %s, but a meter has only one such key", t.Profile())
		}
		seen[t.Profile()] = true
	}
	return nil
}

// Suite returns the CA's suite, which is usually the meters' too.
func (s *Station) Suite() dlms.Suite { return s.suite }

// A Result is what a meter holds after a [Task], or got before it failed.
type Result struct {
	// Title is nil if the meter was not reached.
	Title        *systitle.Title `json:"title,omitempty"`
	Certificates []Certificate   `json:"certificates"`
	// Imported are the subjects of the CAs and clients that the meter was given.
	Imported   []string `json:"imported"`
	RoundTrips int      `json:"round_trips"`
	// Pending is a certificate that was issued, but not confirmed before the failure.
	Pending *ca.Record `json:"pending,omitempty"`
	// Revoked are the certificates that were revoked as superseded, or in a dry
	// run would be.
	Revoked []cert.Serial `json:"revoked,omitempty"`
	// Planned are the changes that a dry run would have made, as text.
	Planned  []string `json:"planned,omitempty"`
	Warnings []string `json:"warnings,omitempty"`

	// Keys and Removed are set by a change of keys and by a takeover, Proof by a check
	// and by a takeover, Policy by [PolicyTask], and Stored by [CertificatesTask].
	Keys    []KeyChange              `json:"keys,omitempty"`
	Removed []Removed                `json:"removed,omitempty"`
	Proof   *Proof                   `json:"proof,omitempty"`
	Policy  *Policy                  `json:"-"`
	Stored  []dlms.StoredCertificate `json:"-"`

	activated       bool // the meter acknowledged a new policy
	replacedEarlier bool // a certificate was kept because the journal lists it
}

// A Certificate is one of the meter's own certificates. Its field Existing is true if
// an earlier run imported and confirmed it.
type Certificate struct {
	*ca.Issued
	File string `json:"file,omitempty"`
}

// Changed reports whether the run changed the meter or the CA's records, or whether a
// dry run would have.
func (r *Result) Changed() bool {
	isNew := func(c Certificate) bool { return !c.Existing }
	return len(r.Imported)+len(r.Planned)+len(r.Removed) > 0 || r.activated ||
		slices.ContainsFunc(r.Certificates, isNew) || slices.ContainsFunc(r.Keys, KeyChange.IsNew)
}
