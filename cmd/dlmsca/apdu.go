package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/apdureport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) apduCommands() []*cobra.Command {
	group := cli.Group("apdu", "Open captured DLMS APDUs, or protect one", a.apduOpenCommand(), a.apduProtectCommand())
	group.Example = `  dlmsca apdu open captured.hex --keys meter.yaml --title 4D4D4D0000BC614E
  dlmsca apdu protect get.hex --keys meter.yaml --title 4D4D4D0000000001 --counter 101`
	return []*cobra.Command{group}
}

// apduFileLimit leaves room for the largest APDU as spaced hex in UTF-16.
const apduFileLimit = 16 << 20

// apduFlags holds the flags that open and protect share.
type apduFlags struct {
	keyFile     string
	keys, certs []string
	title       *systitle.Title
	suite       *dlms.Suite
	dialect     dlms.Dialect
	vault       *apduVault // nil if the command has no --vault
}

func (f *apduFlags) add(a *app, cmd *cobra.Command, titleUsage, suiteUsage string) {
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&f.keyFile, "keys", "", "a YAML `FILE` of symmetric keys in hex: guek, gak, gbek, kek, dedicated")
	f.vault = a.addAPDUVaultFlags(cmd)
	titleFlag(cmd, &f.title, "title", titleUsage)
	f.addCredentials(cmd)
	securitySuiteFlag(cmd, &f.suite, suiteUsage)
	dialectFlag(cmd, &f.dialect)
}

// addCredentials adds --key and --cert to a command whose one argument is a file.
func (f *apduFlags) addCredentials(cmd *cobra.Command) {
	// As in verify, each of these flags accepts a shell pattern: --cert certs/*.pem.
	lists := new(multiValueFlags)
	lists.add(cmd, &f.keys, "key", "FILE", "private keys, one file or more")
	lists.add(cmd, &f.certs, "cert", "FILE", "certificates, one file or more, trusted without validation")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if lists.takeArgs(cmd, args) != nil {
			return cli.Args(1, 1)(cmd, args)
		}
		return nil
	}
}

// apduInputs is the content of the files that the arguments name.
type apduInputs struct {
	apdu    []byte
	keyFile dlms.KeyFile
	keys    []*keys.PrivateKey
	certs   []*cert.Certificate
}

// readAPDUInputs reads the files. decode turns the content of path into in.apdu.
func (a *app) readAPDUInputs(path string, f *apduFlags, decode func([]byte) ([]byte, error)) (in apduInputs, err error) {
	in.apdu, err = decodeFile(a, path, apduFileLimit, decode)
	if err != nil {
		return in, err
	}
	if f.keyFile != "" {
		keyFile, err := a.readKeyFile(f.keyFile)
		if err != nil {
			return in, err
		}
		in.keyFile = *keyFile
	}
	if f.vault != nil {
		if err := f.vault.lookUp(f.title, &in.keyFile.Secrets); err != nil {
			return in, err
		}
	}
	for _, path := range f.keys {
		key, err := a.readKey(path)
		if err != nil {
			return in, err
		}
		in.keys = append(in.keys, key)
	}
	in.certs, err = a.readCertificates(f.certs...)
	return in, err
}

// apduVerdict names the file in an error, and gives a failed check exit status 1.
func apduVerdict(path string, err error) error {
	if apdureport.IsFailedCheck(err) {
		return cli.Refusal(input.FileError(path, err))
	}
	return input.FileError(path, err)
}
