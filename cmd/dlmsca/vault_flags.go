package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/vault"
)

// vaultPromptTries is how often a vault's passphrase is asked for.
const vaultPromptTries = 3

// vaultFlags are --vault and --vault-passphrase-file.
type vaultFlags struct {
	app  *app
	path string
}

// addVaultFlags adds the flags. The caller decides whether --vault is required.
func (a *app) addVaultFlags(cmd *cobra.Command) *vaultFlags {
	f := &vaultFlags{app: a}
	flags := cmd.Flags()
	flags.StringVar(&f.path, "vault", "", "the vault `FILE` that holds the meters' symmetric keys")
	flags.StringVar(&a.vaultPassphraseFile, "vault-passphrase-file", "", "a `FILE` with the vault's passphrase, or its HSM's PIN (default $DLMSCA_VAULT_PASSPHRASE, or a prompt)")
	return f
}

// given reports whether the command line names a vault.
func (f *vaultFlags) given() bool { return f.path != "" }

// givenSecret returns the passphrase or PIN from the file or the environment, or
// nil. It is never the CA's, because other people hold a vault.
func (f *vaultFlags) givenSecret() ([]byte, error) {
	if f.app.vaultPassphraseFile != "" {
		return f.app.ReadSecret(f.app.vaultPassphraseFile)
	}
	if env := os.Getenv("DLMSCA_VAULT_PASSPHRASE"); env != "" {
		return []byte(env), nil
	}
	return nil, nil
}

// open opens the vault. Follow it with "defer v.Close()".
func (f *vaultFlags) open(ctx context.Context) (*vault.Vault, error) {
	given, err := f.givenSecret()
	if err != nil {
		return nil, err
	}
	question := "Passphrase for the vault " + f.path + ": "
	for try := 1; ; try++ {
		v, err := vault.Open(ctx, f.path, func(hsm string) ([]byte, error) {
			switch {
			case given != nil:
				return given, nil
			case hsm != "":
				return explainVaultPrompt(cli.Prompt("PIN for " + hsm + ": "))
			case try > 1:
				return explainVaultPrompt(cli.Prompt("Wrong passphrase. " + question))
			}
			return explainVaultPrompt(cli.Prompt(question))
		})
		// A wrong PIN is another error and is not tried again, because a token locks.
		if given != nil || !errors.Is(err, vault.ErrPassphrase) || try == vaultPromptTries {
			return v, err
		}
	}
}

// explainVaultPrompt adds a hint to the result of a prompt that found no terminal.
func explainVaultPrompt(answer []byte, err error) ([]byte, error) {
	if errors.Is(err, cli.ErrNoTerminal) {
		return nil, hint.With(fmt.Errorf("the vault needs its passphrase or PIN, and %w", err), "use --vault-passphrase-file or set DLMSCA_VAULT_PASSPHRASE")
	}
	return answer, err
}
