package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// A candidate is a request for one certificate. Package ca documents its first six fields.
type candidate struct {
	CSR      *csr.Request
	Template *templates.Template
	CA       string
	Title    *systitle.Title
	Replace  bool
	Pending  bool

	// previous is set on a renewal, which has no CSR and is never a retry.
	previous *cert.Certificate
	// maxPerDay, if not zero, limits the certificates of the key within 24 hours.
	maxPerDay int
	// guard, if not nil, may refuse to let a certificate be superseded.
	guard func(r *store.Certificate, requester string, now time.Time) error

	// These are set when the request is admitted.
	key         *keys.PublicKey
	fingerprint keys.Fingerprint
	holder      profiles.Holder // of an end entity
	subject     cert.Name       // of a CA
	warnings    []string
}

// A job is one request on its way through three stages: admit, prepare, commit.
type job struct {
	candidate
	actor string

	// Set by prepare. The certificate must not leave before it is committed.
	signed       *cert.Certificate
	signedBy     string
	signWarnings []string

	// needsKeyOf is set by a commit that had to postpone the job.
	needsKeyOf *authority

	// The outcome is one of these.
	issued *Issued
	err    error
}

func newJob(ctx context.Context, r Request) *job {
	j := &job{
		candidate: candidate{CSR: r.CSR, Template: r.Template, CA: r.CA, Title: r.Title, Replace: r.Replace, Pending: r.Pending},
		actor:     actorOf(ctx),
	}
	if guard := guardOf(ctx); guard != nil {
		j.guard = guard.ask
	}
	return j
}

// profile returns the profile of the request's template.
func (j *candidate) profile() profiles.Profile { return j.Template.Profile() }

// admit checks what needs no store: the proof of possession, the key, the name.
func (j *candidate) admit(online bool) error {
	if j.CSR == nil || j.Template == nil {
		return refuse(BadRequest, "a request needs a CSR and a template")
	}
	key, err := j.CSR.PublicKey()
	if err != nil {
		return refusal(BadRequest, err)
	}
	if err := j.admitKey(key, online); err != nil {
		return err
	}
	if err := j.CSR.CheckSignature(); errors.Is(err, keys.ErrUnsupported) {
		return refusal(BadRequest, err).fix("make the request again, signed with %v", key.Suite().Algorithm())
	} else if hint.Of(err) != "" {
		return refusal(BadRequest, err)
	} else if err != nil {
		return refusal(BadRequest, err).fix("the request was damaged or changed after it was made: get it again")
	}
	if err := j.admitName(j.CSR); err != nil {
		return err
	}
	// What else lint finds in a request does not reach the certificate.
	for _, finding := range profiles.LintRequest(j.CSR, profiles.LintOptions{Profile: j.profile(), SkipSignature: true}).AtLeast(profiles.Warning) {
		j.warnings = append(j.warnings, "the request: "+finding.Message())
	}
	return nil
}

func (j *candidate) admitKey(key *keys.PublicKey, online bool) error {
	if online && j.profile().IsCA() {
		return refuse(CannotIssue, "a CA's certificate is never issued online")
	}
	if key.Suite() == 0 {
		return refuse(BadRequest, "the key is %v, but DLMS keys are on P-256, P-384 or GOST paramSetB (Green Book 9.2.6.5)", key).
			fix("make a new key and request: dlmsca keygen --help (OpenSSL calls the GOST curve paramset:TCB)")
	}
	j.key, j.fingerprint = key, key.Fingerprint()
	return nil
}

func (j *candidate) admitName(named profiles.Named) error {
	if j.profile().IsCA() {
		if j.Title != nil {
			return refuse(WrongTitle, "a CA has no system title").fix("leave out --title")
		}
		j.subject = named.Subject()
		// A slip in --template must not make a meter a CA.
		if title, err := cert.TitleOf(j.subject, nil); err == nil && j.previous == nil && !j.profile().IsSMKI() {
			return refuse(WrongTitle, "the request is for the system title %v, and the template %q would make its holder a CA", title, j.Template.Name()).
				fix("choose a template for a meter or client: dlmsca template list")
		}
		return nil
	}
	title, err := cert.TitleOf(named.Subject(), named.Extensions())
	if err != nil {
		return refusal(BadRequest, err).fix("the request's subject must be like CN=4D4D4D0000BC614E: dlmsca csr --help")
	}
	if j.Title != nil && *j.Title != title {
		return refuse(WrongTitle, "the request is for the title %v, not for %v", title, *j.Title).
			fix("check that this is the right device's request")
	}
	if err := j.Template.CheckTitle(title); err != nil {
		return refusal(WrongTitle, err)
	}
	if j.holder, err = j.Template.Holder(templates.Input{Title: title, Request: j.CSR, Previous: j.previous}); err != nil {
		return refusal(BadRequest, err)
	}
	if title == (systitle.Title{}) || title == erasedTitle {
		j.warnings = append(j.warnings, fmt.Sprintf("the title %v looks like that of a device that has not been given one", title))
	}
	return nil
}

// erasedTitle is what blank flash memory reads as.
var erasedTitle = systitle.Title{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}

