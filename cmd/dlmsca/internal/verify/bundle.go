package verify

import (
	"bytes"
	"iter"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/input"
)

// maxCAs is how many CAs of one file can complete paths. Further ones are only
// validated themselves.
const maxCAs = 1000

// A bundle holds the CAs of a file.
type bundle struct {
	cas []*cert.Certificate
	// issuers holds the DER of the CAs that are named as the issuer of a certificate
	// that is validated, or of another such CA.
	issuers map[string]bool
}

// scanBundle ranges over a file's objects once, or twice if it holds a CA.
func scanBundle(all iter.Seq[input.Object]) bundle {
	b := bundle{cas: findCAs(all), issuers: map[string]bool{}}
	if b.cas == nil {
		return b
	}
	bySubject := map[string][]*cert.Certificate{}
	for _, ca := range b.cas {
		subject := string(ca.Subject().Raw())
		bySubject[subject] = append(bySubject[subject], ca)
	}
	// The search starts from the certificates that are certain to be validated, so
	// that CAs which certify only each other are validated themselves.
	issuedCA := map[string]bool{}
	for _, ca := range b.cas {
		if !ca.Issuer().Equal(ca.Subject()) {
			issuedCA[string(ca.Issuer().Raw())] = true
		}
	}
	var markIssuers func(c *cert.Certificate)
	markIssuers = func(c *cert.Certificate) {
		for _, ca := range bySubject[string(c.Issuer().Raw())] {
			if !b.issuers[string(ca.Raw())] && keyIDsAgree(c, ca) {
				b.issuers[string(ca.Raw())] = true
				markIssuers(ca)
			}
		}
	}
	for object := range all {
		c, err := cert.Parse(object.DER)
		if err != nil {
			continue // it is reported when its turn comes
		}
		if !c.IsCA() || !issuedCA[string(c.Subject().Raw())] && !c.Issuer().Equal(c.Subject()) {
			markIssuers(c)
		}
	}
	return b
}

// keyIDsAgree is false if c names another key than the CA's. Such a CA only shares
// the issuer's name, so c's path says nothing about it.
func keyIDsAgree(c, ca *cert.Certificate) bool {
	wanted, _ := c.Extensions().AuthorityKeyID()
	actual, _ := ca.Extensions().SubjectKeyID()
	return wanted == nil || actual == nil || bytes.Equal(wanted, actual)
}

// findCAs returns the different CA certificates among the objects.
func findCAs(all iter.Seq[input.Object]) (cas []*cert.Certificate) {
	basicConstraints := cert.OIDBasicConstraints().Marshal()
	seen := map[string]bool{}
	for object := range all {
		if !bytes.Contains(object.DER, basicConstraints) || seen[string(object.DER)] { // parsing would be slower
			continue
		}
		if c, err := cert.Parse(object.DER); err == nil && c.IsCA() {
			seen[string(object.DER)] = true
			cas = append(cas, c)
		}
		if len(cas) == maxCAs {
			break
		}
	}
	return cas
}

// IsSet reports whether a file's content is several certificates that are not one
// chain. It also recognises a set in which some blocks are damaged.
func IsSet(path string, data []byte) bool {
	file := walk.Decode(path, data, input.Certificate)
	var certificates []*cert.Certificate
	for _, object := range file.Objects {
		if c, err := cert.Parse(object.DER); err == nil {
			certificates = append(certificates, c)
		}
	}
	return len(certificates) > 1 && Lowest(certificates) == nil
}

// Lowest returns the certificate to verify in a file that holds a chain: its only
// end entity, or else the only CA that issued none of the others. It returns nil
// if the certificates are not one chain.
func Lowest(certificates []*cert.Certificate) *cert.Certificate {
	lowest := slices.DeleteFunc(slices.Clone(certificates), (*cert.Certificate).IsCA)
	if len(lowest) == 0 {
		issued := map[string]bool{}
		for _, c := range certificates {
			if !c.Issuer().Equal(c.Subject()) {
				issued[string(c.Issuer().Raw())] = true
			}
		}
		lowest = slices.DeleteFunc(slices.Clone(certificates), func(c *cert.Certificate) bool { return issued[string(c.Subject().Raw())] })
	}
	lowest = slices.CompactFunc(lowest, func(a, b *cert.Certificate) bool { return bytes.Equal(a.Raw(), b.Raw()) })
	if len(lowest) != 1 {
		return nil
	}
	return lowest[0]
}
