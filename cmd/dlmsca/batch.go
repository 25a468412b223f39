package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"path/filepath"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A batchRun holds the arguments and flags of "dlmsca batch".
type batchRun struct {
	*app
	input, template, out, report string
	opts                         batch.Options
}

func (a *app) batchCommands() []*cobra.Command {
	b := &batchRun{app: a}
	cmd := &cobra.Command{
		Use:   "batch INPUT --out FOLDER|FILE.pem",
		Short: "Issue the certificates for a folder, archive or spreadsheet of CSRs",
		Long: `Issue a certificate for each CSR in INPUT: a folder, a ZIP archive, a PEM
bundle, or a CSV, TSV or XLSX manifest. A manifest has the column "csr" (a path
relative to it, or the CSR itself), and may have "title" and "template".

Each CSR gets every check of "dlmsca issue". A failed row does not stop the others,
but makes the exit status 1. The same batch gives the same certificates, so run it
again after a crash, a Ctrl-C or a corrected row.`,
		Example: `  dlmsca batch requests/ --template meter-datasign --out certs/
  dlmsca batch shift.xlsx --out shift.pem --report shift-report.csv
  dlmsca batch shift.zip --template meter-keyagree --dry-run`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			b.input = args[0]
			return b.run(cmd.Context())
		},
	}
	templateFlag(cmd, &b.template, ", for the rows that name none")
	caFlag(cmd, &b.opts.CA, issuerUsage)
	cmd.Flags().StringVar(&b.out, "out", "", "a folder that gets TITLE-PROFILE.pem for each, or one bundle if `PATH` ends in .pem or is -")
	cmd.Flags().StringVar(&b.report, "report", "", "list every row's outcome in this CSV `FILE`")
	lotAndNoteFlags(cmd, &b.opts.Lot, &b.opts.Note)
	cmd.Flags().BoolVar(&b.opts.Replace, "replace", false, "revoke each system title's certificate for an older key, as superseded")
	cmd.Flags().BoolVar(&b.opts.DryRun, "dry-run", false, "run every check, but open no key and issue nothing")
	a.JSONFlag(cmd)
	return []*cobra.Command{cmd}
}

func (b *batchRun) run(ctx context.Context) error {
	if err := b.checkPaths(); err != nil {
		return err
	}
	manifest, err := b.openManifest(ctx)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	defer manifest.Close()
	pki, err := b.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer pki.Close()
	b.opts.LoadTemplate = pki.Template
	if b.template != "" {
		b.opts.Template, err = pki.Template(ctx, b.template)
		if err != nil {
			return err
		}
	}

	var bundle, report *result
	if !isBundle(b.out) {
		b.opts.Folder = b.out
	} else if !b.opts.DryRun {
		bundle, err = b.openStream(b.out, &b.opts.Bundle)
		if err != nil {
			return err
		}
		defer bundle.abort()
	}
	if b.report != "" {
		report, err = b.openStream(b.report, &b.opts.Report)
		if err != nil {
			return err
		}
		defer report.abort()
	}

	// A batch has a small live heap and allocates a lot, so the garbage collector
	// would run every few hundred rows. This unused block makes it run less often.
	// A higher GOGC would do that too, but would also multiply a large heap.
	defer runtime.KeepAlive(make([]byte, 16<<20))

	console := newBatchConsole(ctx, b)
	b.opts.Each = console.add
	b.opts.Hint = cli.Hint
	summary, err := batch.Run(ctx, pki, manifest, b.opts)
	// The bundle is written only if it is complete and not empty. A partial one
	// would look complete, and an empty one would overwrite the previous run's.
	if err == nil && summary.Issued+summary.Existing > 0 {
		err = commitStream(bundle)
		if err != nil {
			report = nil // it would wrongly describe a finished batch
		}
	}
	if summary.Rows > 0 {
		errReport := commitStream(report) // a batch that stopped early has a report too
		err = cmp.Or(err, errReport)
	}
	if err == nil && summary.Issued+summary.Existing == 0 && bundle != nil && bundle.file != nil {
		console.unwritten = b.out
	}
	return console.finish(summary, err)
}

func (b *batchRun) openManifest(ctx context.Context) (*batch.Manifest, error) {
	if b.input != "-" {
		return batch.Open(b.input)
	}
	// Standard input is copied through a pipe, so that Ctrl-C can end a blocked read.
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, b.Stdin)
		w.CloseWithError(err)
	}()
	return batch.Read(r)
}

// openStream opens a result that is written in pieces, and sets *w to its writer.
func (b *batchRun) openStream(path string, w *io.Writer) (*result, error) {
	r, err := b.openResult(path)
	if err != nil {
		return nil, err
	}
	*w = r.stream()
	if r.file != nil {
		durable.Sweep(filepath.Dir(path)) // remove the temporary files of killed runs, which can be large
	}
	return r, nil
}

// commitStream gives a streamed file its final name. The result may be nil.
func commitStream(r *result) error {
	if r == nil || r.file == nil {
		return nil
	}
	return r.file.Commit()
}

// withResumeHint adds a hint on how to resume a batch that stopped after its first row.
func withResumeHint(err error) error {
	const again = "run the same command again: certificates that were already issued are not issued twice"
	if errors.Is(err, context.Canceled) {
		return hint.With(errors.New("interrupted"), again)
	}
	if fix := cli.Hint(err); fix != "" {
		return hint.With(err, "%s; then %s", fix, again)
	}
	return hint.With(err, "fix that, then %s", again)
}
