package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/internal/progress"
	"github.com/dlmsca/dlmsca/personalise"
)

const maxParallel = 1000

// A personaliseRun is one run of the command.
type personaliseRun struct {
	*meterConnection
	templates, clientCerts []string
	tls                    bool
	list, report           string
	parallel               int
	opts                   personalise.Options
}

func (a *app) meterPersonaliseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "personalise --meter ADDRESS|--list FILE --keys FILE --client-title TITLE",
		Aliases: []string{"personalize"},
		Short:   "Have a meter generate its keys, certify them, and import the certificates",
		Long: `Connect to a meter and import the Sub-CA. For signing and for key agreement, have
it generate a key pair, fetch the CSR, issue the certificate, import it, then
export it and compare. Last, import each --client-cert.

After an interruption, run the same command again: it finishes the job. On a
finished meter it changes nothing, unless --replace is given. A blank meter whose
system title already has certificates is refused, and so is a revoked
--client-cert.

--list takes a CSV, TSV or XLSX file with the column "meter", and optionally
"title", "keys" (a file), "guek", "gak", "hls_secret", "password",
"physical_address" and "replace" (yes for each meter that gets new keys). One
failure does not stop the others, but makes the exit status 1.

Before keys are replaced, you are asked to confirm at a terminal. An unfinished
replacement is recorded in LIST.replacing, so that a rerun skips finished meters.`,
		Example: `  dlmsca meter personalise ` + meterExample + ` --out certs/
  dlmsca meter personalise ` + meterExample + ` --tls --client-cert head-end.pem
  dlmsca meter personalise --list meters.csv --client-title 4D4D4D0000000001 --report report.csv`,
		Args: cli.Args(0, 0),
	}
	p := &personaliseRun{meterConnection: a.newMeterConnection(cmd, true)}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return p.run(cmd.Context()) }
	flags := cmd.Flags()
	flags.StringArrayVar(&p.templates, "template", nil, "a template's `NAME` or file, once for each key pair (default meter-datasign and meter-keyagree)")
	flags.BoolVar(&p.tls, "tls", false, "also generate a TLS key, with the template meter-tls")
	caFlag(cmd, &p.opts.CA, issuerUsage)
	flags.StringArrayVar(&p.clientCerts, "client-cert", nil, "a `FILE` with certificates of clients for the meter to hold, or with the link certificate to its earlier root")
	lotAndNoteFlags(cmd, &p.opts.Lot, &p.opts.Note)
	flags.BoolVar(&p.opts.Replace, "replace", false, "generate new keys, and revoke each old certificate once the meter holds the new one; with --list, for every meter")
	flags.StringVar(&p.opts.Folder, "out", "", "a `FOLDER` that gets TITLE-PROFILE.pem for each certificate")
	flags.StringVar(&p.list, "list", "", "a `FILE` that lists many meters, in place of --meter")
	flags.StringVar(&p.report, "report", "", "with --list, write every row's outcome to this CSV `FILE`")
	flags.IntVar(&p.parallel, "parallel", personalise.DefaultParallel, "with --list, talk to `N` meters at once")
	flags.BoolVar(&p.opts.DryRun, "dry-run", false, "read the meters and say what would be done and revoked, but change nothing")
	a.YesFlag(cmd)
	a.JSONFlag(cmd)
	return cmd
}

func (p *personaliseRun) checkFlags() error {
	switch {
	case (p.address == "") == (p.list == ""):
		return cli.Usagef("name one meter with --meter ADDRESS, or many with --list FILE")
	case p.list == "" && p.report != "":
		return cli.Usagef("--report needs --list")
	case p.list != "" && p.title != nil:
		return cli.Usagef(`with --list, put system titles in its column "title"`)
	case p.parallel < 1 || p.parallel > maxParallel:
		return cli.Usagef("--parallel must be from 1 to %d", maxParallel)
	case p.opts.Folder == "-" || hasExtension(p.opts.Folder, ".pem") && !isFolder(p.opts.Folder):
		return cli.Usagef("--out is a folder, which gets a file for each certificate")
	case hasExtension(p.report, ".xlsx", ".xls", ".json"):
		return cli.Usagef("--report %s: the report is a CSV file", p.report)
	case samePath(p.report, p.list):
		return cli.Usagef("%s is the list, and would be overwritten", p.list)
	case p.report == "-" && p.JSON:
		return cli.Usagef(`only one of "--report -" and --json can write to standard output`)
	}
	return nil
}

