package profiles

import (
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Holder identifies the owner of an end-entity certificate. It is comparable.
type Holder struct {
	Title systitle.Title
	// Role is two upper-case hex digits for a UK organisation, which may hold
	// certificates in several roles under one system title. Otherwise it is empty.
	Role string
}

// String returns the system title, and the role if there is one.
func (h Holder) String() string {
	if h.Role == "" {
		return h.Title.String()
	}
	return h.Title.String() + " in role " + h.Role
}

// Named is a [*cert.Certificate] or a [*csr.Request].
type Named interface {
	Subject() cert.Name
	Extensions() cert.Extensions
}

// HolderOf returns the holder that a certificate or CSR names. A CA has none.
func HolderOf(n Named) (Holder, error) {
	title, err := cert.TitleOf(n.Subject(), n.Extensions())
	if err != nil {
		return Holder{}, err
	}
	h := Holder{Title: title}
	if role := n.Subject().Text(cert.OIDOrganizationalUnit()); isRole(role) && countAttributes(n.Subject(), cert.OIDUniqueIdentifier()) > 0 {
		h.Role = role
	}
	return h, nil
}
