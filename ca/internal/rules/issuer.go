package rules

import (
	"cmp"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// issuer returns the CA that will certify the request's key, if it may.
func (req *Request) issuer(cas *hierarchy.Hierarchy, now time.Time) (*hierarchy.Authority, error) {
	if req.Profile().IsRoot() {
		return nil, refusal.Suggest(refusal.New(refusal.BadRequest, "a root signs its own certificate, and so is not issued from a CSR"), hint.CreatePKI)
	}
	// The default CA is meant for meters. A new CA's place in the hierarchy must be chosen.
	if req.Profile().IsCA() && req.CA == "" && len(cas.All) > 1 && len(cas.Where((*hierarchy.Authority).IsRoot)) < len(cas.All) {
		return nil, refusal.Suggest(refusal.New(refusal.Ambiguous, "a CA's certificate needs its issuer named"), hint.NameIssuer, hierarchy.QuoteNames(cas.All))
	}
	a, err := cas.Choose(req.CA)
	if err != nil {
		return nil, err
	}
	if req.Previous != nil {
		a = a.Current()
	}
	if err := a.CanIssue(now); err != nil {
		return nil, err
	}
	if !a.Key.Suite().Certifies(req.Key.Suite()) {
		return nil, refusal.Suggest(refusal.New(refusal.WrongSuite, "the key is %v but CA %q signs with %v (Green Book 9.2.6.5)", req.Key.Suite(), a.Name, a.Key.Suite()),
			hint.UseCAOfSuite, req.Key.Suite())
	}
	if req.Profile().IsCA() {
		return a, cmp.Or(a.CheckPathLength(), req.checkNameIsFree(cas))
	}
	return a, nil
}

// checkNameIsFree keeps a new key from taking the name of one of the PKI's
// CAs. Validators would accept its CRLs as that CA's (RFC 5280 6.3.3), and
// would not count it against a path length (6.1.4).
func (req *Request) checkNameIsFree(cas *hierarchy.Hierarchy) error {
	for _, a := range cas.All {
		if req.Previous == nil && a.Cert != nil && !req.Key.Equal(a.Key) && chain.SameName(req.Subject, a.Cert.Subject()) {
			return refusal.WithFix(refusal.New(refusal.BadRequest, "the name %v is that of CA %q, whose CRLs this key could then sign", req.Subject, a.Name),
				"give each CA a name of its own, and create the CSR again")
		}
	}
	return nil
}
