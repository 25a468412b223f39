package personalise

import (
	"cmp"
	"context"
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

// A job is one meter's personalisation.
type job struct {
	*Station
	*session
	curve        keys.Suite
	result       *Result
	skipCAs      bool
	chainChecked bool

	replace bool
	// replaceStep tells the user how to ask for new keys. It completes other hints.
	replaceStep hint.Step
	journal     *journal
	takeover    *takeover // nil for a plain personalisation
	// claimTitle, if not nil, may refuse the meter's system title before anything changes.
	claimTitle func(systitle.Title) error
}

func (s *Station) newJob(row taskRow) *job {
	result := &Result{Certificates: []Certificate{}, Imported: []string{}, Warnings: slices.Clone(s.warnings)}
	j := &job{Station: s, result: result, replace: s.Replaces(*row.Meter), journal: row.journal, claimTitle: row.claimTitle}
	j.replaceStep = hint.MeterReplaceOption
	if row.inList {
		j.replaceStep = hint.MeterReplaceColumn
	}
	return j
}

// Replaces reports whether a run would give the meter new keys even if it has
// certificates.
func (s *Station) Replaces(m Meter) bool {
	if m.Replace != nil {
		return *m.Replace
	}
	return s.options.Replace
}

// Task returns the task that calls [Station.Personalise].
func (s *Station) Task() *Task {
	return &Task{
		kind:   personaliseKind,
		dryRun: s.options.DryRun,
		// The meter that is reached first would revoke the other's certificates.
		checkList: func(meters []Meter) error { return checkDistinct(meters, s.Replaces) },
		replaces:  s.Replaces,
		do: func(ctx context.Context, row taskRow) (*Result, error) {
			return s.newJob(row).personalise(ctx, row.Config)
		},
	}
}

// Run is [Task.Run] for [Station.Task].
func (s *Station) Run(ctx context.Context, meters []Meter, o RunOptions) (Summary, error) {
	return s.Task().Run(ctx, meters, o)
}

// Personalise gives a meter the certificates that it lacks: its own and its clients'.
// On a finished meter it changes nothing, unless [Options.Replace] is set.
//
// A new certificate is pending until the meter has exported it unchanged, and
// only then does it supersede its predecessor. The Result is never nil.
func (s *Station) Personalise(ctx context.Context, meter dlms.Config) (*Result, error) {
	return s.Task().Do(ctx, meter)
}

func (j *job) personalise(ctx context.Context, meter dlms.Config) (_ *Result, err error) {
	j.curve = keys.Suite(meter.Model.Suite)
	j.skipCAs = j.options.SkipCAs || meter.Model.NoSubCA
	if err := checkSuiteHasCertificates(meter.Model.Suite); err != nil {
		return j.result, refusal{err}
	}
	if !keys.Suite(j.suite).Certifies(j.curve) {
		return j.result, refuse(hint.MeterChooseCASuite,
			"a CA of suite %v cannot certify a meter of suite %v", j.suite, meter.Model.Suite)
	}
	if j.chainExceedsSuite() {
		j.result.Warnings = append(j.result.Warnings,
			"the CA's chain has a P-384 key, but a meter of suite 1 has to support only P-256 (Green Book Table 33) and may refuse these certificates")
	}
	if j.session, err = connect(ctx, meter); err != nil {
		return j.result, err
	}
	j.result.Title = &j.title
	if j.claimTitle != nil {
		err = j.claimTitle(j.title)
	}
	if err == nil && j.options.Vault != nil {
		meter.MeterTitle = &j.title
		err = recordInVault(ctx, j.options.Vault, j.options.Lot, meter, j.options.DryRun)
	}
	if err == nil {
		err = j.run(ctx)
	}
	j.close()
	j.result.RoundTrips += j.client.RoundTrips()
	// The certificates that were finished before a failure are written too.
	writeErr := inStep(asStationError(j.writeFiles()), "write the certificates")
	return j.result, cmp.Or(err, writeErr)
}

// chainExceedsSuite reports whether a suite 1 meter would have to verify P-384.
func (j *job) chainExceedsSuite() bool {
	return j.curve == keys.P256 && slices.ContainsFunc(j.chain, func(c *cert.Certificate) bool {
		key, err := c.PublicKey()
		return err == nil && key.Suite() == keys.P384
	})
}

func (j *job) run(ctx context.Context) (err error) {
	for _, c := range j.options.ClientCertificates {
		if title, _ := c.Title(); title == j.title && !c.IsCA() {
			return refuse("a client needs a system title of its own", "the client certificate %v has the meter's system title", c.Serial())
		}
	}
	wanted := j.options.Templates
	if j.takeover != nil {
		wanted, err = j.takeover.templatesFor(j.session)
		if err != nil {
			return err
		}
	}
	for _, template := range wanted {
		if err := j.ensureCertificate(ctx, template); err != nil {
			return err
		}
	}
	for _, c := range j.options.ClientCertificates {
		if err := j.importClientCert(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// ensureCertificate keeps the meter's certificate for a template, or issues a new one.
func (j *job) ensureCertificate(ctx context.Context, template *templates.Template) error {
	issued, err := j.existingCertificate(ctx, template)
	if err != nil {
		return err
	}
	if issued == nil && j.options.DryRun {
		return j.predictCertify(ctx, template)
	}
	if issued == nil {
		issued, err = j.certifyNewKey(ctx, template)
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
		return nil, asStationError(err)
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

// withTitleTakenHint explains a refusal because the system title has a certificate.
func (j *job) withTitleTakenHint(err error) error {
	// Replacing would also destroy the keys that the meter still has.
	if slices.ContainsFunc(j.listed, func(s dlms.StoredCertificate) bool { return s.Entity == dlms.MeterEntity }) {
		return hint.Suggest(err, hint.MeterMayHaveLostKey, j.replaceStep)
	}
	return hint.Suggest(err, hint.MeterMayBeDuplicate, j.replaceStep)
}

// existingCertificate returns the meter's current certificate for a template, or nil
// if it needs a new one. It confirms a certificate that an interrupted run left
// pending.
func (j *job) existingCertificate(ctx context.Context, template *templates.Template) (*ca.Issued, error) {
	t := keyTypes[template.Profile()]
	c, err := j.ownCertificate(ctx, t)
	if c == nil && err == nil {
		return nil, nil
	}
	if err == nil && j.takeover != nil && !isSignedBy(c, j.chain[0]) {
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
		return nil, hint.Suggest(err, hint.MeterReplaceKeys, j.replaceStep)
	case err != nil:
		return nil, err
	case j.replace && j.journal.has(c.Serial()):
		j.result.replacedEarlier = true
	case j.replace && issued.Existing:
		return nil, nil
	case j.replace && !j.options.DryRun:
		// It is the new certificate of an interrupted run, and this run finished it.
		if err := j.journal.record(c.Serial()); err != nil {
			return nil, inStep(asStationError(err), "record the replacement")
		}
	}
	issued.Certificate = c
	return issued, nil
}

// certifyNewKey has the meter generate a key pair. It then fetches the CSR, and
// issues, imports and confirms the certificate.
func (j *job) certifyNewKey(ctx context.Context, template *templates.Template) (*ca.Issued, error) {
	t := keyTypes[template.Profile()]
	if err := j.importChain(ctx); err != nil {
		return nil, err
	}
	if err := j.client.GenerateKeyPair(ctx, t); err != nil {
		return nil, inStep(err, "generate the %v key pair", t)
	}
	request, err := j.client.CertificateRequest(ctx, t)
	if err == nil {
		err = j.checkCSR(request)
	}
	if err != nil {
		return nil, inStep(err, "fetch the %v CSR", t)
	}
	pending, err := j.ca.Issue(ctx, ca.Request{
		CSR: request, Template: template, CA: j.options.CA, Title: &j.title, Replace: j.replace, Pending: true,
		Lot: j.options.Lot, Note: j.options.Note,
	})
	if hasCause(err, ca.TitleTaken) {
		err = j.withTitleTakenHint(err)
	}
	if err != nil {
		return nil, inStep(asStationError(err), "issue the %v certificate", t)
	}
	j.result.Pending = &pending.Record
	j.noteRevoked(pending.Replaced...)
	if j.replace {
		if err := j.journal.record(pending.Serial); err != nil {
			return nil, inStep(asStationError(err), "record the replacement")
		}
	}
	if err := j.client.ImportCertificate(ctx, pending.Certificate); err != nil {
		return nil, inStep(err, "import the %v certificate", t)
	}
	issued, err := j.confirm(ctx, pending.Certificate)
	if hasCause(err, ca.IsRevoked) {
		err = hint.Suggest(err, hint.MeterMayBeInOtherRun, j.replaceStep)
	}
	if err != nil {
		return nil, inStep(err, "confirm the %v certificate", t)
	}
	j.result.Pending = nil
	issued.Certificate = pending.Certificate
	issued.Existing = false
	issued.Warnings = slices.Concat(pending.Warnings, issued.Warnings)
	issued.Replaced = slices.Concat(pending.Replaced, issued.Replaced)
	return issued, nil
}

// checkCSR checks what the CA cannot know: the system title and the curve that this
// meter's CSR must have.
func (j *job) checkCSR(request *csr.Request) error {
	const fix = "its firmware or its settings are at fault: take this meter off the line"
	if title, err := request.Title(); err != nil || title != j.title {
		return refuse(fix, "the CSR is for %v, but the meter's system title is %v", request.Subject(), j.title)
	}
	if key, err := request.PublicKey(); err == nil && key.Suite() != j.curve {
		return refuse(fix, "the meter generated a %v key, but its suite uses %v", key, j.curve)
	}
	return nil
}

// writeFiles saves the meter's certificates in Options.Folder.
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
