package export

import (
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// Records calls visit for each selected record, until visit returns an error.
// Every record has a certificate.
type Records func(visit func(ca.Record) error) error

// Chains finds the CAs above a certificate.
type Chains struct {
	cas       map[string]ca.Info
	withLinks bool
}

// NewChains returns the chains of a PKI's CAs. If withLinks is set, a chain also
// has the link certificates with which other roots certify its root.
func NewChains(cas []ca.Info, withLinks bool) Chains {
	byName := map[string]ca.Info{}
	for _, info := range cas {
		byName[info.Name] = info
	}
	return Chains{cas: byName, withLinks: withLinks}
}

// extend appends the named CA and the CAs above it to chain. Each CA appears
// once, after every CA that it has issued.
func (c Chains) extend(chain []*cert.Certificate, name string) []*cert.Certificate {
	for info := c.cas[name]; info.Certificate != nil; info = c.cas[info.Parent] {
		next := []*cert.Certificate{info.Certificate}
		if c.withLinks {
			next = slices.Concat(info.Links, next)
		}
		chain = slices.DeleteFunc(chain, func(old *cert.Certificate) bool { return slices.Contains(next, old) })
		chain = append(chain, next...)
	}
	return chain
}

// Each visits the records' certificates, and then the CAs above them that were
// not among the records. The zero Chains adds no CA.
func (c Chains) Each(records Records, visit func(*cert.Certificate) error) error {
	var chain []*cert.Certificate
	visitedCAs := map[string]bool{} // by signature
	err := records(func(r ca.Record) error {
		chain = c.extend(chain, r.CA)
		if r.Title == nil {
			visitedCAs[string(r.Certificate.Signature())] = true
		}
		return visit(r.Certificate)
	})
	if err != nil {
		return err
	}
	for _, issuer := range chain {
		if visitedCAs[string(issuer.Signature())] {
			continue
		}
		if err := visit(issuer); err != nil {
			return err
		}
	}
	return nil
}

// ForKey returns the last of the records' certificates for key, which is the
// newest, and the CAs above it. It returns nil if no certificate is for key.
func (c Chains) ForKey(records Records, key *keys.PrivateKey) ([]*cert.Certificate, error) {
	var chain []*cert.Certificate
	err := records(func(r ca.Record) error {
		if certifies(r.Certificate, key) {
			chain = append([]*cert.Certificate{r.Certificate}, c.extend(nil, r.CA)...)
		}
		return nil
	})
	return chain, err
}
