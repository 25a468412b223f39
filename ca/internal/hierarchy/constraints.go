package hierarchy

import (
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
)

// ConstraintsOf names the extensions of a CA certificate that can make a path
// through it invalid (RFC 5280 4.2.1.10 and 4.2.1.11). Policy mappings and
// inhibitAnyPolicy cannot, unless policyConstraints requires an explicit policy.
func ConstraintsOf(c *cert.Certificate) []string {
	var found []string
	for _, e := range c.Extensions() {
		switch name := e.ID.Name(); name {
		case "nameConstraints", "policyConstraints":
			found = append(found, name)
		}
	}
	return found
}

// Constraints returns the constraints of a and the CAs above it, or nil.
func (a *Authority) Constraints() *chain.Constraints {
	a.constraintsOnce.Do(func() { a.constraints = a.readConstraints() })
	return a.constraints
}

// readConstraints returns nil if neither a nor a CA above it has constraints.
func (a *Authority) readConstraints() *chain.Constraints {
	var path []*cert.Certificate
	constrained := false
	for above := a; above != nil && above.Cert != nil; above = above.ParentCA {
		path = append(path, above.Cert)
		constrained = constrained || ConstraintsOf(above.Cert) != nil
	}
	if !constrained {
		return nil
	}
	return chain.NewConstraints(path)
}
