package personalise

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// A visit is one connection to one meter.
type visit struct {
	client *dlms.Client
	title  systitle.Title
	held   []dlms.StoredCertificate // as listed on arrival
	// exported has what exportListed returned, by the index in held.
	exported map[int]*cert.Certificate
}

// arrive associates, and reads the meter's title and list of certificates.
func arrive(ctx context.Context, config dlms.Config) (_ *visit, err error) {
	v := &visit{exported: map[int]*cert.Certificate{}}
	if v.client, err = dlms.Dial(ctx, config); err != nil {
		return nil, err
	}
	v.title, err = v.client.ReadTitle(ctx)
	if err = inStep(err, "read the title"); err == nil {
		v.held, err = v.client.Certificates(ctx)
		err = inStep(err, "list the certificates")
	}
	if err != nil {
		v.leave()
		return nil, err
	}
	return v, nil
}

// leave hangs up. A failed release undoes nothing, so it is no error.
func (v *visit) leave() { _ = v.client.Close() }

func (v *visit) holds(c *cert.Certificate) bool {
	return slices.ContainsFunc(v.held, func(s dlms.StoredCertificate) bool { return s.Is(c) })
}

// exportListed returns held[i], or nil if the meter does not export it.
func (v *visit) exportListed(ctx context.Context, i int) (*cert.Certificate, error) {
	if c, done := v.exported[i]; done {
		return c, nil
	}
	listed := v.held[i]
	c, err := v.client.ExportCertificate(ctx, listed.ID())
	if err != nil && !errors.Is(err, dlms.ErrRefused) {
		return nil, inStep(err, "export the certificate of %s", listed.Subject)
	}
	if err != nil || !listed.Is(c) {
		c = nil
	}
	v.exported[i] = c
	return c, nil
}

// own exports the meter's certificate of a type. It is nil if there is none.
func (v *visit) own(ctx context.Context, t dlms.KeyType) (*cert.Certificate, error) {
	var listed []dlms.StoredCertificate
	for _, s := range v.held {
		if s.Entity == dlms.MeterEntity && s.Type == t {
			listed = append(listed, s)
		}
	}
	if len(listed) == 0 {
		return nil, nil
	}
	if len(listed) > 1 {
		// The meter has kept older certificates, and only it knows which is in use.
		c, err := v.exportOwn(ctx, dlms.ByEntity(dlms.MeterEntity, t, v.title), t)
		if !errors.Is(err, dlms.ErrRefused) && !isRefusal(err) {
			return c, err
		}
	}
	return v.exportOwn(ctx, listed[len(listed)-1].ID(), t)
}

func (v *visit) exportOwn(ctx context.Context, id dlms.CertificateID, t dlms.KeyType) (*cert.Certificate, error) {
	c, err := v.client.ExportCertificate(ctx, id)
	if err != nil {
		return nil, err
	}
	if title, _ := c.Title(); title != v.title || dlms.KeyTypeOf(c) != t {
		return nil, refusal{fmt.Errorf("the meter gives a %v certificate of %v in its place", dlms.KeyTypeOf(c), c.Subject())}
	}
	return c, nil
}

// A job is one meter's personalisation.
type job struct {
	*Station
	*visit
	curve        keys.Suite
	result       *Result
	skipCAs      bool
	chainChecked bool

	replace bool
	// howToReplace completes a hint, such as "add --replace".
	howToReplace string
	journal      *journal
	// claim, if not nil, is asked about the meter's title before anything changes.
	claim func(systitle.Title) error
}

func (s *Station) newJob() *job {
	result := &Result{Certificates: []Certificate{}, Imported: []string{}, Warnings: slices.Clone(s.warnings)}
	return &job{Station: s, result: result, replace: s.options.Replace, howToReplace: "add --replace"}
}

// Personalise gives a meter what it lacks of its certificates and its clients'.
// On a finished meter it changes nothing, unless [Options.Replace] is set.
//
// A new certificate is pending until the meter has given it back unchanged, and
// only then does it supersede its predecessor. The Result is never nil.
func (s *Station) Personalise(ctx context.Context, meter dlms.Config) (*Result, error) {
	return s.newJob().personalise(ctx, meter)
}

