package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/lint"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
)

type lintFlags struct {
	reportFlags
	profile            profiles.Profile
	templates, issuers []string
	ignore             []string
	listRules          bool
}

func (a *app) lintCommands() []*cobra.Command {
	var f lintFlags
	cmd := &cobra.Command{
		Use:   "lint PATH...",
		Short: "Check certificates, CSRs and CRLs against their profile",
		Long: `Check certificates, CSRs and CRLs from any vendor against the Green Book or
UK SMKI profiles. It needs no PKI, and uses the clock only for a spec's waivers.

A PATH is a file, a bundle, a folder or "-". A folder is searched to any depth;
keys, hidden files and files of other types in it are skipped. Across all
certificates, it reports a repeated key or serial, and a system title with two keys.

Exit status: 0 if all passed; 1 if a finding has the level of --fail-on or above;
2 if a file could not be read. The other files are still checked.`,
		Example: `  dlmsca lint meter.pem
  dlmsca lint meter.pem --profile datasign --issuer pki/certs/sub.pem
  dlmsca lint certs/ --template acme-meter.yaml --fail-on warning
  dlmsca lint certs/ --spec acme-spec.yaml --failures-only
  dlmsca lint certs/ --format junit --out lint.xml --ignore gost-curve-name
  dlmsca lint --list-rules`,
		Args: func(cmd *cobra.Command, args []string) error {
			if f.listRules {
				return cli.Args(0, 0)(cmd, args)
			}
			return cli.Args(1, -1)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return a.lint(cmd.Context(), f, args) },
	}
	cli.Flag(cmd, &f.profile, "profile", "PROFILE", "the profile that the certificates must have (default: detect it)", profiles.Parse)
	cmd.Flags().StringArrayVar(&f.templates, "template", nil, "also check the certificates of its profile against `TEMPLATE`, a built-in name or a file; may be repeated")
	cmd.Flags().StringArrayVar(&f.issuers, "issuer", nil, "add the rules that need the issuer's `CERT`; may be repeated, or be a bundle or a folder")
	cmd.Flags().StringSliceVar(&f.ignore, "ignore", nil, "do not report `RULE`; may be repeated, or be a list with commas")
	cmd.Flags().BoolVar(&f.listRules, "list-rules", false, "print the rules, or those of --profile")
	f.add(a, cmd)
	cmd.MarkFlagsMutuallyExclusive("list-rules", "out")
	cli.Complete(cmd, "profile", namesOf(profiles.All(), profiles.Profile.String)...)
	_ = cmd.RegisterFlagCompletionFunc("ignore", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return lintRuleNames(), cobra.ShellCompDirectiveNoFileComp
	}) // fails only for an unknown flag
	return []*cobra.Command{cmd}
}

// bracketsIf returns text in brackets if it applies, and otherwise "".
func bracketsIf(applies bool, text string) string {
	if applies {
		return " (" + text + ")"
	}
	return ""
}

func namesOf[T any](items []T, name func(T) string) (names []string) {
	for _, item := range items {
		names = append(names, name(item))
	}
	return names
}

func lintRuleNames() []string {
	return namesOf(lint.Rules(), func(r profiles.Rule) string { return r.Name })
}

func (a *app) lint(ctx context.Context, f lintFlags, paths []string) error {
	if err := f.chooseFormat(a); err != nil {
		return err
	}
	if err := f.checkOut(); err != nil {
		return err
	}
	spec, err := a.readSpec(f.spec)
	if err != nil {
		return err
	}
	if f.listRules {
		return a.listLintRules(f, spec)
	}
	linter, err := a.newLinter(f, spec)
	if err != nil {
		return err
	}
	if len(paths) == 1 {
		linter.OnlyFile = paths[0]
	}
	run, err := a.startReport("lint", lint.Rules(), &f.reportFlags, spec)
	if err != nil {
		return err
	}
	defer run.close()
	run.adjust = linter.Adjust
	walker := walk.Walker[[]report.Item]{Read: a.ReadFile, Work: linter.File}
	if err := run.addAll(ctx, walker.Paths(ctx, paths...), nil); err != nil {
		return err
	}
	a.reportUnusedTemplates(run, linter, paths[0])
	return run.finish()
}

// reportUnusedTemplates fails the run if no template applied to anything: the
// settings that were to be checked were not.
func (a *app) reportUnusedTemplates(run *reportRun, linter *lint.Linter, firstPath string) {
	unused := linter.UnusedTemplates()
	run.Flush()
	for _, t := range unused {
		err := fmt.Errorf("the template %q is for the profile %v, and no certificate or CSR has that profile", t.Name(), t.Profile())
		if len(unused) < len(linter.Templates) {
			a.Warn(err.Error())
			continue
		}
		err = hint.With(err, "to require that profile of every certificate, add --profile %v", t.Profile())
		run.add(&report.Item{Result: report.Result{File: firstPath, Error: err.Error()}, Err: err})
	}
}

func (a *app) newLinter(f lintFlags, spec *profiles.Spec) (*lint.Linter, error) {
	l := &lint.Linter{Profile: f.profile, Spec: spec, Now: time.Now()}
	for _, name := range f.ignore {
		name = strings.TrimSpace(name)
		if !slices.Contains(lintRuleNames(), name) {
			return nil, hint.With(fmt.Errorf("--ignore: there is no rule %.60q", name), "dlmsca lint --list-rules shows them all")
		}
		l.Ignore = append(l.Ignore, name)
	}
	for _, name := range f.templates {
		if name == "" {
			return nil, cli.Usagef("--template is empty: give it a value, or leave it out")
		}
		t, err := a.readTemplate(name)
		if err != nil {
			return nil, err
		}
		if f.profile != "" && f.profile != t.Profile() {
			return nil, cli.Usagef("--profile is %v, but the template %q is for %v", f.profile, t.Name(), t.Profile())
		}
		l.Templates = append(l.Templates, t)
	}
	var err error
	l.Issuers, err = decodeEach(a, f.issuers, cert.Decode)
	return l, err
}

// listLintRules gives the rules the levels of the spec, which may be nil.
func (a *app) listLintRules(f lintFlags, spec *profiles.Spec) error {
	rules := []profiles.Rule{}
	for _, r := range lint.Rules() {
		kept := spec.Apply(profiles.Findings{{Rule: r.Name, Level: r.Level}}, "", time.Now())
		if kept != nil && (f.profile == "" || slices.Contains(r.Profiles, f.profile)) {
			r.Level = kept[0].Level
			rules = append(rules, r)
		}
	}
	switch f.format {
	case report.JSON:
		return a.PrintJSON(rules)
	case report.Text:
		table := a.Table()
		table.Row("RULE", "LEVEL", "CLAUSE", "EXPECTS")
		for _, r := range rules {
			table.Row(r.Name, r.Level.String(), r.Clause, r.Expected)
		}
		table.Flush()
		return nil
	}
	return cli.Usagef("--list-rules prints text or json, not %s", f.format)
}
