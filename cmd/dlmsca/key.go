package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) keyCommands() []*cobra.Command {
	return []*cobra.Command{a.keygenCommand(), a.csrCommand()}
}

func (a *app) keygenCommand() *cobra.Command {
	var suite keys.Suite
	var out string
	var noPassphrase bool
	cmd := &cobra.Command{
		Use:   "keygen --suite SUITE --out KEY",
		Short: "Make a private key",
		Long: `Make a private key for a client or third party, as encrypted PKCS#8 that OpenSSL
opens. A meter makes its own. An existing file is never overwritten.`,
		Example: `  dlmsca keygen --suite p256 --out client.key
  dlmsca keygen --suite gost --out client.key --no-passphrase`,
		Args: cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error {
			errExists := hint.With(fmt.Errorf("%s already exists, and is never overwritten with a key", out), "choose another name")
			if info, err := os.Stat(out); err == nil && info.Mode().IsRegular() && !toStdout(out) {
				return errExists
			}
			key, err := keys.Generate(cmp.Or(suite, keys.P256))
			if err != nil {
				return err
			}
			passphrase, err := a.NewPassphrase(out, noPassphrase)
			if err != nil {
				return err
			}
			file, err := key.PEM(passphrase)
			if err != nil {
				return err
			}
			if toStdout(out) {
				return a.writeResult(out, file)
			}
			if err = durable.WriteNew(out, file, 0o600); errors.Is(err, fs.ErrExist) {
				return errExists
			}
			return err
		},
	}
	suiteFlag(cmd, &suite, " (default 1)")
	cmd.Flags().StringVar(&out, "out", "", "the new key's `FILE`")
	cmd.Flags().BoolVar(&noPassphrase, "no-passphrase", false, "store the key unencrypted")
	cli.Require(cmd, "out")
	return cmd
}

func (a *app) csrCommand() *cobra.Command {
	var keyFile, out string
	var title *systitle.Title
	cmd := &cobra.Command{
		Use:     "csr --key KEY --title TITLE",
		Short:   "Make a certificate request",
		Long:    "Make the PKCS#10 request for a key, with the system title as its common name.",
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
	cmd.Flags().StringVar(&keyFile, "key", "", "the private key's `FILE`")
	titleFlag(cmd, &title, "title", "the holder's system title: 16 hex digits")
	cmd.Flags().StringVar(&out, "out", "", "write the request to `FILE`, not to standard output")
	cli.Require(cmd, "key", "title")
	return cmd
}