func (p *personaliseRun) run(ctx context.Context) (err error) {
	if err := p.checkFlags(); err != nil {
		return err
	}
	p.opts.ClientCertificates, err = p.readCertificates(p.clientCerts...)
	if err != nil {
		return err
	}
	pki, err := p.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer pki.Close()
	if len(p.templates) == 0 {
		p.templates = []string{"meter-datasign", "meter-keyagree"}
	}
	if p.tls {
		p.templates = append(p.templates, "meter-tls")
	}
	for _, name := range p.templates {
		template, err := pki.Template(ctx, name)
		if err != nil {
			return err
		}
		p.opts.Templates = append(p.opts.Templates, template)
	}
	station, err := personalise.NewStation(ctx, pki, p.opts)
	if err != nil {
		return err
	}
	config, err := p.config(new(station.Suite()))
	if err != nil {
		return err
	}
	if p.list != "" {
		return p.runList(ctx, pki, station, config)
	}
	if p.opts.Replace {
		if err := p.confirmReplacement(1, "The meter at "+p.address+" gets"); err != nil {
			return err
		}
	}
	result, failure := station.Personalise(ctx, config)
	if err := meterreport.PrintPersonalisation(p.Session, p.address, p.opts.DryRun, result, failure); err != nil {
		return err
	}
	return p.explain(failure)
}

// confirmReplacement asks at a terminal before meters get new keys. The subject
// begins the sentence.
func (p *personaliseRun) confirmReplacement(meters int, subject string) error {
	if p.opts.DryRun {
		return nil
	}
	return p.Confirm(
		fmt.Sprintf("%s new keys. This revokes %d certificates if each key has one; --dry-run lists them.", subject, meters*len(p.opts.Templates)),
		"A revocation cannot be undone. Continue?")
}

// prepareReplacement asks for confirmation if any row's keys are to be replaced. It
// returns the path of the journal, or "" if there is none.
func (p *personaliseRun) prepareReplacement(station *personalise.Station, meters []personalise.Meter) (string, error) {
	count := 0
	for _, m := range meters {
		if m.Err == nil && station.Replaces(m) {
			count++
		}
	}
	if count == 0 {
		return "", nil
	}
	subject := fmt.Sprintf("%d of the %d meters get", count, len(meters))
	journal := p.list + ".replacing"
	if _, err := os.Stat(journal); err == nil {
		subject = fmt.Sprintf("Unless an earlier run has finished them, %d of the %d meters get", count, len(meters))
	} else if !p.canKeepJournal(journal) {
		p.Warn("the progress of this replacement cannot be recorded next to the list, so a rerun would replace finished meters' keys again")
		journal = ""
	}
	return journal, p.confirmReplacement(count, subject)
}

// canKeepJournal is false for a pipe, and for a list in a read-only folder.
func (p *personaliseRun) canKeepJournal(path string) bool {
	info, err := os.Stat(p.list)
	if p.list == "-" || err != nil || !osfile.IsFile(info) {
		return false
	}
	f, err := durable.CreateNew(path, 0o644)
	if err != nil {
		return false
	}
	f.Abort()
	return true
}

func (p *personaliseRun) readList(common dlms.Config) ([]personalise.Meter, error) {
	if p.list == "-" {
		return personalise.ReadList(p.Stdin, common)
	}
	return personalise.ReadListFile(p.list, common)
}

func (p *personaliseRun) runList(ctx context.Context, pki authority, station *personalise.Station, common dlms.Config) error {
	meters, err := p.readList(common)
	if err != nil {
		return err
	}
	opts := personalise.RunOptions{Parallel: p.parallel, Hint: cli.Hint}
	if p.trace {
		opts.Parallel = 1 // otherwise the exchanges would be interleaved
	}
	opts.Journal, err = p.prepareReplacement(station, meters)
	if err != nil {
		return err
	}
	var report *result
	if p.report != "" {
		report, err = p.openResult(p.report)
		if err != nil {
			return err
		}
		defer report.abort()
		opts.Report = report.stdout
		if report.file != nil {
			opts.Report = report.file
		}
	}
	// Ask for the passphrase before any meter is connected and the progress bar starts.
	local, isLocal := pki.(interface {
		OpenKey(ctx context.Context, name string) error
	})
	if isLocal && !p.opts.DryRun {
		if err := local.OpenKey(ctx, p.opts.CA); err != nil {
			return err
		}
	}
	bar := progress.New(p.Stderr, "meters", len(meters))
	console := meterreport.NewList(bar, p.opts.DryRun)
	opts.Each = func(o personalise.Outcome) {
		console.Add(o)
		bar.Add(1)
	}
	console.Summary, err = station.Run(ctx, meters, opts)
	bar.Finish()
	if console.ReplacedEarlier > 0 {
		p.Notef("%d meters kept the new certificates of an earlier, unfinished run, recorded in %s; without that file they are replaced again", console.ReplacedEarlier, opts.Journal)
	}
	commitErr := commitStream(report)
	return p.finishList(console, cmp.Or(commitErr, err))
}

// finishList prints the summary, and returns the error that decides the exit status.
func (p *personaliseRun) finishList(c *meterreport.List, err error) error {
	c.Passed = err == nil && c.Failed == 0
	switch {
	case p.JSON:
		printErr := p.PrintJSON(c)
		err = cmp.Or(err, printErr)
	case p.report == "-":
		p.Notef("%s", c.SummaryLine())
	default:
		p.Printf("%s", c.SummaryLine())
	}
	switch {
	case err != nil:
		return withResumeHint(err)
	case c.Failed > 0:
		return cli.ErrRefusalReported
	}
	return nil
}
