package ca

import (
	"cmp"
	"context"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// NewCA describes a CA that is to be made. Only a choice about its key is
// needed, and for [PKI.AddCA] and [RequestCA] its name.
type NewCA struct {
	// Name names the CA in this PKI, and its files: up to 48 small letters,
	// digits, "-" and "_".
	Name string
	// CommonName gets " CA" appended unless it ends so. By default it is made
	// from Name.
	CommonName string
	// Suite is by default that of the parent or predecessor, or else P-256.
	Suite keys.Suite
	// Template is by default "sub-ca". One for a root makes a further root.
	Template *templates.Template
	Key      KeyOptions
}

// AddCA makes a CA under the named parent, whose key must be at hand. Without a
// name that is the one active root.
func (p *PKI) AddCA(ctx context.Context, parent string, c NewCA) (*Result, error) {
	r, err := p.roster(ctx)
	if err != nil {
		return nil, err
	}
	pl := plan{name: c.Name, suite: cmp.Or(c.Suite, keys.P256), template: c.Template, key: keyOptions(c.Key), policies: r.policies}
	commonName := cmp.Or(c.CommonName, c.Name)
	if c.Template == nil || !c.Template.Profile().IsRoot() {
		if pl.parent, err = r.chooseParent(parent); err != nil {
			return nil, err
		}
		pl.suite = cmp.Or(c.Suite, pl.parent.key.Suite())
		owner, _ := splitCAName(pl.parent.subject().Text(cert.OIDCommonName()))
		commonName = cmp.Or(c.CommonName, owner+" "+c.Name)
	} else if parent != "" {
		return nil, refuse(BadRequest, "a root has no parent").fix("leave out --parent or --template")
	}
	if err := cmp.Or(checkName(c.Name), pl.named(asCAName(commonName), "sub-ca")); err != nil {
		return nil, err
	}
	return p.bear(ctx, r, pl)
}

func (r *roster) chooseParent(name string) (*authority, error) {
	if name != "" {
		a, err := r.choose(name)
		if err != nil {
			return nil, err
		}
		return a, a.checkHasKey()
	}
	switch roots := r.activeRoots(); len(roots) {
	case 0:
		return nil, refuse(CannotIssue, "this PKI holds no root's key").fix("name a CA with --parent, or ask the root: dlmsca ca request --help")
	case 1:
		return roots[0], nil
	default:
		return nil, refuse(Ambiguous, "this PKI has several roots").fix("name one of %s with --parent", names(roots))
	}
}

// RequestCA makes a Sub-CA's key, and the request for a parent elsewhere. The CA
// issues once [PKI.Import] has its certificate. If dir holds no PKI, one is
// founded.
//
// For a CA that exists, it makes no key: the result is the request that is
// waiting, or one with which the parent can certify the same key again.
func RequestCA(ctx context.Context, dir string, opts Options, c NewCA) (*Result, error) {
	if err := cmp.Or(checkName(c.Name), checkKind(c.Template, false)); err != nil {
		return nil, err
	}
	p, r, err := openToFound(ctx, dir, opts)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	pl := plan{name: c.Name, suite: cmp.Or(c.Suite, keys.P256), template: c.Template, key: keyOptions(c.Key), policies: r.policies}
	if err := pl.named(asCAName(cmp.Or(c.CommonName, c.Name)), "sub-ca"); err != nil {
		return nil, err
	}
	a := r.find(c.Name)
	switch {
	case a == nil:
		return p.bear(ctx, r, pl)
	case a.isRoot() || a.State == store.External || a.isBeingAdopted():
		return nil, p.checkNewName(r, c.Name)
	case c.Suite != 0 && c.Suite != a.publicKey().Suite(), c.Key.HSM != "" && !inHSM(a):
		return nil, refuse(NameTaken, "CA %q has its key already: %v, at %s", a.Name, a.publicKey().Suite(), p.keyring.keyPlace(a)).fix("choose another name")
	case c.CommonName == "" || pl.subject.Equal(a.subject()):
		pl.subject = a.subject()
	case a.cert != nil:
		return nil, refuse(NameTaken, "CA %q has the subject %v, and must keep it", a.Name, a.subject()).fix("leave out --name, or see dlmsca ca rollover --help")
	}
	return p.requestAgain(ctx, r, a, pl)
}

func (p *PKI) requestAgain(ctx context.Context, r *roster, a *authority, pl plan) (*Result, error) {
	if a.request != nil && pl.subject.Equal(a.subject()) {
		return p.result(r, a), nil
	}
	if err := a.checkOwnStanding(); err != nil {
		return nil, err
	}
	s, err := p.keyring.signerForCSR(a)
	if err != nil {
		return nil, err
	}
	var keyID []byte
	if a.cert != nil {
		keyID, _ = a.cert.Extensions().SubjectKeyID()
		pl.policies, _ = a.cert.Extensions().Policies()
	}
	request, err := requestOf(s, pl.template.Profile(), pl.subject, keyID, pl.policies)
	if err != nil {
		return nil, err
	}
	if a.cert != nil {
		result := p.result(r, a)
		result.Request = request
		return result, nil
	}
	return p.reform(ctx, a.Name, func(f *reform) error {
		return cmp.Or(f.checkNewSubject(a.Name, pl.subject), f.tx.PutValue(f.actor, requestSpace, a.Name, request.Raw()))
	})
}

// checkOwnStanding keeps a revoked CA's key from being certified again.
func (a *authority) checkOwnStanding() error {
	if a.barred != nil {
		return refuse(IsRevoked, "CA %q is %s", a.Name, describeListing(a.barred)).fix("give it a successor: dlmsca ca rollover %s", a.Name)
	}
	return nil
}
