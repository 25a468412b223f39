package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// A probeRun is one run of meter probe.
type probeRun struct {
	*meterConnection
	out     string
	objects bool
}

func (a *app) meterProbeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "probe --meter ADDRESS [--keys FILE --client-title TITLE] [--out MODEL.yaml]",
		Short: "Find the settings that a meter needs, and write its model file",
		Long: `Read what the public client may: the device name, the object list, the
associations, the Security setup objects and the invocation counters. With
--keys, then try one association and read the rest. Nothing in the meter changes.

A failed authentication is never repeated, because meters lock out a client after
a few failures. LLS and the weak mechanisms are used only if --mechanism names
them. Settings that you give with flags or --model are kept.`,
		Example: `  dlmsca meter probe --meter tcp://127.0.0.1:4059
  dlmsca meter probe ` + meterExample + ` --out acme-e360.yaml`,
		Args: cli.Args(0, 0),
	}
	p := &probeRun{meterConnection: a.newMeterConnection(cmd, false)}
	cmd.Flags().StringVar(&p.out, "out", "", "write the model to this `FILE`, for --model")
	cmd.Flags().BoolVar(&p.objects, "objects", false, "print the whole object list")
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return p.run(cmd.Context()) }
	return cmd
}

func (p *probeRun) run(ctx context.Context) error {
	if p.out == "-" {
		return cli.Usagef("--out must name a file; without it, the model is printed with the report")
	}
	config, err := p.readConfig(nil)
	if err != nil {
		return err
	}
	if p.hasCredentials() {
		if err := p.checkClientTitle(config.Model); err != nil {
			return err
		}
	}
	out, err := p.openResult(p.out)
	if err != nil {
		return err
	}
	defer out.abort()

	found, failure := dlms.Probe(ctx, config, p.chosenSettings(config)...)
	if failure == nil && p.out != "" {
		failure = out.write(probedModelFile(found))
	}
	report := newProbeReport(found, p.address, failure)
	if p.JSON {
		if err := p.PrintJSON(report); err != nil {
			return err
		}
	} else {
		p.print(report)
	}
	return p.explain(p.hintSuite(found, failure))
}

// chosenSettings names the settings that the user gave, even with their default value.
func (p *probeRun) chosenSettings(config dlms.Config) []string {
	var names []string
	for _, override := range p.overrides {
		names = append(names, override[0])
	}
	if config.Model.Suite != suiteOfSecrets(config.Secrets) {
		names = append(names, "suite") // from --model
	}
	return names
}

// hintSuite names the likeliest cause of a refusal when the suite was a guess.
// Suites 0 and 1 have keys of the same size, and so have suites 8 and 9.
func (p *probeRun) hintSuite(found *dlms.ProbeResult, failure error) error {
	other, isGuess := map[dlms.Suite]dlms.Suite{dlms.Suite1: dlms.Suite0, dlms.Suite9: dlms.Suite8}[found.Model.Suite]
	if !isGuess || !errors.Is(failure, dlms.ErrRefused) || found.Authenticated || !p.hasCredentials() || p.isOverridden("suite") {
		return failure
	}
	for _, s := range found.SecuritySetups {
		if s.Name == found.Model.SecuritySetup && s.Suite != nil {
			return failure
		}
	}
	advice := fmt.Sprintf("the public client cannot read the suite, so %v was a guess: the same keys fit --suite %v", found.Model.Suite, other)
	if earlier := cli.Hint(failure); earlier != "" {
		advice += "; otherwise, " + earlier
	}
	return hint.With(failure, "%s", advice)
}

func probedModelFile(found *dlms.ProbeResult) []byte {
	head := "# Written by dlmsca meter probe. The meter accepted an association with these settings.\n"
	if !found.Authenticated {
		head = "# Written by dlmsca meter probe without keys. No association has confirmed these settings.\n"
	}
	return append([]byte(head), found.Model.YAML()...)
}

// A probeReport is the result for --json and for the tables. An empty field could
// not be read.
type probeReport struct {
	meterVerdict
	DeviceName     string                `json:"device_name,omitempty"`
	Title          *systitle.Title       `json:"title,omitempty"`
	Authenticated  bool                  `json:"authenticated"`
	Objects        []objectReport        `json:"objects"`
	Associations   []associationReport   `json:"associations"`
	SecuritySetups []securitySetupReport `json:"security_setups"`
	Counters       []counterReport       `json:"counters"`
	Notes          []string              `json:"notes"`
	Model          map[string]string     `json:"model,omitempty"`

	modelLines []string
}

type objectReport struct {
	Class   uint16 `json:"class"`
	Object  string `json:"object"`
	Version uint8  `json:"version"`
}

type associationReport struct {
	Object        string `json:"object"`
	ClientAddress uint16 `json:"client_address"`
	Mechanism     string `json:"mechanism,omitempty"`
	SecuritySetup string `json:"security_setup,omitempty"`
}

