package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) keyCommands() []*cobra.Command {
	return []*cobra.Command{a.keygenCommand(), a.csrCommand(), a.passphraseCommand()}
}

// openKeyResult is openResult for a private key, which overwrites nothing. Call it
// before the passphrase prompt, so that a wrong path is reported first.
func (a *app) openKeyResult(path string) (*result, error) {
	if toStdout(path) {
		return a.openResult(path)
	}
	file, err := durable.CreateNew(path, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, hint.With(fmt.Errorf("%s already exists, and is never overwritten with a key", path), "choose another name")
	} else if err != nil {
		return nil, err
	}
	return &result{path: path, file: file}, nil
}

func (a *app) keygenCommand() *cobra.Command {
	var suite keys.Suite
	var out, newFile string
	var noPassphrase bool
	cmd := &cobra.Command{
		Use:   "keygen --suite SUITE --out KEY",
		Short: "Create a private key",
		Long: `Create a private key for a client or third party, as encrypted PKCS#8 that OpenSSL
opens. A meter generates its own. An existing file is never overwritten.

If the passphrase is that of a CA in --dir, you get a warning, and at a terminal
you can type another.`,
		Example: `  dlmsca keygen --suite p256 --out client.key
  dlmsca keygen --suite gost --out client.key --no-passphrase`,
		Args: cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if hsm.IsURI(out) {
				return hint.With(errors.New("keygen creates key files only"), "generate the key with the HSM's own tool, or a CA's key with dlmsca ca add --hsm")
			}
			result, err := a.openKeyResult(out)
			if err != nil {
				return err
			}
			defer result.abort()
			key, err := keys.Generate(cmp.Or(suite, keys.P256))
			if err != nil {
				return err
			}
			passphrase, err := a.recipientPassphrase(out, newFile, noPassphrase)
			if err != nil {
				return err
			}
			file, err := key.PEM(passphrase)
			if err != nil {
				return err
			}
			return result.write(file)
		},
	}
	suiteFlag(cmd, &suite, " (default 1)")
	cmd.Flags().StringVar(&out, "out", "", "the new key's `FILE`")
	cmd.Flags().BoolVar(&noPassphrase, "no-passphrase", false, "store the key unencrypted")
	cmd.Flags().StringVar(&newFile, "new-passphrase-file", "", "read the new key's passphrase from `FILE`, not from --passphrase-file or DLMSCA_PASSPHRASE")
	cmd.MarkFlagsMutuallyExclusive("new-passphrase-file", "no-passphrase")
	a.YesFlag(cmd)
	cli.Require(cmd, "out")
	return cmd
}

func (a *app) csrCommand() *cobra.Command {
	var keyFile, out string
	var title *systitle.Title
	cmd := &cobra.Command{
		Use:     "csr --key KEY --title TITLE",
		Short:   "Create a certificate signing request (CSR)",
		Long:    "Create the PKCS#10 CSR for a key, with the system title as its common name.",
		Example: "  dlmsca csr --key client.key --title 4D4D4D0000BC614E --out client.csr",
		Args:    cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error {
			key, err := a.readKey(keyFile)
			if err != nil {
				return err
			}
			request, err := csr.New(key, *title)
			if err != nil {
				return err
			}
			return a.writeResult(out, request.PEM())
		},
	}
	cmd.Flags().StringVar(&keyFile, "key", "", "the private key's `FILE`, or its PKCS#11 URI")
	titleFlag(cmd, &title, "title", "the holder's system title: 16 hex digits")
	cmd.Flags().StringVar(&out, "out", "", "write the CSR to `FILE`, not to standard output")
	cli.Require(cmd, "key", "title")
	return cmd
}

func (a *app) passphraseCommand() *cobra.Command {
	var newFile string
	var none bool
	cmd := &cobra.Command{
		Use:   "passphrase KEY",
		Short: "Change the passphrase of a key file",
		Long: `Encrypt a key file under a new passphrase. The old one comes from
--passphrase-file, DLMSCA_PASSPHRASE or a prompt, and the new one from
--new-passphrase-file or a prompt.

The old file is kept beside the new. Delete it once the new passphrase is safe.`,
		Example: `  dlmsca passphrase pki/keys/sub.pem
  dlmsca passphrase client.key --passphrase-file old.txt --new-passphrase-file new.txt`,
		Args: cli.Args(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			path := args[0]
			if hsm.IsURI(path) || path == "-" {
				return hint.With(errors.New("only a key's file has a passphrase to change"), "an HSM's own tool changes its PIN")
			}
			key, err := a.readKey(path)
			if err != nil {
				return err
			}
			var passphrase []byte
			if newFile != "" {
				passphrase, err = a.ReadSecret(newFile)
			} else if !none {
				passphrase, err = cli.PromptTwice("New passphrase for " + path + ": ")
			}
			if errors.Is(err, cli.ErrNoTerminal) {
				return hint.With(fmt.Errorf("a new passphrase is needed, and %w", err), "give --new-passphrase-file or --no-passphrase")
			} else if err != nil {
				return err
			}
			if isCAKeyFile(path) {
				a.warnIfWeak(path, passphrase)
			} else if passphrase != nil && filepath.Base(filepath.Dir(path)) != "server" { // the HTTPS key shares the Sub-CA's
				a.warnIfCASecret(path, passphrase)
			}
			file, err := key.PEM(passphrase)
			if err != nil {
				return err
			}
			aside, err := durable.Supersede(path, file, 0o600)
			if err == nil {
				a.Notef("changed %s; %s still opens with the old passphrase, so delete it once the new passphrase is safe", path, aside)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&newFile, "new-passphrase-file", "", "read the new passphrase from `FILE`")
	cmd.Flags().BoolVar(&none, "no-passphrase", false, "store the key unencrypted")
	cmd.MarkFlagsMutuallyExclusive("new-passphrase-file", "no-passphrase")
	return cmd
}
