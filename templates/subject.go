package templates

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
)

// Holder returns the holder of the certificate that [Template.Build] would
// create. It reads only the system title, the CSR and the previous certificate.
// A CA has the zero Holder.
func (t *Template) Holder(in Input) (profiles.Holder, error) {
	if t.Profile().IsCA() {
		return profiles.Holder{}, nil
	}
	role, err := t.settings.role(&in)
	return profiles.Holder{Title: in.Title, Role: role}, err
}

// Subject returns the name that [Template.Build] would give a CA of that common
// name, for a CSR that another CA is to sign.
func (t *Template) Subject(commonName string) (cert.Name, error) {
	if !t.Profile().IsCA() {
		return cert.Name{}, fmt.Errorf("the template %q has the profile %v, and makes no CA", t.name, t.Profile())
	}
	return t.settings.subject(&Input{CommonName: commonName})
}

// attributes returns the part of the subject that the template fixes.
func (s *settings) attributes() (list []cert.Attribute) {
	for _, a := range [...]struct {
		typ  cert.OID
		text string
	}{
		{cert.OIDCountry(), s.Country}, {cert.OIDState(), s.State}, {cert.OIDLocality(), s.Locality},
		{cert.OIDOrganization(), s.Organization}, {cert.OIDOrganizationalUnit(), s.Unit}, {cert.OIDCommonName(), s.CommonName},
	} {
		if a.text != "" {
			list = append(list, cert.NewAttribute(a.typ, a.text))
		}
	}
	return list
}

func (s *settings) subject(in *Input) (cert.Name, error) {
	isCA := s.Profile.IsCA()
	switch {
	case s.EmptySubject:
		return cert.Name{}, nil
	case isCA && !in.Subject.Empty():
		return in.Subject, nil
	case isCA && in.Previous != nil:
		return in.Previous.Subject(), nil
	}
	list := s.attributes()
	role, err := s.role(in)
	if err != nil {
		return cert.Name{}, err
	}
	if role != "" {
		list = append(list, cert.NewAttribute(cert.OIDOrganizationalUnit(), role))
	}
	switch {
	case isCA:
		if in.CommonName == "" {
			return cert.Name{}, errors.New("a CA needs a name")
		}
		if _, err := text(64)(in.CommonName); err != nil {
			return cert.Name{}, fmt.Errorf("the CA's common name: %w", err)
		}
		list = append(list, cert.NewAttribute(cert.OIDCommonName(), in.CommonName))
	case isOrganisation(s.Profile):
		list = append(list, cert.Attribute{Type: cert.OIDUniqueIdentifier(), Tag: uint8(asn1.BIT_STRING), Value: append([]byte{0}, in.Title[:]...)})
	default:
		list = append(list, cert.NewAttribute(cert.OIDCommonName(), in.Title.String()))
	}
	return cert.NewName(list...), nil
}

// subjectWarnings returns a warning if the subject in a CA's CSR lacks an
// attribute that the template sets.
func (s *settings) subjectWarnings(in *Input) []string {
	if !s.Profile.IsCA() || in.Subject.Empty() || in.Previous != nil {
		return nil
	}
	for _, a := range s.attributes() {
		if in.Subject.Text(a.Type) != string(a.Value) {
			return []string{fmt.Sprintf("the CA keeps the subject of its CSR, %v, without the template's %v", in.Subject, cert.NewName(a))}
		}
	}
	return nil
}

// requested returns the subject and extensions of the CSR, or else of the
// previous certificate.
func (in *Input) requested() (cert.Name, cert.Extensions) {
	switch {
	case in.Request != nil:
		return in.Request.Subject(), in.Request.Extensions()
	case in.Previous != nil:
		return in.Previous.Subject(), in.Previous.Extensions()
	}
	return cert.Name{}, nil
}

func (s *settings) role(in *Input) (string, error) {
	if s.Role != fromRequest {
		return s.Role, nil
	}
	subject, _ := in.requested()
	unit := subject.Text(cert.OIDOrganizationalUnit())
	role, err := parseRole(unit)
	if err != nil || len(role) != 2 {
		return "", hint.With(fmt.Errorf("the template takes the role from the CSR, whose OU is %.40q and not two hex digits", unit),
			"set the role in a template file of two lines, such as extends: %v and role: 02", s.Profile)
	}
	return role, nil
}

func (s *settings) hardwareType(in *Input) (cert.OID, error) {
	if !s.RequestedType {
		return s.HardwareType, nil
	}
	_, extensions := in.requested()
	if module, ok := moduleOf(extensions); ok {
		return module.Type, nil
	}
	return cert.OID{}, hint.With(errors.New("the template takes the hardware type from the CSR, which has no hardwareModuleName"),
		"set the type in a template file that extends this one, with a line hardware_type: OID")
}

func moduleOf(extensions cert.Extensions) (cert.HardwareModule, bool) {
	names, _ := extensions.SubjectAltNames()
	for _, name := range names {
		if module, ok := name.HardwareModule(); ok {
			return module, true
		}
	}
	return cert.HardwareModule{}, false
}
