package ca

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A plan describes a CA that is to be made. Every new CA takes the same way:
// plan, conceive, enrol.
type plan struct {
	name     string
	subject  cert.Name
	suite    keys.Suite
	template *templates.Template
	key      keyOptions
	policies []cert.OID

	// Without a parent it is a root, or makes a request, as its template says.
	parent      *authority
	predecessor string
}

// A newborn is a CA that exists in memory only, with a certificate or a request.
type newborn struct {
	*authority
	kept   keptKey
	signed signedCA
}

// named completes a plan's template and subject.
func (pl *plan) named(commonName, builtin string) (err error) {
	if pl.template == nil {
		if pl.template, err = templates.Builtin(builtin); err != nil {
			return err
		}
	}
	pl.subject, err = pl.template.Subject(commonName)
	return err
}

// asCAName ends a common name in "CA", as Green Book Table 26 has it.
func asCAName(commonName string) string {
	if commonName = strings.TrimSpace(commonName); strings.HasSuffix(commonName, "CA") {
		return commonName
	}
	return commonName + " CA"
}

// splitCAName parts "Acme Root CA" into "Acme" and "Root CA".
func splitCAName(commonName string) (owner, kind string) {
	for _, kind := range []string{"Root CA", "Root-CA", "Sub-CA", "Sub CA", "CA"} {
		if owner, ok := strings.CutSuffix(" "+commonName, " "+kind); ok {
			return strings.TrimSpace(owner), kind
		}
	}
	return commonName, "CA"
}

func (p *PKI) checkPlan(r *roster, pl plan) error {
	if p.opts.Online {
		return errOnline()
	}
	if err := cmp.Or(p.checkNewName(r, pl.name), r.checkNewSubject(pl.name, pl.subject), pl.key.check(pl.suite)); err != nil {
		return err
	}
	if pl.parent == nil {
		return nil
	}
	if err := cmp.Or(pl.parent.canIssue(p.now()), pl.parent.checkRoomBelow()); err != nil {
		return err
	}
	if signs := pl.parent.key.Suite(); !signs.Certifies(pl.suite) {
		return refuse(WrongSuite, "CA %q signs with %v, and cannot certify a %v key (Green Book 9.2.6.5)", pl.parent.Name, signs, pl.suite).
			fix("that suite needs a root of its own: dlmsca ca add NAME --template root --suite %d", pl.suite)
	}
	return nil
}

// checkNewSubject keeps two CAs from one subject: end entities name no CRL
// point, so each CA's list would seem to answer for the other's certificates.
func (r *roster) checkNewSubject(name string, subject cert.Name) error {
	for _, a := range r.all {
		if a.Name != name && chain.SameName(a.subject(), subject) {
			return refuse(NameTaken, "CA %q already has the subject %v", a.Name, subject).fix("choose another common name with --name")
		}
	}
	return nil
}

func (a *authority) checkNotExpired(now time.Time) error {
	for above := a; above != nil && above.cert != nil; above = above.parent {
		if now.After(above.cert.NotAfter()) {
			return refuse(CannotIssue, "CA %q expired on %s", above.Name, above.cert.NotAfter().Format(time.DateOnly)).
				fix("check the clock; then see dlmsca renew --help and dlmsca ca rollover --help")
		}
	}
	return nil
}

// conceive makes a CA's key, and its certificate or request. The key comes
// after all that could refuse, so that an HSM is not left with a useless one.
func (p *PKI) conceive(ctx context.Context, r *roster, pl plan) (*newborn, error) {
	if err := p.checkPlan(r, pl); err != nil {
		return nil, err
	}
	requests := pl.parent == nil && !pl.template.Profile().IsRoot()
	in := templates.Input{Subject: pl.subject, Policies: pl.policies}
	if !requests {
		if err := p.rehearseCA(ctx, pl, in); err != nil {
			return nil, err
		}
	}
	kept, err := p.keyring.newKey(pl.name, pl.suite, pl.key)
	if err != nil {
		return nil, err
	}
	s := p.keyring.add(kept)
	n := &newborn{kept: kept, authority: &authority{
		CA:  &store.CA{Name: pl.name, Predecessor: pl.predecessor, State: store.Active, KeyRef: kept.ref},
		key: kept.Public(), parent: pl.parent,
	}}
	if requests {
		n.State = store.Requested
		n.request, err = requestOf(s, pl.template.Profile(), pl.subject, nil, pl.policies)
		return n, err
	}
	in.Key = n.key
	if n.signed, err = p.certifyCA(ctx, pl.template, in, cmp.Or(pl.parent, n.authority)); err != nil {
		return nil, err
	}
	if n.cert, n.Certificate = n.signed.cert, n.signed.cert.Raw(); pl.parent != nil {
		n.Parent = pl.parent.Name
	}
	return n, nil
}