func (j *job) personalise(ctx context.Context, meter dlms.Config) (_ *Result, err error) {
	j.curve = keys.Suite(meter.Model.Suite)
	j.skipCAs = j.options.SkipCAs || meter.Model.NoSubCA
	if err := checkSuiteHasCertificates(meter.Model.Suite); err != nil {
		return j.result, refusal{err}
	}
	if !keys.Suite(j.suite).Certifies(j.curve) {
		return j.result, refuse("name a CA of the meter's suite with --ca",
			"a CA of suite %v cannot certify a meter of suite %v", j.suite, meter.Model.Suite)
	}
	if j.chainExceedsSuite() {
		j.result.Warnings = append(j.result.Warnings,
			"the CA's chain has a P-384 key, but a meter of suite 1 need handle only P-256 (Green Book Table 33) and may refuse these certificates")
	}
	if j.visit, err = arrive(ctx, meter); err != nil {
		return j.result, err
	}
	j.result.Title = &j.title
	if j.claim != nil {
		err = j.claim(j.title)
	}
	if err == nil {
		err = j.run(ctx)
	}
	j.leave()
	j.result.RoundTrips = j.client.RoundTrips()
	// What was finished before a failure is written too.
	writeErr := inStep(ofStation(j.writeFiles()), "write the certificates")
	return j.result, cmp.Or(err, writeErr)
}

// chainExceedsSuite reports whether a suite 1 meter would have to verify P-384.
func (j *job) chainExceedsSuite() bool {
	return j.curve == keys.P256 && slices.ContainsFunc(j.chain, func(c *cert.Certificate) bool {
		key, err := c.PublicKey()
		return err == nil && key.Suite() == keys.P384
	})
}

