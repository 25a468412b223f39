package main

import (
	"cmp"
	"context"
	"io"
	"iter"
	"os"
	"runtime"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

// reportFlags are the flags that lint and verify share.
type reportFlags struct {
	spec, out    string
	format       report.Format
	failOn       profiles.Level // or 0 if it was not given
	failuresOnly bool
}

func (f *reportFlags) add(a *app, cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.spec, "spec", "", "also apply the company profile in `FILE`: its conditions, rule levels and waivers")
	cli.Flag(cmd, &f.format, "format", "FORMAT", "text, json, junit or sarif (default: by the extension of --out, else text)", report.ParseFormat)
	cli.Flag(cmd, &f.failOn, "fail-on", "LEVEL", "the lowest level that fails: error (the default), warning or notice", profiles.ParseLevel)
	cmd.Flags().BoolVar(&f.failuresOnly, "failures-only", false, "leave what passed out of text and JSON")
	cmd.Flags().StringVar(&f.out, "out", "", "write the report to `FILE`, and as text to standard error")
	a.JSONFlag(cmd)
	cli.Complete(cmd, "format", namesOf(report.Formats(), report.Format.String)...)
	cli.Complete(cmd, "fail-on", "error", "warning", "notice")
}

// chooseFormat sets the format from --format, --json or --out.
func (f *reportFlags) chooseFormat(a *app) error {
	switch {
	case a.JSON && f.format != "" && f.format != report.JSON:
		return cli.Usagef("--json contradicts --format %s", f.format)
	case a.JSON:
		f.format = report.JSON
	case f.format == "":
		f.format = report.FormatOf(f.out)
	}
	return nil
}

// checkOut keeps a report from replacing what was to be checked, as in
// "lint --out certs/*.pem".
func (f *reportFlags) checkOut() error {
	info, err := os.Stat(f.out)
	if toStdout(f.out) || err != nil || !info.Mode().IsRegular() {
		return nil // there is no file to lose
	}
	data, _ := input.ReadFile(f.out, nil, input.BundleLimit) // writing the report shows any error
	if len(walk.Decode(f.out, data, 0).Objects) == 0 {
		return nil
	}
	return cli.Usagef("--out %s: the file holds a certificate, CSR or CRL, and the report would replace it", f.out)
}

// warnOfUnlisted names the end-entity profiles that were checked, but that a spec
// with conditions for others does not list. Their certificates pass without any.
func (a *app) warnOfUnlisted(spec *profiles.Spec, checked map[profiles.Profile]bool) {
	listed := slices.DeleteFunc(spec.Profiles(), profiles.Profile.IsCA)
	if len(listed) == 0 {
		return
	}
	for _, p := range profiles.All() {
		if checked[p] && !p.IsCA() && !slices.Contains(listed, p) {
			a.Notef("warning: the spec does not list the profile %v, so none of its conditions applied to those certificates", p)
		}
	}
}

// readSpec returns nil if path is empty.
func (a *app) readSpec(path string) (*profiles.Spec, error) {
	if path == "" {
		return nil, nil
	}
	return decodeFile(a, path, 256<<10, profiles.ParseSpec)
}

// A reportRun collects the items of lint or verify, applies the rules of a set,
// and writes the report.
type reportRun struct {
	*report.Report
	a      *app
	out    *result
	spec   *profiles.Spec
	seen   map[profiles.Profile]bool // the profiles of the certificates so far
	set    profiles.Set[report.Place]
	adjust func(findings profiles.Findings, file string) profiles.Findings // for the set's findings
}

// startReport opens the outputs. Defer close, and end with finish.
func (a *app) startReport(command string, rules []profiles.Rule, f *reportFlags, spec *profiles.Spec) (*reportRun, error) {
	out, err := a.openResult(f.out)
	if err != nil {
		return nil, err
	}
	run := &reportRun{Report: report.New(command, rules, cmp.Or(f.failOn, profiles.Error)), a: a, out: out}
	run.Spec = spec.Name()
	run.spec = spec
	run.seen = map[profiles.Profile]bool{}
	if out.file == nil {
		run.AddOutput(a.Stdout, f.format, report.Style{FailuresOnly: f.failuresOnly, Colour: a.StdoutIsTerminal() && colourAllowed()})
		return run, nil
	}
	run.AddOutput(out.file, f.format, report.Style{FailuresOnly: f.failuresOnly})
	run.AddOutput(logCopy{a.Stderr}, report.Text, report.Style{FailuresOnly: f.failuresOnly, Colour: isTerminal(a.Stderr) && colourAllowed()})
	return run, nil
}

// A logCopy ignores write errors: it is only a copy of a report that goes to a file.
type logCopy struct{ w io.Writer }

func (c logCopy) Write(p []byte) (int, error) {
	_, _ = c.w.Write(p)
	return len(p), nil
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// colourAllowed follows no-color.org. Of the consoles on Windows, only Windows
// Terminal always understands the escape codes.
func colourAllowed() bool {
	return os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb" && (runtime.GOOS != "windows" || os.Getenv("WT_SESSION") != "")
}

// addAll adds the items of every file. It fails only if ctx ends.
func (r *reportRun) addAll(ctx context.Context, files iter.Seq[[]report.Item], observe func(*report.Item)) error {
	// The live heap is small and much is allocated. This unused block makes the
	// garbage collector run less often.
	defer runtime.KeepAlive(make([]byte, 16<<20))
	for items := range files {
		for i := range items {
			if observe != nil {
				observe(&items[i])
			}
			r.add(&items[i])
		}
	}
	return ctx.Err()
}

func (r *reportRun) add(item *report.Item) {
	switch {
	case item.Skipped:
		r.Skip(item.File)
		return
	case item.Err != nil:
		r.Flush() // so that the error follows the results before it
		r.a.Report(item.Err)
	case item.Certificate != nil:
		r.seen[item.Profile] = true
		inUse := item.Reason != chain.Revoked && item.Reason != chain.Expired
		conflicts := r.set.Add(item.Certificate, item.Place(), inUse)
		item.Findings = append(item.Findings, r.adjust(conflicts, item.File)...)
	}
	r.Add(&item.Result)
}

// finish completes the report, and returns the error that sets the exit status.
func (r *reportRun) finish() error {
	if err := r.Finish(); err != nil {
		return err
	}
	r.a.warnOfUnlisted(r.spec, r.seen)
	if r.out.file != nil {
		if err := r.out.file.Commit(); err != nil {
			return err
		}
	}
	switch {
	case r.Summary.Unreadable > 0:
		return cli.ErrReported
	case r.Summary.Failed > 0:
		return cli.ErrRefusalReported
	}
	return nil
}

func (r *reportRun) close() {
	r.Discard()
	r.out.abort()
}
