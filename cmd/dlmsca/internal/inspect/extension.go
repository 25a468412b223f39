package inspect

import (
	"fmt"
	"math/big"
	"strings"

	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// maxShownBytes is how many bytes of an unknown extension are shown.
const maxShownBytes = 32

// formatExtension returns an extension's value as one line. A value that it
// cannot decode is shown in hex.
func formatExtension(e cert.Extension) string {
	text, err := decodeExtension(e)
	if err == nil && text != "" {
		return text
	}
	text = fmt.Sprintf("%X", e.Value[:min(len(e.Value), maxShownBytes)])
	if len(e.Value) > maxShownBytes {
		text += fmt.Sprintf("... (%d bytes)", len(e.Value))
	}
	return text + noteIf(err != nil, "malformed")
}

func decodeExtension(e cert.Extension) (string, error) {
	list := cert.Extensions{e}
	hex := func(id []byte, err error) (string, error) { return fmt.Sprintf("%X", id), err }
	oids := func(ids []cert.OID, err error) (string, error) {
		return join(ids, cert.OID.Name), err
	}
	names := func(names []cert.GeneralName, err error) (string, error) {
		return join(names, cert.GeneralName.String), err
	}
	switch e.ID {
	case cert.OIDSubjectKeyID():
		return hex(list.SubjectKeyID())
	case cert.OIDAuthorityKeyID():
		return hex(list.AuthorityKeyID())
	case cert.OIDKeyUsage():
		usage, err := list.KeyUsage()
		return usage.String(), err
	case cert.OIDCertificatePolicies():
		return oids(list.Policies())
	case cert.OIDExtendedKeyUsage():
		return oids(list.ExtendedKeyUsage())
	case cert.OIDSubjectAltName():
		return names(list.SubjectAltNames())
	case cert.OIDIssuerAltName():
		return names(list.IssuerAltNames())
	case cert.OIDBasicConstraints():
		limit, err := list.BasicConstraints()
		if !limit.CA {
			return "not a CA", err
		}
		return "CA" + noteIf(limit.HasPathLen, fmt.Sprint("path length ", limit.PathLen)), err
	case cert.OIDCRLDistributionPoints():
		points, err := list.CRLDistributionPoints()
		var all []cert.GeneralName
		for _, point := range points {
			all = append(all, point.FullName...)
		}
		return names(all, err)
	case crl.OIDNumber(), crl.OIDDeltaIndicator():
		value := cryptobyte.String(e.Value)
		n := new(big.Int)
		if len(value) <= maxShownBytes && value.ReadASN1Integer(n) {
			return n.String(), nil
		}
	}
	return "", nil
}

// join lists items on one line.
func join[T any](items []T, name func(T) string) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return strings.Join(names, ", ")
}
