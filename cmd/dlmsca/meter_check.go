package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
)

func (a *app) meterCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check --meter ADDRESS|--list FILE --vault FILE|--keys FILE --client-title TITLE --key KEY --cert CERT",
		Short: "Check that a meter's certificates and private keys work",
		Long: `Check a personalised meter, without changing it. The check passes if:

  1. its certificates validate, and follow their profiles;
  2. it and the client authenticate each other by signature (HLS 7 or 10);
  3. it answers a signed request under a key agreed with its certified key;
  4. it holds no revoked certificate of a client or a CA.

--key and --cert are the client's signing key and certificate. A meter that does
not hold that certificate receives it for this association only.

Without --anchor, the PKI of --dir gives the root and says what is revoked.
Without a PKI either, the CA that issued the client's certificate is trusted.

` + listHelp,
		Example: `  dlmsca meter check ` + meterExample + ` --key client.key --cert client.pem
  dlmsca meter check ` + meterExample + ` --key client.key --cert client.pem \
      --anchor root.pem --crl root.crl --crl sub.crl`,
		Args: cli.Args(0, 0),
	}
	var r *taskRun
	var trust trustFlags
	r = a.newTaskRun(cmd, func(ctx context.Context, _ []string) error {
		if err := r.readMeters(ctx, nil); err != nil {
			return err
		}
		return trust.withTrust(ctx, a, func(t personalise.Trust) error {
			return r.runTask(ctx, personalise.CheckTask(t), func(result *personalise.Result, failure error) error {
				return meterreport.PrintProof(a.Session, r.address, result.Proof, failure)
			})
		})
	})
	trust.add(cmd)
	cli.Require(cmd, "key", "cert")
	return cmd
}
