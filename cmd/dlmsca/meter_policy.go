package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
)

// A policyRun is one run of the command.
type policyRun struct {
	*taskRun
	opts personalise.PolicyOptions
}

func (a *app) meterPolicyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policy [--activate LIST] --meter ADDRESS|--list FILE --vault FILE|--keys FILE --client-title TITLE",
		Short: "Read a meter's security policy, or make it stricter",
		Long: `Print the protection that a meter requires of requests and applies to responses.

--activate adds to that policy, which can never be weakened again. LIST has any of
authenticated, encrypted and signed. Each applies to both directions, unless it
ends in -requests or -responses. The command uses the stricter protection from its
first message on, so it changes nothing unless this client can meet the new policy.
Check that your other clients can too.

For signed, the meter must hold the certificate of the client's --key. The meter's
own signing certificate comes from another --cert, or by its system title from the PKI.

` + listHelp,
		Example: `  dlmsca meter policy ` + meterExample + `
  dlmsca meter policy --activate authenticated,encrypted --list meters.csv --vault keys.vault --client-title 4D4D4D0000000001
  dlmsca meter policy --activate signed-requests ` + meterExample + ` \
      --title 4D4D4D0000BC614E --key client.key --cert client.pem`,
		Args: cli.Args(0, 0),
	}
	r := &policyRun{}
	r.taskRun = a.newTaskRun(cmd, r.run)
	cli.Flag(cmd, &r.opts.Activate, "activate", "LIST", "add this protection to the policy", personalise.ParsePolicy)
	cli.Complete(cmd, "activate", "authenticated", "authenticated,encrypted", "signed", "signed-requests", "signed-responses")
	r.addChangeFlags(cmd, "check that this client can meet the policy of --activate, but change nothing")
	return cmd
}

func (r *policyRun) run(ctx context.Context, _ []string) error {
	if err := r.readMeters(ctx, nil); err != nil {
		return err
	}
	added := r.opts.Activate
	if added != (personalise.Policy{}) && r.clientTitle == nil {
		return cli.Usagef("--activate needs --client-title, because the new policy has protected messages")
	}
	r.opts.DryRun = r.dryRun
	if r.usesSignatures() || (added.Requests | added.Responses).Has(dlms.Signed) {
		records, closeRecords, err := r.openRecords(ctx)
		if err != nil {
			return err
		}
		defer closeRecords()
		r.opts.Trust.Records = records
	}
	if added != (personalise.Policy{}) {
		err := r.confirm(fmt.Sprintf("%s a stricter policy (%v).", r.subject(), added),
			"Clients that cannot meet it lose access, and it cannot be weakened again. Continue?")
		if err != nil {
			return err
		}
	}
	err := r.runTask(ctx, personalise.PolicyTask(r.opts), func(result *personalise.Result, failure error) error {
		return meterreport.PrintPolicy(r.Session, r.address, r.dryRun, result, failure)
	})
	if err == nil && !r.dryRun {
		r.noteNewSettings()
	}
	return err
}

// noteNewSettings names the flags that later commands need, if the model lacks them.
func (r *policyRun) noteNewSettings() {
	model := r.meters[0].Config.Model
	added := r.opts.Activate
	protection := model.Protection | added.Requests | added.Responses&^dlms.Signed
	var flags string
	if protection != model.Protection {
		flags += fmt.Sprintf(" --protection %v", protection)
	}
	if added.Responses.Has(dlms.Signed) && !model.SignedReplies {
		flags += " --signed-replies"
	}
	if flags != "" {
		r.Notef("from now on, commands need%s, or the same in the model file", flags)
	}
}
