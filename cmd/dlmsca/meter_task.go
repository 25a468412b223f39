package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/progress"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/vault"
)

const maxParallel = 1000

// listHelp ends the help of each command that takes a list, other than personalise.
const listHelp = `--list takes the same table as "dlmsca meter personalise". One failure does not
stop the others, but makes the exit status 1.`

// A taskRun is a command that works on the meter of --meter, or on each meter of --list.
type taskRun struct {
	*meterConnection
	list, report string
	parallel     int
	dryRun       bool

	vault   *vault.Vault // nil without --vault
	meters  []personalise.Meter
	users   *keyFileUsers
	journal string // see personalise.RunOptions
}

// newTaskRun adds the flags, and makes run the command's action. The vault is open during run.
func (a *app) newTaskRun(cmd *cobra.Command, run func(ctx context.Context, args []string) error) *taskRun {
	r := &taskRun{meterConnection: a.newMeterConnection(cmd, true)}
	flags := cmd.Flags()
	flags.StringVar(&r.list, "list", "", "a `FILE` that lists many meters, in place of --meter")
	flags.StringVar(&r.report, "report", "", "with --list, write every row's outcome to this CSV `FILE`")
	flags.IntVar(&r.parallel, "parallel", personalise.DefaultParallel, "with --list, talk to `N` meters at once")
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := r.checkFlags(); err != nil {
			return err
		}
		if r.vaultFlags.given() {
			r.vault, err = r.vaultFlags.open(cmd.Context())
			if err != nil {
				return err
			}
			defer r.vault.Close()
		}
		return run(cmd.Context(), args)
	}
	return r
}

// addChangeFlags adds the flags of a command whose changes cannot be undone.
func (r *taskRun) addChangeFlags(cmd *cobra.Command, dryRunUsage string) {
	cmd.Flags().BoolVar(&r.dryRun, "dry-run", false, dryRunUsage)
	r.YesFlag(cmd)
}

func (r *taskRun) checkFlags() error {
	switch {
	case (r.address == "") == (r.list == ""):
		return cli.Usagef("name one meter with --meter ADDRESS, or many with --list FILE")
	case r.list == "" && r.report != "":
		return cli.Usagef("--report needs --list")
	case r.list != "" && r.title != nil:
		return cli.Usagef(`with --list, put system titles in its column "title"`)
	case r.parallel < 1 || r.parallel > maxParallel:
		return cli.Usagef("--parallel must be from 1 to %d", maxParallel)
	case hasExtension(r.report, ".xlsx", ".xls", ".json"):
		return cli.Usagef("--report %s: the report is a CSV file", r.report)
	case samePath(r.report, r.list):
		return cli.Usagef("%s is the list, and would be overwritten", r.list)
	case samePath(r.report, r.vaultFlags.path), samePath(r.report, r.keyFile):
		return cli.Usagef("%s holds the meters' keys, and would be overwritten", r.report)
	case r.report == "-" && r.JSON:
		return cli.Usagef(`only one of "--report -" and --json can write to standard output`)
	}
	return nil
}

// readMeters sets r.meters. suite, if not nil, is the default.
func (r *taskRun) readMeters(ctx context.Context, suite *dlms.Suite) error {
	common, err := r.readCommonConfig(suite)
	if err != nil {
		return err
	}
	if err := r.checkClientTitle(common.Model); err != nil {
		return err
	}
	r.users = r.newKeyFileUsers()
	switch r.list {
	case "":
		r.meters = []personalise.Meter{{Config: common}}
		return r.completeMeter(ctx, &r.meters[0])
	case "-":
		r.meters, err = personalise.ReadList(r.Stdin, common)
	default:
		r.meters, err = personalise.ReadListFile(r.list, common)
	}
	if err != nil {
		return err
	}
	for i := range r.meters {
		m := &r.meters[i]
		if m.Err == nil {
			m.Err = r.completeMeter(ctx, m)
		}
	}
	return ctx.Err()
}