// issuer returns the CA that will certify the job's key, if it may.
func (j *candidate) issuer(r *roster, now time.Time) (*authority, error) {
	if j.profile().IsRoot() {
		return nil, refuse(BadRequest, "a root signs its own certificate, and so is not issued from a request").fix("dlmsca init --help")
	}
	// The default CA is for meters, and the depth of a CA is no matter for a default.
	if j.profile().IsCA() && j.CA == "" && len(r.all) > 1 && len(r.where((*authority).isRoot)) < len(r.all) {
		return nil, refuse(Ambiguous, "a CA's certificate needs its issuer named").fix("name one of %s with --ca", names(r.all))
	}
	a, err := r.choose(j.CA)
	if err != nil {
		return nil, err
	}
	if j.previous != nil {
		a = a.current()
	}
	if err := a.canIssue(now); err != nil {
		return nil, err
	}
	if !a.key.Suite().Certifies(j.key.Suite()) {
		return nil, refuse(WrongSuite, "the key is %v but CA %q signs with %v (Green Book 9.2.6.5)", j.key.Suite(), a.Name, a.key.Suite()).
			fix("issue from a suite %d CA: dlmsca ca add --help", j.key.Suite())
	}
	if j.profile().IsCA() {
		return a, cmp.Or(a.checkRoomBelow(), j.checkNameIsFree(r))
	}
	return a, nil
}

// checkNameIsFree keeps a new key from taking the name of one of the PKI's
// CAs. Validators would accept its CRLs as that CA's (RFC 5280 6.3.3), and
// would not count it against a path length (6.1.4).
func (j *candidate) checkNameIsFree(r *roster) error {
	for _, a := range r.all {
		if j.previous == nil && a.cert != nil && !j.key.Equal(a.key) && chain.SameName(j.subject, a.cert.Subject()) {
			return refuse(BadRequest, "the name %v is that of CA %q, whose CRLs this key could then sign", j.subject, a.Name).
				fix("give each CA a name of its own, and make the request again")
		}
	}
	return nil
}

// prepare signs, outside the store's lock, those admitted jobs that look as if
// they will need a new certificate. Commit decides again.
func (p *PKI) prepare(ctx context.Context, jobs []*job) {
	jobs = unfailed(jobs)
	if len(jobs) == 0 {
		return
	}
	l := newLedger(nil)
	if err := p.store.View(ctx, func(tx *store.Tx) error { return p.load(tx, l, jobs) }); err != nil {
		failAll(jobs, err)
		return
	}
	open := func(a *authority) (signer, error) { return p.keyring.signerWithin(ctx, a) }
	for i, j := range jobs {
		d, err := l.decide(&j.candidate)
		if err != nil || d.existing != nil {
			continue
		}
		j.err = p.sign(j, d.issuer, l.roster, open)
		if j.err != nil && !isRefusal(j.err) {
			failAll(jobs[i:], j.err)
			return
		}
	}
}

// sign builds, lints and signs the job's certificate. It asks for the key last,
// so that nobody is prompted for a request that is refused.
func (p *PKI) sign(j *job, issuer *authority, r *roster, signerOf func(*authority) (signer, error)) error {
	approved, err := p.approve(j, issuer, r)
	if err != nil {
		return err
	}
	s, err := signerOf(issuer)
	if err != nil {
		return err
	}
	j.signed, err = s.signCertificate(approved)
	j.signedBy = issuer.Name
	return err
}

func (p *PKI) approve(j *job, issuer *authority, r *roster) (approved profiles.Approved, err error) {
	approved, j.signWarnings, err = buildCertificate(j.Template, templates.Input{
		Key: j.key, Policies: r.policies,
		Title: j.holder.Title, Subject: j.subject, Request: j.CSR, Previous: j.previous,
	}, issuer, p.opts.Now())
	return approved, err
}

// buildCertificate makes the bytes of a certificate, with a new serial, and checks them
// against the profile and the issuer's constraints. For a root, issuer is nil.
func buildCertificate(t *templates.Template, in templates.Input, issuer *authority, now time.Time) (_ profiles.Approved, warnings []string, _ error) {
	if issuer != nil {
		in.Issuer = issuer.cert
	}
	in.Serial = newSerial(now)
	in.Now = now.UTC().Truncate(time.Second)
	built, err := t.Build(in)
	if _, ok := errors.AsType[*templates.ValidityError](err); ok {
		return profiles.Approved{}, nil, refusal(Outlasts, err)
	} else if err != nil {
		return profiles.Approved{}, nil, refusal(BadRequest, err)
	}
	approved, err := profiles.Approve(built.TBS, t.Profile(), in.Issuer)
	if err != nil {
		return profiles.Approved{}, nil, refusal(BreaksProfile, err)
	}
	if issuer != nil {
		if err := checkConstraints(issuer, built.TBS, t, in); err != nil {
			return profiles.Approved{}, nil, err
		}
	}
	warnings = built.Warnings
	for _, finding := range approved.Warnings().AtLeast(profiles.Warning) {
		warnings = append(warnings, finding.Message())
	}
	return approved, warnings, nil
}

func unfailed(jobs []*job) []*job {
	open := make([]*job, 0, len(jobs))
	for _, j := range jobs {
		if j.err == nil {
			open = append(open, j)
		}
	}
	return open
}

func failAll(jobs []*job, err error) {
	for _, j := range jobs {
		j.issued, j.err = nil, err
	}
}

// admitRenewal is admit for a request whose key and name come from its previous certificate.
func (j *candidate) admitRenewal(online bool) error {
	key, err := j.previous.PublicKey()
	if err != nil {
		return refusal(BadRequest, err)
	}
	if err := j.admitKey(key, online); err != nil {
		return err
	}
	return j.admitName(j.previous)
}
