package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
)

// A takeoverRun is one run of the command.
type takeoverRun struct {
	*stationRun
	crossCerts []string
	newKeys    string
}

func (a *app) meterTakeoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "takeover --meter ADDRESS|--list FILE --vault FILE --client-title TITLE --key KEY --cert CERT",
		Short: "Move meters from their manufacturer's PKI and keys to yours",
		Long: `Take over meters whose keys are in the vault:

  1. import your Sub-CA, or its --cross-cert from the manufacturer's root;
  2. have the meter generate new key pairs, certify them, and import each --client-cert;
  3. replace all secrets, as "dlmsca meter rekey all" does;
  4. remove the certificates of all other clients and Sub-CAs;
  5. check the result, as "dlmsca meter check" does.

Without --cross-cert, your root must be one of the meter's trust anchors. --key and
--cert are the client's signing key and its certificate from your CA.

After an interruption, run the same command again. On a finished meter it changes
nothing. The manufacturer can give the --report to "dlmsca revoke --from".

` + listHelp,
		Example: `  dlmsca meter takeover --list meters.csv --vault keys.vault --cross-cert cross.pem \
      --client-title 4D4D4D0000000002 --key client.key --cert client.pem --report takeover.csv`,
		Args: cli.Args(0, 0),
	}
	r := &takeoverRun{}
	r.stationRun = a.newStationRun(cmd, r.run)
	cmd.Flags().StringArrayVar(&r.crossCerts, "cross-cert", nil, "a `FILE` with your CA's certificate from the manufacturer's root")
	newKeysFlag(cmd, &r.newKeys)
	cli.Require(cmd, "vault", "key", "cert")
	return cmd
}

func (r *takeoverRun) run(ctx context.Context, station *personalise.Station) (err error) {
	var opts personalise.TakeoverOptions
	opts.CrossCertificates, err = r.readCertificates(r.crossCerts...)
	if err != nil {
		return err
	}
	opts.NewKeys, err = r.readNewKeys(r.newKeys, nil)
	if err != nil {
		return err
	}
	task, err := station.TakeoverTask(ctx, opts)
	if err != nil {
		return err
	}
	r.unfinished = nil // a takeover finishes them
	err = r.confirm(r.subject()+" new key pairs and secrets; other PKIs' certificates are removed, and --dry-run lists them.",
		"The manufacturer loses access, and this cannot be undone. Continue?")
	if err != nil {
		return err
	}
	return r.runStationTask(ctx, station, task, func(result *personalise.Result, failure error) error {
		return meterreport.PrintTakeover(r.Session, r.address, r.dryRun, result, failure)
	})
}
