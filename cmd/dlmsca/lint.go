package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/lint"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
)

type lintFlags struct {
	profile       profiles.Profile
	template, out string
	issuers       []string
	format        report.Format
	failOn        profiles.Level
	ignore        []string
	listRules     bool
}

func (a *app) lintCommands() []*cobra.Command {
	f := lintFlags{failOn: profiles.Error}
	cmd := &cobra.Command{
		Use:   "lint PATH...",
		Short: "Check certificates, CSRs and CRLs against their profile",
		Long: `Check certificates, CSRs and CRLs from any vendor against the Green Book or
UK SMKI profiles. It needs no PKI and does not look at the clock.

A PATH is a file, a bundle, a folder or "-". A folder is searched to any depth;
keys, hidden files and files of other types in it are skipped.

Exit status: 0 if all passed; 1 if a finding has the level of --fail-on or above;
2 if a file could not be read. The other files are still checked.`,
		Example: `  dlmsca lint meter.pem
  dlmsca lint meter.pem --profile datasign --issuer pki/certs/sub.pem
  dlmsca lint certs/ --template acme-meter.yaml --fail-on warning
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
	cmd.Flags().StringVar(&f.template, "template", "", "also check the settings of `TEMPLATE`, a built-in name or a file")
	cmd.Flags().StringArrayVar(&f.issuers, "issuer", nil, "add the rules that need the issuer's `CERT`; may be repeated, or be a bundle")
	cli.Flag(cmd, &f.format, "format", "FORMAT", "text (the default), json, junit or sarif", report.ParseFormat)
	cli.Flag(cmd, &f.failOn, "fail-on", "LEVEL", "the lowest level that fails: error (the default), warning or notice", profiles.ParseLevel)
	cmd.Flags().StringSliceVar(&f.ignore, "ignore", nil, "do not report `RULE`; may be repeated, or be a list with commas")
	cmd.Flags().BoolVar(&f.listRules, "list-rules", false, "print the rules, or those of --profile")
	cmd.Flags().StringVar(&f.out, "out", "", "write the report to `FILE`, and as text to standard error")
	a.JSONFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("list-rules", "out")
	cli.Complete(cmd, "profile", namesOf(profiles.All(), profiles.Profile.String)...)
	cli.Complete(cmd, "format", namesOf(report.Formats(), report.Format.String)...)
	cli.Complete(cmd, "fail-on", "error", "warning", "notice")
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
	switch {
	case a.JSON && f.format != "" && f.format != report.JSON:
		return cli.Usagef("--json contradicts --format %s", f.format)
	case a.JSON:
		f.format = report.JSON
	case f.format == "":
		f.format = report.Text
	}
	if f.listRules {
		return a.listLintRules(f)
	}
	linter, err := a.newLinter(f)
	if err != nil {
		return err
	}
	out, err := a.openResult(f.out)
	if err != nil {
		return err
	}
	defer out.abort()
	results := report.New("lint", lint.Rules(), f.failOn)
	visit := func(file walk.File) {
		if file.Skipped {
			results.Skip(file.Path)
		}
		for result, err := range linter.File(ctx, file) {
			if err != nil {
				a.Report(err)
				result.Error = err.Error()
			}
			results.Add(result)
		}
	}
	for _, path := range paths {
		if err := walk.Path(ctx, path, a.ReadFile, visit); err != nil {
			return err
		}
	}
	var buffer bytes.Buffer
	if err := results.Write(&buffer, f.format); err != nil {
		return err
	}
	if err := out.write(buffer.Bytes()); err != nil {
		return err
	}
	if !toStdout(f.out) {
		_ = results.Write(a.Stderr, report.Text) // only a copy for the job's log: the file is written
	}
	switch {
	case results.Summary.Unreadable > 0:
		return cli.ErrReported
	case results.Summary.Failed > 0:
		return cli.ErrRefusalReported
	}
	return nil
}

func (a *app) newLinter(f lintFlags) (*lint.Linter, error) {
	l := &lint.Linter{Profile: f.profile}
	for _, name := range f.ignore {
		name = strings.TrimSpace(name)
		if !slices.Contains(lintRuleNames(), name) {
			return nil, hint.With(fmt.Errorf("--ignore: there is no rule %.60q", name), "dlmsca lint --list-rules shows them all")
		}
		l.Ignore = append(l.Ignore, name)
	}
	var err error
	if f.template != "" {
		l.Template, err = a.readTemplate(f.template)
		if err != nil {
			return nil, err
		}
		l.Profile = l.Template.Profile()
		if f.profile != "" && f.profile != l.Profile {
			return nil, cli.Usagef("--profile is %v, but the template %q is for %v", f.profile, l.Template.Name(), l.Profile)
		}
	}
	l.Issuers, err = a.readCertificates(f.issuers...)
	return l, err
}

func (a *app) listLintRules(f lintFlags) error {
	rules := slices.DeleteFunc(lint.Rules(), func(r profiles.Rule) bool { return f.profile != "" && !slices.Contains(r.Profiles, f.profile) })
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
