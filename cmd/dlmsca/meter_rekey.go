package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// A rekeyRun is one run of the command.
type rekeyRun struct {
	*taskRun
	trust   trustFlags
	newKeys string
	plan    personalise.RekeyPlan
}

func (a *app) meterRekeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rekey all|NAME... --meter ADDRESS|--list FILE --vault FILE|--keys FILE --client-title TITLE",
		Short: "Replace a meter's symmetric keys, HLS secret and password",
		Long: `Replace all of a meter's secrets, or those with these names: kek, guek, gak, gbek,
hls_secret and password. They are replaced in that order, because each is
protected by an earlier one on its way to the meter.

"all" derives the kek (master key) by key agreement, with the client's --key and
--cert, and transfers the other secrets. Named keys are transferred, or with
--agree derived. In suites 1 and 2, a lost reply to the agreement of a guek or gak
locks you out, so use --agree for those only on a reliable line.

Each new secret is saved before it is sent, and replaces the old one once a test
shows that the meter uses it. A gbek cannot be tested. After an interruption, run
the same command again.

With --vault, --keys is only read, and a secret that this vault has given to the
meter is kept unless --before says otherwise. Without it, the --keys file is
rewritten, so it must be this meter's alone. --list needs --vault.

` + listHelp,
		Example: `  dlmsca meter rekey all --list rack.csv --keys line.yaml --vault keys.vault \
      --client-title 4D4D4D0000000001 --key client.key --cert client.pem
  dlmsca meter rekey gbek --new-keys fleet.yaml --list meters.csv --vault keys.vault --client-title 4D4D4D0000000001
  dlmsca meter rekey guek gak ` + meterExample,
		Args:      cli.Args(1, -1),
		ValidArgs: []string{"all", "kek", "guek", "gak", "gbek", "hls_secret", "password"},
	}
	r := &rekeyRun{}
	r.taskRun = a.newTaskRun(cmd, r.run)
	flags := cmd.Flags()
	flags.BoolVar(&r.plan.Agree, "agree", false, "use key agreement for the named keys, with the client's --key and --cert")
	flags.BoolVar(&r.plan.TransferKEK, "transfer-kek", false, `with "all", send the new kek under the old one instead of agreeing it`)
	newKeysFlag(cmd, &r.newKeys)
	cli.Flag(cmd, &r.plan.Before, "before", "TIME", "with --vault, also replace the secrets that it gave to a meter before this date or time", cli.ParseTime)
	meterLotFlag(cmd, &r.plan.Lot, "with --vault, put the meters in this lot")
	r.trust.add(cmd)
	r.addChangeFlags(cmd, "associate with the meters and say what would be replaced, but change nothing")
	return cmd
}

func newKeysFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "new-keys", "", "a key `FILE` with secrets to send in place of random ones, such as a fleet's gbek")
}

// readNewKeys reads the file of --new-keys, if there is one.
func (r *taskRun) readNewKeys(path string, names []vault.Name) (dlms.Secrets, error) {
	if path == "" {
		return dlms.Secrets{}, nil
	}
	file, err := r.readKeyFile(path)
	if err != nil {
		return dlms.Secrets{}, err
	}
	for _, k := range vault.NewMeter(systitle.Title{}, "", file.Secrets).Keys {
		isSent := len(names) == 0 || slices.Contains(names, k.Name)
		if len(r.meters) > 1 && isSent && k.Name != vault.GBEK {
			r.Warn(fmt.Sprintf("every meter gets the same %s, from %s", k.Name, path))
		}
	}
	return file.Secrets, nil
}

// parseSecretNames returns nil for "all".
func parseSecretNames(args []string) (names []vault.Name, _ error) {
	if len(args) == 1 && strings.EqualFold(args[0], "all") {
		return nil, nil
	}
	for i, arg := range args {
		name := vault.Name(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(arg)), "-", "_"))
		if !slices.Contains(vault.Names(), name) { // It is not quoted, in case it is the key itself.
			return nil, cli.Usagef(`argument %d: a key's name is guek, gbek, gak, kek, hls_secret or password; "all" stands alone`, i+1)
		}
		names = append(names, name)
	}
	return names, nil
}

