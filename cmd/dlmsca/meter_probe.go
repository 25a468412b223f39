package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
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
		Long: `Read what the public client may read: the device name, the object list, the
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
		failure = out.write(meterreport.ModelFile(found))
	}
	report := meterreport.NewProbe(found, p.address, failure)
	if err := report.Print(p.Session, p.objects, p.out); err != nil {
		return err
	}
	return p.explain(p.hintSuite(found, failure))
}

// chosenSettings names the settings that the user gave, even with their default value.
func (p *probeRun) chosenSettings(config dlms.Config) []string {
	var names []string
	for _, override := range p.overrides {
		names = append(names, override.name)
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
