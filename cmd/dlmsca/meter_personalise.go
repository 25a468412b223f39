package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/plain"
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
		Short:   "Have a meter make its keys, certify them, and load the certificates",
		Long: `Connect to a meter and import the Sub-CA. For signing and for key agreement, have
it make a key pair, fetch the request, issue the certificate, import it, then
export it and compare. Last, import each --client-cert.

After a cut at any step, run the same command again: it finishes the job. On a
finished meter it changes nothing, unless --replace is given. A blank meter whose
title has certificates already is refused.

--list takes a CSV, TSV or XLSX file with the column "meter", and optionally
"title", "keys" (a file), "guek", "gak", "hls_secret", "password" and
"physical_address". A meter that fails does so alone, and makes the exit status 1.`,
		Example: `  dlmsca meter personalise ` + meterExample + ` --out certs/
  dlmsca meter personalise ` + meterExample + ` --tls --client-cert head-end.pem
  dlmsca meter personalise --list meters.csv --client-title 4D4D4D0000000001 --report report.csv`,
		Args: cli.Args(0, 0),
	}
	p := &personaliseRun{meterConnection: a.newMeterConnection(cmd, true)}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return p.run(cmd.Context()) }
	flags := cmd.Flags()
	flags.StringArrayVar(&p.templates, "template", nil, "a template's `NAME` or file, once for each key pair (default meter-datasign and meter-keyagree)")
	flags.BoolVar(&p.tls, "tls", false, "also make a TLS key, under the template meter-tls")
	caFlag(cmd, &p.opts.CA, issuerUsage)
	flags.StringArrayVar(&p.clientCerts, "client-cert", nil, "a `FILE` with certificates of clients for the meter to hold, or with the link to its earlier root")
	flags.BoolVar(&p.opts.Replace, "replace", false, "make new keys, and revoke each old certificate once the meter holds the new one")
	flags.Lookup("no-sub-ca").Hidden = false
	flags.StringVar(&p.opts.Folder, "out", "", "a `FOLDER` that gets TITLE-PROFILE.pem for each certificate")
	flags.StringVar(&p.list, "list", "", "a `FILE` that lists many meters, in place of --meter")
	flags.StringVar(&p.report, "report", "", "with --list, write every row's outcome to this CSV `FILE`")
	flags.IntVar(&p.parallel, "parallel", personalise.DefaultParallel, "with --list, talk to `N` meters at once")
	a.JSONFlag(cmd)
	return cmd
}

func (p *personaliseRun) checkFlags() error {
	switch {
	case (p.address == "") == (p.list == ""):
		return cli.Usagef("name one meter with --meter ADDRESS, or many with --list FILE")
	case p.list == "" && p.report != "":
		return cli.Usagef("--report goes with --list")
	case p.list != "" && p.title != nil:
		return cli.Usagef(`with --list, titles go in its column "title"`)
	case p.parallel < 1 || p.parallel > maxParallel:
		return cli.Usagef("--parallel is from 1 to %d", maxParallel)
	case p.opts.Folder == "-" || hasExtension(p.opts.Folder, ".pem") && !isFolder(p.opts.Folder):
		return cli.Usagef("--out is a folder, which gets a file for each certificate")
	case hasExtension(p.report, ".xlsx", ".xls", ".json"):
		return cli.Usagef("--report %s: the report is a CSV file", p.report)
	case samePath(p.report, p.list):
		return cli.Usagef("%s is the list, and would be overwritten", p.list)
	case p.report == "-" && p.JSON:
		return cli.Usagef(`only one of "--report -" and --json can have the standard output`)
	}
	return nil
}

