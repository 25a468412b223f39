package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

func (a *app) templateCommands() []*cobra.Command {
	group := cli.Group("template", "List, print and check certificate templates", a.templateListCommand(), a.templateShowCommand())
	group.Long = `A template holds what you choose about a certificate: its validity, name
attributes, policies and the like. Wherever a command takes --template, give a
built-in name or a YAML file such as this one:

  extends: meter-datasign
  subject: {country: DE, organization: Acme}
  title_prefixes: [4D4D4D]`
	group.Example = `  dlmsca template list
  dlmsca template show meter-datasign > acme-meter.yaml`
	return []*cobra.Command{group}
}

type templateReport struct {
	Name        string           `json:"name"`
	Profile     profiles.Profile `json:"profile"`
	Validity    string           `json:"validity"`
	Meter       bool             `json:"meter"`
	Description string           `json:"description"`
	Digest      string           `json:"digest"`
	Text        string           `json:"text,omitempty"`
}

func reportTemplate(t *templates.Template) templateReport {
	return templateReport{Name: t.Name(), Profile: t.Profile(), Validity: t.Validity(), Meter: t.ForMeters(), Description: t.Description(), Digest: t.Digest()}
}

func (a *app) templateListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the built-in templates",
		Long:  "List the built-in templates. With --json, each is one object on a line.",
		Example: `  dlmsca template list
  dlmsca template list --json`,
		Args: cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error { return a.listTemplates() },
	}
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) listTemplates() error {
	table := a.Table()
	defer table.Flush()
	if !a.JSON {
		table.Row("NAME", "PROFILE", "VALIDITY", "FOR")
	}
	for _, name := range templates.Names() {
		t, err := templates.Builtin(name)
		if err != nil {
			return err
		}
		if !a.JSON {
			table.Row(name, t.Profile().String(), t.Validity(), t.Description())
		} else if err := a.PrintJSON(reportTemplate(t)); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) templateShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show NAME|FILE",
		Short: "Print a template, after checking it",
		Long: `Print a template's YAML, as a start for your own. A file is checked as
issuing would check it: an error names the line, and the exit status is 2.`,
		Example: `  dlmsca template show meter-datasign > acme-meter.yaml
  dlmsca template show acme-meter.yaml --json`,
		Args:              cli.Args(1, 1),
		ValidArgsFunction: cobra.FixedCompletions(templates.Names(), cobra.ShellCompDirectiveDefault),
		RunE: func(_ *cobra.Command, args []string) error {
			t, err := a.readTemplate(args[0])
			if err != nil {
				return err
			}
			if a.JSON {
				report := reportTemplate(t)
				report.Text = t.Text()
				return a.PrintJSON(report)
			}
			_, err = io.WriteString(a.Stdout, t.Text()) // YAML has no control characters
			return err
		},
	}
	a.JSONFlag(cmd)
	return cmd
}

// readTemplate takes a built-in name or a file argument, which may be "-".
func (a *app) readTemplate(nameOrPath string) (*templates.Template, error) {
	if nameOrPath != "-" {
		return templates.Load(nameOrPath)
	}
	return decodeFile(a, nameOrPath, 64<<10, func(text []byte) (*templates.Template, error) { return templates.Parse("stdin", text) })
}
