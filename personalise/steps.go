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
}

// arrive associates, and reads the meter's title and list of certificates.
func arrive(ctx context.Context, config dlms.Config) (_ *visit, err error) {
	v := &visit{}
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
}

// Personalise gives a meter what it lacks of its certificates and its clients'.
// On a finished meter it changes nothing, unless [Options.Replace] is set.
//
// A new certificate is pending until the meter has given it back unchanged, and
// only then does it supersede its predecessor. The Result is never nil.
func (s *Station) Personalise(ctx context.Context, meter dlms.Config) (*Result, error) {
	return s.personalise(ctx, meter, func(systitle.Title) error { return nil })
}

// personalise asks claim about the meter's title before it changes anything.
func (s *Station) personalise(ctx context.Context, meter dlms.Config, claim func(systitle.Title) error) (_ *Result, err error) {
	j := &job{Station: s, curve: keys.Suite(meter.Model.Suite), result: &Result{Certificates: []Certificate{}, Imported: []string{}}}
	j.skipCAs = s.options.SkipCAs || meter.Model.NoSubCA
	if !keys.Suite(s.suite).Certifies(j.curve) {
		return j.result, refuse("name a CA of the meter's suite with --ca; suites 0 and 8 have no certificates",
			"a CA of suite %v cannot certify a meter of suite %v", s.suite, meter.Model.Suite)
	}
	if j.visit, err = arrive(ctx, meter); err != nil {
		return j.result, err
	}
	j.result.Title = &j.title
	if err = claim(j.title); err == nil {
		err = j.run(ctx)
	}
	j.leave()
	j.result.RoundTrips = j.client.RoundTrips()
	return j.result, cmp.Or(err, inStep(ofStation(j.writeFiles()), "write the certificates"))
}

func (j *job) run(ctx context.Context) error {
	for _, c := range j.options.ClientCertificates {
		if title, _ := c.Title(); title == j.title && !c.IsCA() {
			return refuse("a client has a title of its own", "the client certificate %v has the meter's title", c.Serial())
		}
	}
	for _, template := range j.options.Templates {
		issued, err := j.keep(ctx, template)
		if err == nil && issued == nil {
			issued, err = j.certify(ctx, template)
		}
		if err != nil {
			return err
		}
		j.result.Certificates = append(j.result.Certificates, Certificate{Issued: issued})
	}
	for _, c := range j.options.ClientCertificates {
		if err := j.giveClient(ctx, c); err != nil {
			return err
		}
	}
	return nil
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
		issued, err = j.ca.Confirm(ctx, c)
		err = ofStation(err)
	}
	switch err = inStep(err, "check the meter's %v certificate", t); {
	case j.options.Replace && (isRefusal(err) || err == nil && issued.Existing):
		return nil, nil
	case isRefusal(err):
		return nil, hint.With(err, "to give the meter new keys and certificates from this PKI, add --replace")
	case err != nil:
		return nil, err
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
		CSR: request, Template: template, CA: j.options.CA, Title: &j.title, Replace: j.options.Replace, Pending: true,
	})
	if r, ok := errors.AsType[*ca.Refusal](err); ok && r.Cause == ca.TitleTaken {
		err = hint.With(err, "two meters may have this title: find the other first; if this is that very meter, repaired or reset, add --replace")
	}
	if err != nil {
		return nil, inStep(ofStation(err), "issue the %v certificate", t)
	}
	if err := j.client.ImportCertificate(ctx, pending.Certificate); err != nil {
		return nil, inStep(err, "import the %v certificate", t)
	}
	issued, err := j.ca.Confirm(ctx, pending.Certificate)
	if r, ok := errors.AsType[*ca.Refusal](err); ok && r.Cause == ca.IsRevoked {
		err = hint.With(err, "another run may be at work on this meter, or on one with its title: when that is ruled out, run again with --replace")
	}
	if err != nil {
		return nil, inStep(ofStation(err), "confirm the %v certificate", t)
	}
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
		err := j.give(ctx, c)
		if errors.Is(err, dlms.ErrRefused) {
			err = hint.With(err, "the meter's clock must be right, and %v one of its trust anchors; if it has an earlier root, add the link certificate with --client-cert",
				j.chain[len(j.chain)-1].Subject())
		}
		if err != nil {
			return inStep(err, "import the Sub-CA")
		}
	}
	return nil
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
	err := j.client.ImportCertificate(ctx, c)
	if err == nil {
		j.result.Imported = append(j.result.Imported, c.Subject().String())
	}
	return err
}

func (j *job) writeFiles() error {
	list := j.result.Certificates
	if j.options.Folder == "" || len(list) == 0 {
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
