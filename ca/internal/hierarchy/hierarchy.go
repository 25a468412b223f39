package hierarchy

import (
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// A Hierarchy is all CAs at one moment. Each transaction reads its own, since
// another process may revoke or retire a CA at any time.
type Hierarchy struct {
	All      []*Authority // by name
	Policies []cert.OID   // for templates that name none
}

// Find returns the CA of that name, or nil.
func (cas *Hierarchy) Find(name string) *Authority {
	if i := slices.IndexFunc(cas.All, func(a *Authority) bool { return a.Name == name }); i >= 0 {
		return cas.All[i]
	}
	return nil
}

// IsExternal reports whether the named CA is on record without its key.
func (cas *Hierarchy) IsExternal(name string) bool {
	a := cas.Find(name)
	return a != nil && a.State == store.External
}

// IsForeign reports whether a's root is neither above one of this PKI's own CAs,
// nor joined to such a root by link certificates.
func (cas *Hierarchy) IsForeign(a *Authority) bool {
	if a.State != store.External {
		return false
	}
	roots := []*Authority{a.Top()}
	for i := 0; i < len(roots); i++ {
		for _, other := range cas.All {
			if !slices.Contains(roots, other) && (other.hasLinkFrom(roots[i]) || roots[i].hasLinkFrom(other)) {
				roots = append(roots, other)
			}
		}
	}
	return !slices.ContainsFunc(cas.All, func(own *Authority) bool {
		return own.State != store.External && slices.Contains(roots, own.Top())
	})
}

func (a *Authority) hasLinkFrom(issuer *Authority) bool {
	return slices.ContainsFunc(a.LinkCerts, func(link *cert.Certificate) bool { return link.Issuer().Equal(issuer.Subject()) })
}

// WithKey returns the CA that has a key, or nil.
func (cas *Hierarchy) WithKey(key *keys.PublicKey) *Authority {
	for _, a := range cas.All {
		if key != nil && key.Equal(a.PublicKey()) {
			return a
		}
	}
	return nil
}

// Where returns the CAs for which keep is true.
func (cas *Hierarchy) Where(keep func(*Authority) bool) []*Authority {
	return slices.DeleteFunc(slices.Clone(cas.All), func(a *Authority) bool { return !keep(a) })
}

// Choose returns the CA of that name, or without one the only active Sub-CA.
// Where there has never been a Sub-CA, a lone root takes that place.
func (cas *Hierarchy) Choose(name string) (*Authority, error) {
	if len(cas.All) == 0 {
		return nil, refusal.WithFix(refusal.New(refusal.NotFound, "this PKI has no CA, because its creation was interrupted"), "create the PKI again")
	}
	if name != "" {
		if a := cas.Find(name); a != nil {
			return a, nil
		}
		return nil, refusal.WithFix(refusal.New(refusal.NotFound, "there is no CA %.64q", name), "this PKI has %s", QuoteNames(cas.All))
	}
	subs := cas.Where(func(a *Authority) bool { return a.State == store.Active && !a.IsRoot() })
	if usable := cas.Where(func(a *Authority) bool { return slices.Contains(subs, a) && a.CheckNotRevoked() == nil }); len(usable) > 0 {
		subs = usable
	}
	ownSubs := cas.Where(func(a *Authority) bool { return !a.IsRoot() && a.State != store.External })
	if roots := cas.activeRoots(); len(roots) == 1 && len(ownSubs) == 0 {
		return roots[0], nil
	}
	switch len(subs) {
	case 0:
		if waiting := cas.Where(func(a *Authority) bool { return a.State == store.Requested }); len(waiting) > 0 {
			return nil, waiting[0].CheckHasKey()
		}
		return nil, refusal.Suggest(refusal.New(refusal.CannotIssue, "this PKI has no active Sub-CA"),
			hint.AddOrNameCA, QuoteNames(cas.All))
	case 1:
		return subs[0], nil
	}
	return nil, refusal.Suggest(refusal.New(refusal.Ambiguous, "this PKI has several active Sub-CAs"), hint.NameIssuer, QuoteNames(subs))
}

func (cas *Hierarchy) activeRoots() []*Authority {
	return cas.Where(func(a *Authority) bool { return a.State == store.Active && a.IsRoot() })
}

// WithKeyOf returns the CA whose key c certifies, or nil.
func (cas *Hierarchy) WithKeyOf(c *cert.Certificate) *Authority {
	key, _ := c.PublicKey()
	return cas.WithKey(key)
}

// ChooseParent returns the named parent for a new CA, or the only active root if
// name is empty.
func (cas *Hierarchy) ChooseParent(name string) (*Authority, error) {
	if name != "" {
		a, err := cas.Choose(name)
		if err != nil {
			return nil, err
		}
		return a, a.CheckHasKey()
	}
	switch roots := cas.activeRoots(); len(roots) {
	case 0:
		return nil, refusal.Suggest(refusal.New(refusal.CannotIssue, "this PKI holds no root's key"), hint.NameParentOrRequest)
	case 1:
		return roots[0], nil
	default:
		return nil, refusal.Suggest(refusal.New(refusal.Ambiguous, "this PKI has several roots"), hint.NameParent, QuoteNames(roots))
	}
}

// IssuerOf returns the CA that signed a certificate, or nil.
func (cas *Hierarchy) IssuerOf(c *cert.Certificate) *Authority {
	for _, a := range cas.All {
		if a.Key != nil && a.Cert.Subject().Equal(c.Issuer()) && c.CheckSignature(a.Key) == nil {
			return a
		}
	}
	return nil
}

// SignerOfCRL returns the CA that signed a CRL, or a refusal.
func (cas *Hierarchy) SignerOfCRL(list *crl.List) (*Authority, error) {
	err := refusal.WithFix(refusal.New(refusal.NotFound, "the CRL is from %q, which is not a CA of this PKI", list.Issuer()), "import that CA's certificate first, or with it")
	for _, a := range cas.Where(func(a *Authority) bool { return a.Key != nil && chain.SameName(a.Subject(), list.Issuer()) }) {
		cause := list.CheckSignature(a.Key)
		if cause == nil {
			return a, nil
		}
		err = refusal.WithFix(refusal.New(refusal.BadChain, "the CRL names CA %q, but: %w", a.Name, cause), "it was damaged, or is from another CA of that name")
	}
	return nil, err
}
