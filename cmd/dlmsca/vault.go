package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

func (a *app) vaultCommands() []*cobra.Command {
	group := cli.Group("vault", "Keep meters' symmetric keys in one encrypted file",
		a.vaultInitCommand(), a.vaultListCommand(), a.vaultImportCommand(), a.vaultExportCommand(),
		a.vaultBackupCommand(), a.vaultCheckCommand(), a.vaultPassphraseCommand())
	group.Example = `  dlmsca vault init --vault keys.vault
  dlmsca vault import keys.xlsx --vault keys.vault
  dlmsca vault list --vault keys.vault`
	return []*cobra.Command{group}
}

// runWithVault makes --vault mandatory, and runs a command with the vault open.
func (a *app) runWithVault(cmd *cobra.Command, run func(v *vault.Vault, args []string) error) {
	flags := a.requireVaultFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		v, err := flags.open(cmd.Context())
		if err != nil {
			return err
		}
		defer v.Close()
		return run(v, args)
	}
}

func (a *app) requireVaultFlags(cmd *cobra.Command) *vaultFlags {
	flags := a.addVaultFlags(cmd)
	cli.Require(cmd, "vault")
	return flags
}

// vaultHSMFlag adds --hsm. It is not parsed as a flag, because cobra would print an invalid URI with its PIN.
func vaultHSMFlag(cmd *cobra.Command, uri *string) {
	cmd.Flags().StringVar(uri, "hsm", "", "protect the vault with a new AES key in the token that this PKCS#11 `URI` names, or with the AES key that it names")
}

func (a *app) vaultInitCommand() *cobra.Command {
	var p vault.Protection
	cmd := &cobra.Command{
		Use:   "init --vault FILE",
		Short: "Create an empty vault",
		Long: `Create an empty vault. Its passphrase comes from --vault-passphrase-file,
DLMSCA_VAULT_PASSPHRASE or a prompt, and never from the CA's. With --hsm, the same
sources give the token's PIN.

Without the passphrase or the HSM's key, nobody can recover the meters' keys.`,
		Example: `  dlmsca vault init --vault keys.vault
  dlmsca vault init --vault keys.vault --hsm 'pkcs11:token=acme?module-path=/opt/hsm/libhsm.so'`,
		Args: cli.Args(0, 0),
	}
	flags := a.requireVaultFlags(cmd)
	vaultHSMFlag(cmd, &p.HSM)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if _, err := os.Lstat(flags.path); err == nil { // before a prompt
			return hint.With(fmt.Errorf("%s exists, and a vault never overwrites a file", flags.path), "choose another name")
		}
		p.Secret, err = flags.givenSecret()
		if err == nil && p.Secret == nil {
			p.Secret, err = explainVaultPrompt(promptForProtection(flags.path, p.HSM))
		}
		if err != nil {
			return err
		}
		v, err := vault.Create(cmd.Context(), flags.path, p)
		if err != nil {
			return err
		}
		a.warnOfVaultPassphrase(flags.path, p)
		a.Notef("created the vault %s", flags.path)
		return v.Close()
	}
	return cmd
}

// promptForProtection asks twice for a new passphrase, but only once for a PIN, which already exists.
func promptForProtection(path, uri string) ([]byte, error) {
	if uri != "" {
		return cli.Prompt("PIN of the HSM for the vault " + path + ": ")
	}
	secret, err := cli.PromptTwice("New passphrase for the vault " + path + ": ")
	if hint.Of(err) != "" { // That hint names --no-passphrase, which a vault does not have.
		return nil, hint.With(err, "a vault is always encrypted")
	}
	return secret, err
}

func (a *app) warnOfVaultPassphrase(path string, p vault.Protection) {
	if p.HSM == "" && isWeak(p.Secret) {
		a.Warn(fmt.Sprintf("the passphrase of %s is easy to guess: choose %d or more varied characters with dlmsca vault passphrase", path, minPassphraseLength))
	}
}

func (a *app) vaultPassphraseCommand() *cobra.Command {
	var p vault.Protection
	var newFile string
	cmd := &cobra.Command{
		Use:   "passphrase --vault FILE",
		Short: "Give a vault a new passphrase, or move it to or from an HSM",
		Long: `Encrypt every record again under a new key, which the new passphrase or the HSM
protects. The new file is checked before it replaces the old one. No other process
may have the vault open. Existing backups keep the old passphrase.`,
		Example: `  dlmsca vault passphrase --vault keys.vault
  dlmsca vault passphrase --vault keys.vault --vault-passphrase-file old.txt --new-passphrase-file new.txt`,
		Args: cli.Args(0, 0),
	}
	cmd.Flags().StringVar(&newFile, "new-passphrase-file", "", "a `FILE` with the new passphrase, or the PIN for --hsm (default: a prompt)")
	vaultHSMFlag(cmd, &p.HSM)
	a.runWithVault(cmd, func(v *vault.Vault, _ []string) (err error) {
		if newFile != "" {
			p.Secret, err = a.ReadSecret(newFile)
		} else {
			p.Secret, err = promptForProtection(v.Path(), p.HSM)
		}
		if errors.Is(err, cli.ErrNoTerminal) {
			return hint.With(fmt.Errorf("the new passphrase or PIN is needed, and %w", err), "use --new-passphrase-file")
		}
		if err != nil {
			return err
		}
		err = v.Protect(cmd.Context(), p)
		if errors.Is(err, hsm.ErrPIN) {
			return hint.With(err, "the PIN for --hsm comes from --new-passphrase-file or a prompt; a token locks after a few wrong ones")
		}
		if err != nil {
			return err
		}
		a.warnOfVaultPassphrase(v.Path(), p)
		a.Notef("encrypted %s again; make a new backup, because the existing ones keep the old protection", v.Path())
		return nil
	})
	return cmd
}