type securitySetupReport struct {
	Object    string      `json:"object"`
	Version   *uint8      `json:"version,omitempty"`
	Suite     *dlms.Suite `json:"suite,omitempty"`
	Requests  string      `json:"requests,omitempty"`
	Responses string      `json:"responses,omitempty"`
}

type counterReport struct {
	Object string `json:"object"`
	Value  uint32 `json:"value"`
}

func newProbeReport(found *dlms.ProbeResult, address string, failure error) probeReport {
	r := probeReport{
		meterVerdict:   newMeterVerdict(address, failure),
		DeviceName:     textOrHex(found.DeviceName),
		Title:          found.Title,
		Authenticated:  found.Authenticated,
		Objects:        []objectReport{},
		Associations:   []associationReport{},
		SecuritySetups: []securitySetupReport{},
		Counters:       []counterReport{},
		Notes:          append([]string{}, found.Notes...),
	}
	for _, o := range found.Objects {
		r.Objects = append(r.Objects, objectReport{o.Class, o.Name.String(), o.Version})
	}
	for _, a := range found.Associations {
		row := associationReport{Object: a.Name.String(), ClientAddress: a.ClientAddress, Mechanism: optionalText(a.Mechanism)}
		if a.SecuritySetup != (dlms.ObjectName{}) {
			row.SecuritySetup = a.SecuritySetup.String()
		}
		r.Associations = append(r.Associations, row)
	}
	for _, s := range found.SecuritySetups {
		r.SecuritySetups = append(r.SecuritySetups, securitySetupReport{s.Name.String(), s.Version, s.Suite, optionalText(s.Requests), optionalText(s.Responses)})
	}
	for _, c := range found.Counters {
		r.Counters = append(r.Counters, counterReport{c.Name.String(), c.Value})
	}
	if failure == nil {
		r.modelLines = strings.Split(strings.TrimSpace(string(found.Model.YAML())), "\n")
		r.Model = map[string]string{}
		for _, line := range r.modelLines {
			name, value, _ := strings.Cut(line, ": ")
			r.Model[name] = value
		}
	}
	return r
}

// optionalText returns "" for nil.
func optionalText[T any](value *T) string {
	if value == nil {
		return ""
	}
	return fmt.Sprint(*value)
}

// textOrHex returns printable ASCII as it is, and anything else in hex.
func textOrHex(b []byte) string {
	if slices.ContainsFunc(b, func(c byte) bool { return c < ' ' || c > '~' }) {
		return fmt.Sprintf("%X", b)
	}
	return string(b)
}

func (p *probeRun) print(r probeReport) {
	table := p.Table()
	table.Field("Device name", r.DeviceName)
	table.Field("System title", optionalText(r.Title))
	if len(r.Objects) > 0 {
		table.Field("Objects", strconv.Itoa(len(r.Objects)))
	}
	if r.Authenticated {
		table.Field("Authentication", "accepted")
	}
	table.Flush()

	if p.objects {
		printSection(p.app, r.Objects, []string{"OBJECT", "CLASS", "VERSION"}, func(o objectReport) []string {
			return []string{o.Object, fmt.Sprint(o.Class), fmt.Sprint(o.Version)}
		})
	}
	printSection(p.app, r.Associations, []string{"ASSOCIATION", "CLIENT", "MECHANISM", "SECURITY SETUP"}, func(a associationReport) []string {
		return []string{a.Object, fmt.Sprint(a.ClientAddress), a.Mechanism, a.SecuritySetup}
	})
	printSection(p.app, r.SecuritySetups, []string{"SECURITY SETUP", "VERSION", "SUITE", "REQUESTS", "RESPONSES"}, func(s securitySetupReport) []string {
		return []string{s.Object, optionalText(s.Version), optionalText(s.Suite), s.Requests, s.Responses}
	})
	printSection(p.app, r.Counters, []string{"INVOCATION COUNTER", "VALUE"}, func(c counterReport) []string {
		return []string{c.Object, fmt.Sprint(c.Value)}
	})
	if len(r.Notes) > 0 {
		p.Printf("")
	}
	for _, note := range r.Notes {
		p.Printf("%s", note)
	}
	if !r.Passed {
		return
	}
	p.Printf("")
	if p.out == "" {
		p.Printf("Model (--out FILE saves it):")
	} else {
		p.Printf("Model, saved in %s:", p.out)
	}
	for _, line := range r.modelLines {
		p.Printf("  %s", line)
	}
}

// printSection prints an empty line and a table, unless it has no rows.
func printSection[T any](a *app, rows []T, header []string, cells func(T) []string) {
	if len(rows) == 0 {
		return
	}
	a.Printf("")
	table := a.Table()
	defer table.Flush()
	table.Row(header...)
	for _, row := range rows {
		line := cells(row)
		for i := range line {
			line[i] = cmp.Or(line[i], "-")
		}
		table.Row(line...)
	}
}
