package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/personalise"
)

func (a *app) meterPersonaliseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "personalise --meter ADDRESS|--list FILE --vault FILE|--keys FILE --client-title TITLE",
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

With --vault, each meter is added to the vault, with the keys that reached it and
the --lot.

Before keys are replaced, you are asked to confirm at a terminal. An unfinished
replacement is recorded in LIST.replacing, so that a rerun skips finished meters.`,
		Example: `  dlmsca meter personalise ` + meterExample + ` --out certs/
  dlmsca meter personalise ` + meterExample + ` --tls --client-cert head-end.pem
  dlmsca meter personalise --list meters.csv --client-title 4D4D4D0000000001 --report report.csv`,
		Args: cli.Args(0, 0),
	}
	var p *stationRun
	p = a.newStationRun(cmd, func(ctx context.Context, station *personalise.Station) error {
		return p.runStationTask(ctx, station, station.Task(), func(result *personalise.Result, failure error) error {
			return meterreport.PrintPersonalisation(p.Session, p.address, p.dryRun, result, failure)
		})
	})
	return cmd
}

// A stationRun is a command that gives meters certificates: personalise or takeover.
type stationRun struct {
	*taskRun
	templates, clientCerts []string
	tls                    bool
	opts                   personalise.Options
	pki                    authority
}

// newStationRun adds the flags, and makes the command call run once it has read the meters.
func (a *app) newStationRun(cmd *cobra.Command, run func(context.Context, *personalise.Station) error) *stationRun {
	p := &stationRun{}
	p.taskRun = a.newTaskRun(cmd, func(ctx context.Context, _ []string) error { return p.withStation(ctx, run) })
	flags := cmd.Flags()
	flags.StringArrayVar(&p.templates, "template", nil, "a template's `NAME` or file, once for each key pair (default meter-datasign and meter-keyagree)")
	flags.BoolVar(&p.tls, "tls", false, "also generate a TLS key, with the template meter-tls")
	caFlag(cmd, &p.opts.CA, issuerUsage)
	lotAndNoteFlags(cmd, &p.opts.Lot, &p.opts.Note)
	flags.StringArrayVar(&p.clientCerts, "client-cert", nil, "a `FILE` with certificates of clients for the meter to hold, or with the link certificate to its earlier root")
	flags.BoolVar(&p.opts.Replace, "replace", false, "generate new keys, and revoke each old certificate once the meter holds the new one; with --list, for every meter")
	flags.StringVar(&p.opts.Folder, "out", "", "a `FOLDER` that gets TITLE-PROFILE.pem for each certificate")
	p.addChangeFlags(cmd, "read the meters and say what would be done and revoked, but change nothing")
	return p
}

func (p *stationRun) withStation(ctx context.Context, run func(context.Context, *personalise.Station) error) (err error) {
	if p.opts.Folder == "-" || hasExtension(p.opts.Folder, ".pem") && !isFolder(p.opts.Folder) {
		return cli.Usagef("--out is a folder, which gets a file for each certificate")
	}
	p.opts.DryRun = p.dryRun
	p.opts.Vault = p.vault
	p.opts.ClientCertificates, err = p.readCertificates(p.clientCerts...)
	if err != nil {
		return err
	}
	p.pki, err = p.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer p.pki.Close()
	if len(p.templates) == 0 {
		p.templates = []string{"meter-datasign", "meter-keyagree"}
	}
	if p.tls {
		p.templates = append(p.templates, "meter-tls")
	}
	for _, name := range p.templates {
		template, err := p.pki.Template(ctx, name)
		if err != nil {
			return err
		}
		p.opts.Templates = append(p.opts.Templates, template)
	}
	station, err := personalise.NewStation(ctx, p.pki, p.opts)
	if err != nil {
		return err
	}
	if err := p.readMeters(ctx, new(station.Suite())); err != nil {
		return err
	}
	return run(ctx, station)
}

// runStationTask is runTask for a task that issues certificates.
func (p *stationRun) runStationTask(ctx context.Context, station *personalise.Station, task *personalise.Task, printResult resultPrinter) error {
	if err := p.prepareReplacement(station); err != nil {
		return err
	}
	// Ask for the passphrase before any meter is connected and the progress bar starts.
	local, isLocal := p.pki.(interface {
		OpenKey(ctx context.Context, name string) error
	})
	if isLocal && p.list != "" && !p.dryRun {
		if err := local.OpenKey(ctx, p.opts.CA); err != nil {
			return err
		}
	}
	return p.runTask(ctx, task, printResult)
}

// prepareReplacement asks for confirmation if any meter's keys are to be replaced, and
// chooses the journal of a list.
func (p *stationRun) prepareReplacement(station *personalise.Station) error {
	count := 0
	for _, m := range p.meters {
		if m.Err == nil && station.Replaces(m) {
			count++
		}
	}
	if count == 0 {
		return nil
	}
	subject := p.subject()
	if p.list != "" {
		subject = fmt.Sprintf("%d of the %d meters get", count, len(p.meters))
		p.journal = p.list + ".replacing"
		if _, err := os.Stat(p.journal); err == nil {
			subject = "Unless an earlier run has finished them, " + subject
		} else if !p.canKeepJournal(p.journal) {
			p.Warn("the progress of this replacement cannot be recorded next to the list, so a rerun would replace finished meters' keys again")
			p.journal = ""
		}
	}
	return p.confirm(
		fmt.Sprintf("%s new keys. This revokes %d certificates if each key has one; --dry-run lists them.", subject, count*len(p.opts.Templates)),
		"A revocation cannot be undone. Continue?")
}

// canKeepJournal is false for a pipe, and for a list in a read-only folder.
func (p *stationRun) canKeepJournal(path string) bool {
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