func (r *rekeyRun) checkFlags() error {
	all := len(r.plan.Names) == 0
	switch {
	case all && r.plan.Agree:
		return cli.Usagef(`"all" already agrees the kek; to agree other keys, name them`)
	case r.plan.Agree && r.plan.TransferKEK:
		return cli.Usagef("give --agree or --transfer-kek, not both")
	case r.plan.Before.After(time.Now()):
		return cli.Usagef("--before is in the future, so a rerun would replace the new keys again")
	case r.vault != nil:
		return nil
	case r.list != "":
		return cli.Usagef("--list needs --vault, which gets each meter's new keys; dlmsca vault init creates one")
	case r.plan.Lot != "" || !r.plan.Before.IsZero():
		return cli.Usagef("--lot and --before need --vault")
	case r.keyFile == "":
		return cli.Usagef("give the meter's keys with --vault FILE or --keys FILE")
	}
	info, err := os.Stat(r.keyFile)
	if r.keyFile == "-" || err == nil && !osfile.IsFile(info) {
		return cli.Usagef("--keys must be a regular file, because the new key is saved in it")
	}
	return nil
}

func (r *rekeyRun) run(ctx context.Context, args []string) (err error) {
	r.plan.Names, err = parseSecretNames(args)
	if err != nil {
		return err
	}
	if err := r.checkFlags(); err != nil {
		return err
	}
	if err := r.readMeters(ctx, nil); err != nil {
		return err
	}
	r.plan.NewKeys, err = r.readNewKeys(r.newKeys, r.plan.Names)
	if err != nil {
		return err
	}
	r.plan.DryRun = r.dryRun
	r.plan.Vault = r.vault
	if r.vault == nil {
		r.plan.File = r.keyFile
		if err := r.checkKeyFileIsOwn(ctx, r.meters[0].Config); err != nil {
			return err
		}
	}
	r.unfinished = nil // this is the command that finishes them
	if len(r.keyPaths) == 0 || len(r.plan.Names) > 0 && !r.plan.Agree && !r.usesSignatures() {
		return r.rekey(ctx)
	}
	return r.trust.withTrust(ctx, r.app, func(t personalise.Trust) error {
		r.plan.Trust = t
		return r.rekey(ctx)
	})
}

func (r *rekeyRun) rekey(ctx context.Context) error {
	task, err := personalise.RekeyTask(r.plan)
	if err != nil {
		return cli.Usagef("%w", err)
	}
	if err := r.confirm(r.question()...); err != nil {
		return err
	}
	return r.runTask(ctx, task, func(result *personalise.Result, failure error) error {
		return meterreport.PrintRekey(r.Session, r.address, r.plan, result, failure)
	})
}

func (r *rekeyRun) question() []string {
	what := "all secrets"
	if len(r.plan.Names) > 0 {
		what = strings.Join(namesOf(r.plan.Names, func(n vault.Name) string { return string(n) }), ", ")
	}
	lines := []string{fmt.Sprintf("%s new secrets (%s). Other systems that have the old ones lose access.", r.subject(), what)}
	if r.vault == nil {
		lines = append(lines, r.keyFile+" is rewritten, so no other meter may need it.")
	}
	isUnicast := func(n vault.Name) bool { return n == vault.GUEK || n == vault.GAK }
	if r.plan.Agree && slices.ContainsFunc(r.plan.Names, isUnicast) && r.meters[0].Config.Model.Suite != dlms.Suite9 {
		lines = append(lines, "If a meter's reply to the agreement is lost, nobody can reach that meter again.")
	}
	return append(lines, "Continue?")
}
