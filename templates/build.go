package templates

import (
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// Input is what differs from one certificate of a template to the next.
type Input struct {
	Serial cert.Serial
	Key    *keys.PublicKey
	Issuer *cert.Certificate // nil for a root
	Now    time.Time

	// Policies are the PKI's default, used if the template names none.
	Policies []cert.OID

	// Title is the system title of an end entity.
	Title systitle.Title
	// Subject is a CA's name, which is used byte for byte. If it is empty, the
	// subject of Previous is used. Without either, the name is built from CommonName
	// and the template's attributes.
	Subject    cert.Name
	CommonName string

	// Request, if any, is read only for what the template takes from it: a
	// hardware type or a role.
	Request *csr.Request
	// Previous, if any, is the certificate of Key that is being renewed or
	// cross-certified. It is used in place of a CSR. A CA keeps its subject, key
	// identifier, path length and other constraints, so that the certificates it has
	// issued still validate, and it gains no new permissions.
	Previous *cert.Certificate

	// Validity, if not zero, is used where it is shorter than the template's.
	Validity time.Duration

	// Cut shortens a validity that would outlast the issuer, even if the template
	// would refuse it.
	Cut bool
}

// A Result is a certificate that is ready for [profiles.Approve].
type Result struct {
	TBS []byte
	// Warnings say if the validity was shortened, if an indefinite certificate will
	// validate for less than 20 years, or if a CA's own name overrode the template's
	// attributes.
	Warnings []string
}

// Build returns the to-be-signed bytes of a certificate. It applies the
// template and not the profile's rules: have [profiles.Approve] check them. If the
// certificate breaks the template's spec, the error wraps a [*profiles.LintError].
func (t *Template) Build(in Input) (Result, error) {
	switch p := t.Profile(); {
	case in.Key == nil || in.Now.IsZero():
		return Result{}, errors.New("a certificate needs a key and the time")
	case p.IsRoot() && in.Issuer != nil:
		return Result{}, hint.With(fmt.Errorf("the template %q is for a root, which signs itself", t.name), "for a Sub-CA, use the template sub-ca")
	case !p.IsRoot() && in.Issuer == nil:
		return Result{}, fmt.Errorf("the template %q is not for a root, so it needs an issuer", t.name)
	case !p.IsCA():
		if err := t.CheckTitle(in.Title); err != nil {
			return Result{}, err
		}
	}
	result, err := t.settings.build(&in)
	if err != nil {
		return Result{}, err
	}
	warnings, err := t.checkSpec(result.TBS, in.Issuer)
	if err != nil {
		return Result{}, err
	}
	result.Warnings = append(result.Warnings, warnings...)
	return result, nil
}

func (s *settings) build(in *Input) (result Result, err error) {
	draft := cert.Draft{Serial: in.Serial, PublicKey: in.Key.Marshal()}
	if draft.Subject, err = s.subject(in); err != nil {
		return Result{}, err
	}
	signer := in.Key
	draft.Issuer = draft.Subject
	if in.Issuer != nil {
		if signer, err = in.Issuer.PublicKey(); err != nil {
			return Result{}, fmt.Errorf("the issuer's key: %w", err)
		}
		draft.Issuer = in.Issuer.Subject()
	}
	if signer.Suite() == 0 {
		return Result{}, fmt.Errorf("a %v key cannot sign DLMS certificates (Green Book 9.2.6.5)", signer)
	}
	draft.Algorithm = signer.Suite().Algorithm()
	if result.Warnings, err = s.setValidity(&draft, in); err != nil {
		return Result{}, err
	}
	result.Warnings = append(result.Warnings, s.subjectWarnings(in)...)
	if draft.Extensions, err = s.extensions(&draft, in); err != nil {
		return Result{}, err
	}
	result.TBS, err = draft.Marshal()
	return result, err
}

func (s *settings) extensions(draft *cert.Draft, in *Input) (cert.Extensions, error) {
	content := profiles.Content{
		Subject: draft.Subject, Policies: s.Policies, Purposes: s.Purposes,
		AltNames: s.addresses(), PathLen: s.PathLen, CRLPoints: s.CRLPoints,
	}
	if content.Policies == nil {
		content.Policies = in.Policies
	}
	if !s.NoSubjectKeyID {
		content.SubjectKeyID = s.keyIDMethod().Of(draft.PublicKey)
	}
	if s.IssuerAltName {
		content.IssuerAltNames = content.AltNames
	}
	if in.Issuer != nil {
		s.setIssuerFields(&content, in.Issuer)
	}
	if s.hasModule() {
		hwType, err := s.hardwareType(in)
		if err != nil {
			return nil, err
		}
		content.AltNames = append(content.AltNames, cert.HardwareModule{Type: hwType, Serial: in.Title[:]}.Name())
	}
	var kept cert.Extensions
	if s.Profile.IsCA() && in.Previous != nil {
		kept = copyFromPrevious(&content, in.Previous)
	}
	extensions := s.Profile.Extensions(content)
	if len(s.OCSPURLs) > 0 {
		extensions = append(extensions, cert.NewOCSPURLs(s.OCSPURLs))
	}
	return append(extensions, kept...), nil
}

func (s *settings) addresses() (names []cert.GeneralName) {
	for _, email := range s.Emails {
		names = append(names, cert.GeneralName{Kind: cert.EmailName, Value: []byte(email)})
	}
	for _, uri := range s.URIs {
		names = append(names, cert.GeneralName{Kind: cert.URIName, Value: []byte(uri)})
	}
	return names
}

func (s *settings) setIssuerFields(content *profiles.Content, issuer *cert.Certificate) {
	// Path builders look for the issuer's own key identifier, whatever method
	// produced it.
	content.AuthorityKeyID, _ = issuer.Extensions().SubjectKeyID()
	if content.AuthorityKeyID == nil {
		content.AuthorityKeyID = s.keyIDMethod().Of(issuer.RawPublicKey())
	}
	if s.IssuerAltName {
		content.IssuerAltNames = addressesOf(issuer)
	}
}

func addressesOf(c *cert.Certificate) (addresses []cert.GeneralName) {
	names, _ := c.Extensions().SubjectAltNames()
	for _, name := range names {
		if name.Kind == cert.EmailName || name.Kind == cert.URIName {
			addresses = append(addresses, name)
		}
	}
	return addresses
}

// copyFromPrevious copies a CA's key identifier and path length from its
// previous certificate. It returns the constraint extensions that no profile's
// table lists, which are copied unchanged.
func copyFromPrevious(content *profiles.Content, previous *cert.Certificate) (others cert.Extensions) {
	extensions := previous.Extensions()
	if id, _ := extensions.SubjectKeyID(); id != nil {
		content.SubjectKeyID = id
	}
	if limit, _ := extensions.BasicConstraints(); limit.HasPathLen && content.PathLen == nil {
		content.PathLen = &limit.PathLen
	}
	for _, e := range extensions {
		switch e.ID.Name() {
		case "nameConstraints", "policyConstraints", "policyMappings", "inhibitAnyPolicy":
			others = append(others, e)
		}
	}
	return others
}