func (p *personaliseRun) run(ctx context.Context) (err error) {
	if err := p.checkFlags(); err != nil {
		return err
	}
	if p.opts.ClientCertificates, err = p.readCertificates(p.clientCerts...); err != nil {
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
	result, err := station.Personalise(ctx, config)
	return cmp.Or(p.print(result, err), p.explain(err))
}

func (p *personaliseRun) print(result *personalise.Result, failure error) error {
	for _, c := range result.Certificates {
		p.Warn(c.Warnings...)
	}
	if p.JSON {
		return p.PrintJSON(struct {
			*personalise.Result
			meterVerdict
			Changed bool `json:"changed"`
		}{result, newMeterVerdict(p.address, failure), result.Changed()})
	}
	for _, subject := range result.Imported {
		p.Printf("imported %s", subject)
	}
	for _, c := range result.Certificates {
		notes := []string{"new"}
		if c.Existing {
			notes[0] = "kept"
		}
		for _, old := range c.Replaced {
			notes = append(notes, "replaces "+old.String())
		}
		if c.File != "" {
			notes = append(notes, c.File)
		}
		p.Printf("%-8s %v  %s", c.Profile, c.Serial, strings.Join(notes, ", "))
	}
	switch {
	case failure != nil:
	case result.Changed():
		p.Printf("%v: personalised in %d round trips", result.Title, result.RoundTrips)
	default:
		p.Printf("%v: personalised already; nothing was changed", result.Title)
	}
	return nil
}

// A meterVerdict is how a command on one meter ended, for --json.
type meterVerdict struct {
	Meter  string `json:"meter"`
	Passed bool   `json:"passed"`
	Error  string `json:"error,omitempty"`
}

func newMeterVerdict(address string, err error) meterVerdict {
	if err != nil {
		return meterVerdict{Meter: address, Error: err.Error()}
	}
	return meterVerdict{Meter: address, Passed: true}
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
	opts := personalise.RunOptions{Parallel: p.parallel}
	if p.trace {
		opts.Parallel = 1 // or the exchanges would be interleaved
	}
	var report *result
	if p.report != "" {
		if report, err = p.openResult(p.report); err != nil {
			return err
		}
		defer report.abort()
		if opts.Report = report.stdout; report.file != nil {
			opts.Report = report.file
		}
	}
	// The passphrase is asked for now, not while meters wait and the bar moves.
	if local, ok := pki.(interface {
		OpenKey(ctx context.Context, name string) error
	}); ok {
		if err := local.OpenKey(ctx, p.opts.CA); err != nil {
			return err
		}
	}
	bar := progress.New(p.Stderr, "meters", len(meters))
	console := &meterConsole{w: bar, said: map[string]bool{}, Failures: []meterFailure{}}
	opts.Each = func(o personalise.Outcome) {
		console.add(o)
		bar.Add(1)
	}
	console.Summary, err = station.Run(ctx, meters, opts)
	bar.Finish()
	return p.finishList(console, cmp.Or(commitStream(report), err))
}

func (p *personaliseRun) finishList(c *meterConsole, err error) error {
	if p.JSON {
		c.Passed = err == nil && c.Failed == 0
		err = cmp.Or(err, p.PrintJSON(c))
	} else {
		say := p.Printf
		if p.report == "-" {
			say = p.Notef
		}
		say("%d meters: %d personalised, %d unchanged, %d failed%s", c.Meters, c.Personalised, c.Unchanged, c.Failed,
			remark(c.NotTried > 0, fmt.Sprintf("%d not tried", c.NotTried)))
	}
	switch {
	case err != nil:
		return resumable(err)
	case c.Failed > 0:
		return cli.ErrNo
	}
	return nil
}

// A meterConsole tells the operator of each meter that fails.
type meterConsole struct {
	Passed bool `json:"passed"`
	personalise.Summary
	Failures []meterFailure `json:"failures"`

	w    io.Writer
	said map[string]bool
}

type meterFailure struct {
	Row     int    `json:"row"`
	Meter   string `json:"meter"`
	Message string `json:"message"`
}

func (c *meterConsole) sayOnce(line string) {
	if !c.said[line] && len(c.said) < shownFailures {
		c.said[line] = true
		fmt.Fprintln(c.w, plain.Line(line))
	}
}

func (c *meterConsole) add(o personalise.Outcome) {
	for _, certificate := range o.Result.Certificates {
		for _, warning := range certificate.Warnings {
			c.sayOnce("warning: " + warning)
		}
	}
	if o.Err == nil || errors.Is(o.Err, context.Canceled) {
		return
	}
	address := o.Meter.Config.Address
	c.Failures = append(c.Failures, meterFailure{o.Meter.Row, address, o.Err.Error()})
	if len(c.Failures) > shownFailures {
		c.sayOnce("more meters have failed: --report lists them all")
		return
	}
	fmt.Fprintln(c.w, plain.Line(fmt.Sprintf("row %d%s: %v", o.Meter.Row, remark(address != "", address), o.Err)))
	if fix := hint.Of(o.Err); fix != "" {
		c.sayOnce("hint: " + fix)
	}
}