// completeMeter looks up a meter's keys, and notes whether they come from a key file.
func (r *taskRun) completeMeter(ctx context.Context, m *personalise.Meter) error {
	given := m.Config.Secrets
	if err := r.completeConfig(ctx, r.vault, &m.Config); err != nil {
		return err
	}
	if bytes.Equal(given.GUEK, m.Config.Secrets.GUEK) {
		r.users.expect(m.Row, cmp.Or(m.KeyFile, r.keyFile), given)
	}
	return nil
}

// subject names the meters at the start of a sentence, with the verb "get".
func (r *taskRun) subject() string {
	if r.list == "" {
		return "The meter at " + r.address + " gets"
	}
	return fmt.Sprintf("Each meter of %s (%s) gets", r.list, countMeters(len(r.meters)))
}

// confirm asks at a terminal, unless this is a dry run.
func (r *taskRun) confirm(lines ...string) error {
	if r.dryRun {
		return nil
	}
	return r.Confirm(lines...)
}

// A resultPrinter prints the result for the meter of --meter. failure is the error that
// ended the task, or nil.
type resultPrinter func(result *personalise.Result, failure error) error

// runTask works on the meters that readMeters has read.
func (r *taskRun) runTask(ctx context.Context, task *personalise.Task, printResult resultPrinter) error {
	defer r.users.save()
	if r.list != "" {
		return r.runList(ctx, task)
	}
	m := &r.meters[0]
	result, failure := task.Do(ctx, m.Config)
	r.users.add(m.Row, result.Title)
	if err := printResult(result, failure); err != nil {
		return err
	}
	return r.explain(failure)
}

func (r *taskRun) runList(ctx context.Context, task *personalise.Task) (err error) {
	opts := personalise.RunOptions{Parallel: r.parallel, Journal: r.journal, Hint: cli.Hint}
	if r.trace {
		opts.Parallel = 1 // otherwise the exchanges would be interleaved
	}
	var report *result
	if r.report != "" {
		report, err = r.openResult(r.report)
		if err != nil {
			return err
		}
		defer report.abort()
		opts.Report = report.stdout
		if report.file != nil {
			opts.Report = report.file
		}
	}
	bar := progress.New(r.Stderr, "meters", len(r.meters))
	console := meterreport.NewList(bar, task, r.dryRun)
	opts.Each = func(o personalise.Outcome) {
		r.users.add(o.Meter.Row, o.Result.Title)
		o.Err = r.withUnfinishedHint(o.Meter.Config.MeterTitle, o.Err)
		console.Add(o)
		bar.Add(1)
	}
	console.Summary, err = task.Run(ctx, r.meters, opts)
	bar.Finish()
	if console.ReplacedEarlier > 0 {
		r.Notef("%d meters kept the new certificates of an earlier, unfinished run, recorded in %s; without that file they are replaced again", console.ReplacedEarlier, r.journal)
	}
	commitErr := commitStream(report)
	return r.finishList(console, cmp.Or(commitErr, err))
}

// finishList prints the summary, and returns the error that decides the exit status.
func (r *taskRun) finishList(c *meterreport.List, err error) error {
	c.Passed = err == nil && c.Failed == 0
	switch {
	case r.JSON:
		printErr := c.PrintJSON(r.Session)
		err = cmp.Or(err, printErr)
	case r.report == "-":
		r.Notef("%s", c.SummaryLine())
	case r.report == "":
		c.PrintReadings(r.Session)
		r.Printf("%s", c.SummaryLine())
	default:
		r.Printf("%s", c.SummaryLine())
	}
	const again = "run the same command again: it leaves finished meters alone"
	switch {
	case errors.Is(err, context.Canceled):
		return hint.With(errors.New("interrupted"), again)
	case err != nil && cli.Hint(err) != "":
		return hint.With(err, "%s; then %s", cli.Hint(err), again)
	case err != nil:
		return hint.With(err, "fix that, then %s", again)
	case c.Failed > 0:
		return cli.ErrRefusalReported
	}
	return nil
}

// usesSignatures reports whether the model has signed requests or replies.
func (r *taskRun) usesSignatures() bool {
	model := r.meters[0].Config.Model
	return model.Protection.Has(dlms.Signed) || model.SignedReplies
}
