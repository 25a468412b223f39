package profiles

import (
	"bytes"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
)

// Detect returns the profile that a certificate comes closest to. It always
// returns one; [Lint] says how well it fits.
func Detect(c *cert.Certificate) Profile {
	// If keyUsage and basicConstraints disagree, a certificate with a system title
	// is taken to be an end entity.
	_, errTitle := c.Title()
	signsCertificates := c.KeyUsage().Has(cert.KeyCertSign)
	hasCAFlag := c.IsCA()
	isCA := signsCertificates && hasCAFlag || (signsCertificates || hasCAFlag) && errTitle != nil
	switch {
	case !isCA && errTitle != nil && signsOCSP(c.Extensions()):
		return OCSPResponder
	case !isCA:
		return detectEntity(c.Subject(), c.Extensions(), looksLikeSMKIDevice(c))
	case selfSigned(c):
		return choose(looksLikeSMKICA(c), SMKIRoot, Root)
	}
	return choose(looksLikeSMKICA(c), SMKICA, SubCA)
}

// DetectRequest returns the profile that a CSR asks for. Most CSRs ask for none,
// and the result is then empty.
func DetectRequest(r *csr.Request) Profile {
	subject := r.Subject()
	extensions := r.Extensions()
	usage, _ := extensions.KeyUsage()
	constraints, _ := extensions.BasicConstraints()
	_, errTitle := r.Title()
	switch {
	case constraints.CA, usage.Has(cert.KeyCertSign), errTitle != nil && strings.HasSuffix(subject.Text(cert.OIDCommonName()), "CA"):
		return SubCA
	case usage == 0:
		return ""
	}
	return detectEntity(subject, extensions, subject.Empty())
}

func detectEntity(subject cert.Name, extensions cert.Extensions, device bool) Profile {
	usage, _ := extensions.KeyUsage()
	_, hasPurposes := extensions.Find(cert.OIDExtendedKeyUsage())
	agrees := usage.Has(cert.KeyAgreement)
	switch {
	case countAttributes(subject, cert.OIDUniqueIdentifier()) > 0:
		return choose(agrees, SMKIOrgKeyAgree, SMKIOrgDataSign)
	case device:
		return choose(agrees, SMKIDeviceKeyAgree, SMKIDeviceDataSign)
	case usage.Has(TLS.KeyUsage()), hasPurposes && usage != DataSign.KeyUsage() && usage != KeyAgree.KeyUsage():
		return TLS
	}
	return choose(agrees, KeyAgree, DataSign)
}

func choose(condition bool, yes, no Profile) Profile {
	if condition {
		return yes
	}
	return no
}

// selfSigned compares only names and key identifiers, so that a root with a
// broken signature is still linted as a root.
func selfSigned(c *cert.Certificate) bool {
	own, _ := c.Extensions().SubjectKeyID()
	authority, _ := c.Extensions().AuthorityKeyID()
	return c.Subject().Equal(c.Issuer()) && (own == nil || authority == nil || bytes.Equal(own, authority))
}

// looksLikeSMKICA requires several features of the UK's certificates together. A
// certificate with only one of them is more likely meant to follow the Green
// Book.
func looksLikeSMKICA(c *cert.Certificate) bool {
	id, _ := c.Extensions().SubjectKeyID()
	limit, _ := c.Extensions().BasicConstraints()
	role := c.Subject().Text(cert.OIDOrganizationalUnit())
	return hasCriticalPolicies(c) && len(id) == shortKeyID &&
		(role == roleRoot || role == roleIssuingCA || role == "" && (selfSigned(c) || limit.HasPathLen && limit.PathLen == 0))
}

// looksLikeSMKIDevice distinguishes a UK device from a Green Book meter with an
// empty subject.
func looksLikeSMKIDevice(c *cert.Certificate) bool {
	if id, _ := c.Extensions().SubjectKeyID(); !c.Subject().Empty() || id != nil && len(id) != shortKeyID {
		return false
	}
	key, err := c.PublicKey()
	return hasCriticalPolicies(c) || hasUKPolicy(c) && isIndefinite(c) && err == nil && key.Suite() == keys.P256 && c.Algorithm().Suite() == keys.P256
}

func hasCriticalPolicies(c *cert.Certificate) bool {
	policies, _ := c.Extensions().Find(cert.OIDCertificatePolicies())
	return policies.Critical
}

// hasUKPolicy looks for a policy under the OID arc that SMKI uses.
func hasUKPolicy(c *cert.Certificate) bool {
	policies, _ := c.Extensions().Policies()
	return slices.ContainsFunc(policies, func(p cert.OID) bool { return strings.HasPrefix(p.String(), "1.2.826.0.1.8641679.") })
}