func (j *job) run(ctx context.Context) error {
	for _, c := range j.options.ClientCertificates {
		if title, _ := c.Title(); title == j.title && !c.IsCA() {
			return refuse("a client has a title of its own", "the client certificate %v has the meter's title", c.Serial())
		}
	}
	for _, template := range j.options.Templates {
		if err := j.provide(ctx, template); err != nil {
			return err
		}
	}
	for _, c := range j.options.ClientCertificates {
		if err := j.giveClient(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// provide sees to it that the meter has a certificate for a template.
func (j *job) provide(ctx context.Context, template *templates.Template) error {
	issued, err := j.keep(ctx, template)
	if err != nil {
		return err
	}
	if issued == nil && j.options.DryRun {
		return j.predictCertify(ctx, template)
	}
	if issued == nil {
		issued, err = j.certify(ctx, template)
		if err != nil {
			return err
		}
	}
	j.result.Certificates = append(j.result.Certificates, Certificate{Issued: issued})
	return nil
}

// confirm tells the CA that the meter holds a certificate.
func (j *job) confirm(ctx context.Context, c *cert.Certificate) (issued *ca.Issued, err error) {
	if j.options.DryRun {
		issued, err = j.predictConfirm(ctx, c)
	} else {
		issued, err = j.ca.Confirm(ctx, c)
	}
	if err != nil {
		return nil, ofStation(err)
	}
	j.noteRevoked(issued.Replaced...)
	return issued, nil
}

// notePending names the certificate that an earlier run left pending. It only adds
// detail to a failure, so a lookup that fails is ignored.
func (j *job) notePending(ctx context.Context, template *templates.Template) {
	if j.records == nil {
		return
	}
	records, _ := j.records.Find(ctx, ca.Selector{Title: &j.title, Profile: template.Profile()})
	for _, r := range records {
		if r.Status == ca.Pending {
			j.result.Pending = &r
		}
	}
}

func (j *job) noteRevoked(serials ...cert.Serial) {
	j.result.Revoked = append(j.result.Revoked, serials...)
}

func (j *job) titleTakenHint() string {
	const twin = "two meters may have this title: find the other first; "
	// Replacing would also destroy the keys that the meter still has.
	if slices.ContainsFunc(j.held, func(s dlms.StoredCertificate) bool { return s.Entity == dlms.MeterEntity }) {
		return twin + "if this is the same meter and it has lost only this key, revoke that certificate and run again; to replace all its keys, " + j.howToReplace
	}
	return twin + "if this is that very meter, repaired or reset, " + j.howToReplace
}

// keep returns the meter's present certificate for a template, or nil if it
// needs a new one. It confirms one that a cut-off run left pending.
func (j *job) keep(ctx context.Context, template *templates.Template) (*ca.Issued, error) {
	t := keyTypes[template.Profile()]
	c, err := j.own(ctx, t)
	if c == nil && err == nil {
		return nil, nil
	}
	var issued *ca.Issued
	if err == nil && time.Now().After(c.NotAfter()) {
		err = refusal{fmt.Errorf("certificate %v has expired", c.Serial())}
	}
	if err == nil {
		issued, err = j.confirm(ctx, c)
	}
	err = inStep(err, "check the meter's %v certificate", t)
	switch {
	case isRefusal(err) && j.replace:
		return nil, nil
	case isRefusal(err):
		j.notePending(ctx, template)
		return nil, hint.With(err, "to give this meter new keys and certificates from this PKI, %s", j.howToReplace)
	case err != nil:
		return nil, err
	case j.replace && j.journal.has(c.Serial()):
		j.result.replacedEarlier = true
	case j.replace && issued.Existing:
		return nil, nil
	case j.replace && !j.options.DryRun:
		// It is the new certificate of an interrupted run, and this run finished it.
		if err := j.journal.record(c.Serial()); err != nil {
			return nil, inStep(ofStation(err), "record the replacement")
		}
	}
	issued.Certificate = c
	return issued, nil
}

// certify takes a new key pair all the way from the meter and back.
func (j *job) certify(ctx context.Context, template *templates.Template) (*ca.Issued, error) {
	t := keyTypes[template.Profile()]
	if err := j.giveChain(ctx); err != nil {
		return nil, err
	}
	if err := j.client.GenerateKeyPair(ctx, t); err != nil {
		return nil, inStep(err, "generate the %v key pair", t)
	}
	request, err := j.client.CertificateRequest(ctx, t)
	if err == nil {
		err = j.checkRequest(request)
	}
	if err != nil {
		return nil, inStep(err, "fetch the %v request", t)
	}
	pending, err := j.ca.Issue(ctx, ca.Request{
		CSR: request, Template: template, CA: j.options.CA, Title: &j.title, Replace: j.replace, Pending: true,
	})
	if r, ok := errors.AsType[*ca.Refusal](err); ok && r.Cause == ca.TitleTaken {
		err = hint.With(err, "%s", j.titleTakenHint())
	}
	if err != nil {
		return nil, inStep(ofStation(err), "issue the %v certificate", t)
	}
	j.result.Pending = &pending.Record
	j.noteRevoked(pending.Replaced...)
	if j.replace {
		if err := j.journal.record(pending.Serial); err != nil {
			return nil, inStep(ofStation(err), "record the replacement")
		}
	}
	if err := j.client.ImportCertificate(ctx, pending.Certificate); err != nil {
		return nil, inStep(err, "import the %v certificate", t)
	}
	issued, err := j.confirm(ctx, pending.Certificate)
	if r, ok := errors.AsType[*ca.Refusal](err); ok && r.Cause == ca.IsRevoked {
		err = hint.With(err, "another run may be at work on this meter, or on one with its title: when that is ruled out, %s", j.howToReplace)
	}
	if err != nil {
		return nil, inStep(err, "confirm the %v certificate", t)
	}
	j.result.Pending = nil
	issued.Certificate, issued.Existing = pending.Certificate, false
	issued.Warnings = slices.Concat(pending.Warnings, issued.Warnings)
	issued.Replaced = slices.Concat(pending.Replaced, issued.Replaced)
	return issued, nil
}

// checkRequest sees to what the CA cannot know: whose request it should be,
// and on which curve.
func (j *job) checkRequest(request *csr.Request) error {
	const fix = "its firmware or its settings are at fault: take this meter off the line"
	if title, err := request.Title(); err != nil || title != j.title {
		return refuse(fix, "the request is for %v, but the meter's title is %v", request.Subject(), j.title)
	}
	if key, err := request.PublicKey(); err == nil && key.Suite() != j.curve {
		return refuse(fix, "the meter made a %v key, but its suite has %v", key, j.curve)
	}
	return nil
}

// giveChain imports the CAs below the lowest one that the meter has. It is put
// off until something needs them, so that a new Sub-CA changes no finished meter.
func (j *job) giveChain(ctx context.Context) error {
	if j.chainChecked || j.skipCAs {
		return nil
	}
	j.chainChecked = true
	path := slices.Concat(j.chain, j.links())
	if i := slices.IndexFunc(path, j.holds); i >= 0 {
		path = path[:i]
	}
	for _, c := range ImportOrder(path) {
		if j.chainErr != nil {
			return inStep(hint.With(j.chainErr, "name a valid CA with --ca"), "import the Sub-CA")
		}
		err := j.give(ctx, c)
		if errors.Is(err, dlms.ErrRefused) {
			err = hint.With(err, "%s", j.subCAHint())
		}
		if err != nil {
			return inStep(err, "import the Sub-CA")
		}
	}
	return nil
}

func (j *job) subCAHint() string {
	if j.chainExceedsSuite() {
		return "a meter of suite 1 need not handle P-384: use a PKI whose root and Sub-CA are P-256"
	}
	return fmt.Sprintf("if this make accepts no CA certificates, pass --no-sub-ca; otherwise its clock must be right, and %v one of its trust anchors; if it has an earlier root, add the link certificate with --client-cert",
		j.chain[len(j.chain)-1].Subject())
}

// links returns those of the client certificates that lead on from the chain's
// root to an earlier root that the meter has, the newest first.
func (j *job) links() (links []*cert.Certificate) {
	roots := []cert.Name{j.chain[len(j.chain)-1].Subject()}
	for {
		root := roots[len(roots)-1]
		i := slices.IndexFunc(j.options.ClientCertificates, func(c *cert.Certificate) bool {
			return c.IsCA() && c.Subject().Equal(root) && !slices.ContainsFunc(roots, c.Issuer().Equal)
		})
		if i < 0 || slices.ContainsFunc(j.held, func(s dlms.StoredCertificate) bool { return s.Subject == root.String() }) {
			return links
		}
		link := j.options.ClientCertificates[i]
		links, roots = append(links, link), append(roots, link.Issuer())
	}
}

func (j *job) giveClient(ctx context.Context, c *cert.Certificate) error {
	if i := slices.IndexFunc(j.held, func(s dlms.StoredCertificate) bool { return s.Is(c) }); i >= 0 {
		if c.IsCA() {
			return nil
		}
		// A cut may have come between the import and the comparison.
		back, err := j.client.ExportCertificate(ctx, j.held[i].ID())
		if err == nil && bytes.Equal(back.Raw(), c.Raw()) || err != nil && !errors.Is(err, dlms.ErrRefused) {
			return inStep(err, "export the certificate of %v", c.Subject())
		}
	}
	if err := j.giveChain(ctx); err != nil {
		return err
	}
	if !j.skipCAs && slices.ContainsFunc(slices.Concat(j.chain, j.links()), func(own *cert.Certificate) bool { return bytes.Equal(own.Raw(), c.Raw()) }) {
		return nil // giveChain has imported it, if the meter needs it
	}
	err := j.give(ctx, c)
	if errors.Is(err, dlms.ErrRefused) && !c.Issuer().Equal(j.chain[0].Subject()) {
		err = hint.With(err, "it must be valid by the meter's clock, and the meter needs its issuer, %v: add that CA's certificate as another --client-cert", c.Issuer())
	}
	return inStep(err, "import the certificate of %v", c.Subject())
}

func (j *job) give(ctx context.Context, c *cert.Certificate) error {
	if j.options.DryRun {
		j.result.Planned = append(j.result.Planned, "import "+c.Subject().String())
		return nil
	}
	err := j.client.ImportCertificate(ctx, c)
	if err == nil {
		j.result.Imported = append(j.result.Imported, c.Subject().String())
	}
	return err
}

func (j *job) writeFiles() error {
	list := j.result.Certificates
	if j.options.Folder == "" || j.options.DryRun || len(list) == 0 {
		return nil
	}
	name := func(c Certificate) string { return fmt.Sprintf("%v-%v.pem", j.title, dlms.KeyTypeOf(c.Certificate)) }
	files := map[string][]byte{}
	for _, c := range list {
		files[name(c)] = c.Certificate.PEM()
	}
	if err := durable.ReplaceAll(j.options.Folder, files, 0o644); err != nil {
		return err
	}
	for i, c := range list {
		list[i].File = filepath.Join(j.options.Folder, name(c))
	}
	return nil
}