// vaultReport is the JSON of a check or a backup.
type vaultReport struct {
	File       string           `json:"file"`
	Passed     bool             `json:"passed"`
	Meters     int              `json:"meters"`
	Unfinished []systitle.Title `json:"unfinished"`
	Problems   []string         `json:"problems"`
}

func newVaultReport(path string, r *vault.Report) vaultReport {
	return vaultReport{
		File: path, Passed: len(r.Problems) == 0, Meters: r.Meters,
		Unfinished: append([]systitle.Title{}, r.Unfinished...), Problems: orEmpty(namesOf(r.Problems, error.Error)),
	}
}

func (a *app) vaultBackupCommand() *cobra.Command {
	var o vault.BackupOptions
	cmd := &cobra.Command{
		Use:   "backup FILE --vault FILE",
		Short: "Write a verified copy of a vault",
		Long: `Write a snapshot of the vault, read it back, and only then give it its name. No file
is overwritten. It works while other commands use the vault.

The backup is a vault with the same passphrase or HSM key. It lacks every key that
is changed after it was made. So to restore it, first move the present vault away
and keep it, and then copy the backup to its place.`,
		Example: `  dlmsca vault backup keys-2026-03-01.vault --vault keys.vault`,
		Args:    cli.Args(1, 1),
	}
	cmd.Flags().BoolVar(&o.SkipDamaged, "skip-damaged", false, "copy the intact records of a damaged vault")
	a.JSONFlag(cmd)
	a.runWithVault(cmd, func(v *vault.Vault, args []string) error {
		if toStdout(args[0]) {
			return cli.Usagef("a backup is read back to verify it, so it needs a file's name")
		}
		report, err := v.Backup(cmd.Context(), args[0], o)
		if err != nil {
			return err
		}
		for _, problem := range report.Problems {
			a.Warn("left out: " + problem.Error())
		}
		if a.JSON {
			return a.PrintJSON(struct {
				File    string   `json:"file"`
				Meters  int      `json:"meters"`
				LeftOut []string `json:"left_out"`
			}{args[0], report.Meters, orEmpty(namesOf(report.Problems, error.Error))})
		}
		a.Printf("wrote and verified %s: %s", args[0], countMeters(report.Meters))
		return nil
	})
	return cmd
}

func countMeters(n int) string {
	if n == 1 {
		return "1 meter"
	}
	return fmt.Sprintf("%d meters", n)
}

func (a *app) vaultCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check --vault FILE",
		Short: "Check that every record of a vault can be decrypted",
		Long: `Read every page, decrypt every record and count the meters. The exit status is 1 if
the vault is damaged. Unfinished changes of key are listed, but are not damage.

To recover from damage, keep the damaged file. If only some records are damaged,
"vault backup --skip-damaged" copies the others. Then fetch the missing meters from
a backup with "vault export" and "vault import". If the file does not open at all,
copy a backup to its place.`,
		Example: `  dlmsca vault check --vault keys.vault`,
		Args:    cli.Args(0, 0),
	}
	flags := a.requireVaultFlags(cmd)
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var report *vault.Report
		v, err := flags.open(cmd.Context())
		if err == nil {
			defer v.Close()
			report, err = v.Check(cmd.Context())
		}
		if errors.Is(err, vault.ErrDamaged) {
			report = &vault.Report{Problems: []error{errors.Unwrap(err)}}
		} else if err != nil {
			return err
		}
		return a.reportVaultCheck(newVaultReport(flags.path, report))
	}
	return cmd
}

func (a *app) reportVaultCheck(r vaultReport) error {
	if a.JSON {
		if err := a.PrintJSON(r); err != nil || r.Passed {
			return err
		}
		return cli.ErrRefusalReported
	}
	for _, title := range r.Unfinished {
		a.Printf("meter %v has an unfinished change of key: run dlmsca meter rekey for it again", title)
	}
	if r.Passed {
		a.Printf("%s passed the check: %s", r.File, countMeters(r.Meters))
		return nil
	}
	for _, problem := range r.Problems {
		a.Printf("%s", problem)
	}
	return cli.Refusal(hint.Suggest(fmt.Errorf("%s failed the check; %s could be read", r.File, countMeters(r.Meters)), hint.VaultRestore))
}