// rehearseCA builds and lints the certificate for a stand-in key, and opens the
// parent's.
func (p *PKI) rehearseCA(ctx context.Context, pl plan, in templates.Input) error {
	standIn, err := standInKey(pl.suite)
	if err != nil {
		return err
	}
	in.Key = standIn
	if _, _, err = buildCertificate(pl.template, in, pl.parent, p.opts.Now()); err == nil && pl.parent != nil {
		_, err = p.keyring.signerWithin(ctx, pl.parent)
	}
	return err
}

// certifyCA signs a CA's certificate. A root is its own issuer.
func (p *PKI) certifyCA(ctx context.Context, t *templates.Template, in templates.Input, issuer *authority) (signedCA, error) {
	if p.opts.Online {
		return signedCA{}, errOnline()
	}
	parent := issuer
	if t.Profile().IsRoot() {
		parent = nil
	}
	approved, warnings, err := buildCertificate(t, in, parent, p.opts.Now())
	if err != nil {
		return signedCA{}, err
	}
	s, err := p.keyring.signerWithin(ctx, issuer)
	if err != nil {
		return signedCA{}, err
	}
	c, err := s.signCertificate(approved)
	return signedCA{c, issuer.Name, t, warnings}, err
}

// requestOf asks for the profile's extensions, for the sake of parents that
// copy them. A CA that has a key identifier must keep it.
func requestOf(s signer, profile profiles.Profile, subject cert.Name, keyID []byte, policies []cert.OID) (*csr.Request, error) {
	if keyID == nil {
		keyID = profiles.LongKeyID.Of(s.key.Public().Marshal())
	}
	extensions := profile.Extensions(profiles.Content{Subject: subject, SubjectKeyID: keyID, Policies: policies})
	return s.signRequest(csr.Draft{Subject: subject, Extensions: extensions}, profile)
}

// enrol puts a newborn on record, after the checks that another process could
// have made untrue. The result is nil for a request.
func (f *reform) enrol(n *newborn) (*Issued, error) {
	if err := cmp.Or(f.p.checkNewName(f.roster, n.Name), f.checkNewSubject(n.Name, n.subject()), f.checkNewKey(n.key)); err != nil {
		return nil, err
	}
	if n.Parent != "" {
		if err := f.find(n.Parent).checkCanIssue(); err != nil {
			return nil, err
		}
	}
	if n.request != nil {
		if err := f.tx.PutValue(f.actor, requestSpace, n.Name, n.request.Raw()); err != nil {
			return nil, err
		}
	}
	if err := f.put(n.CA); err != nil {
		return nil, err
	}
	if n.request != nil {
		return nil, f.keep(n.kept)
	}
	if err := f.succeed(n.Name); err != nil {
		return nil, err
	}
	issued, err := f.record(n.signed)
	if err != nil {
		return nil, err
	}
	return issued, f.keep(n.kept)
}

// checkNewKey matters for a key that was in an HSM before.
func (f *reform) checkNewKey(key *keys.PublicKey) error {
	if a := f.holding(key); a != nil {
		return refuse(KeyTaken, "that is the key of CA %q", a.Name).fix("each CA needs a key of its own: name only the token in --hsm")
	}
	found, err := f.tx.ByKeys(key.Fingerprint())
	if held := found[key.Fingerprint()]; held != nil {
		return refuse(KeyTaken, "the key is already certified for %s", describeHolder(held[0])).fix("each CA needs a key of its own")
	}
	return err
}

func (f *reform) keep(key keptKey) error {
	if key.extractable {
		f.warnf("the key %s is extractable (CKA_EXTRACTABLE), so whoever has the PIN can copy it out of the HSM; "+
			"clear that attribute with the HSM's tools, or use a key that dlmsca generates", key.ref)
	}
	aside, err := f.p.keyring.save(key)
	if aside != "" {
		f.warnf("a key that belonged to no CA was in the way, and is now %s", aside)
	}
	return err
}

// bear takes one CA the whole way.
func (p *PKI) bear(ctx context.Context, r *roster, pl plan) (*Result, error) {
	n, err := p.conceive(ctx, r, pl)
	if err != nil {
		return nil, err
	}
	return p.reform(ctx, pl.name, func(f *reform) error {
		_, err := f.enrol(n)
		return err
	})
}
