package main

import (
	"cmp"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/remote"
)

// serverFlags name an online CA, which then takes the place of the folder.
type serverFlags struct{ url, anchor, tokenFile string }

// A command that is in neither list needs the folder, and refuses a server.
var (
	remoteCommands = []string{"issue", "batch", "revoke", "release", "list", "show", "export", "ca status", "meter personalise", "shipment export"}
	// These use no PKI, so they ignore DLMSCA_SERVER.
	commandsWithoutPKI = []string{"", "help", "completion", cobra.ShellCompRequestCmd, "demo", "keygen", "csr", "passphrase", "template", "inspect", "lint", "verify", "meter", "apdu", "vault", "shipment inspect"}
)

// serverRetryTime is long enough for a restart of the server's database.
const serverRetryTime = 10 * time.Second

func (a *app) addServerFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&a.server.url, "server", "", "use the online CA at this `URL`, not a folder; also set by DLMSCA_SERVER")
	flags.StringVar(&a.server.anchor, "server-ca", "", "trust the server's ca.pem in `FILE`, not the system's CAs; also set by DLMSCA_SERVER_CA")
	flags.StringVar(&a.server.tokenFile, "token-file", "", "read the server's token from `FILE`, not from DLMSCA_TOKEN")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return a.server.chooseServerOrFolder(cmd) }
}

// chooseServerOrFolder decides between server and folder. A flag
// overrides the environment.
func (f *serverFlags) chooseServerOrFolder(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	path := strings.Fields(cmd.CommandPath())[1:]
	name := strings.Join(path, " ")
	group, _, _ := strings.Cut(name, " ")
	if !given("server") && !given("dir") {
		f.url = os.Getenv("DLMSCA_SERVER")
	}
	switch {
	case f.url == "" && given("server"):
		return cli.Usagef("--server is empty")
	case f.url == "" && (given("token-file") || given("server-ca")):
		return cli.Usagef("--token-file and --server-ca need --server")
	case f.url == "" || slices.Contains(remoteCommands, name):
		return nil
	case !given("server") && (slices.Contains(commandsWithoutPKI, group) || slices.Contains(commandsWithoutPKI, name)):
		f.url = ""
		return nil
	case !given("server"):
		return hint.With(errors.New(cmd.CommandPath()+" works on a PKI's folder, but DLMSCA_SERVER names a server"), "name the folder with --dir")
	}
	return hint.With(errors.New(cmd.CommandPath()+" does not work through a server"), "--server is for %s", strings.Join(remoteCommands, ", "))
}

func (a *app) openServer() (authority, error) {
	opts := remote.Options{Token: os.Getenv("DLMSCA_TOKEN"), Patience: serverRetryTime}
	if a.server.tokenFile != "" {
		token, err := a.ReadSecret(a.server.tokenFile)
		if err != nil {
			return nil, err
		}
		opts.Token = string(token)
	}
	if opts.Token == "" {
		return nil, hint.With(errors.New("the server needs a token"), "use --token-file or set DLMSCA_TOKEN; its administrator creates one with dlmscad access add")
	}
	if path := cmp.Or(a.server.anchor, os.Getenv("DLMSCA_SERVER_CA")); path != "" {
		anchors, err := a.readCertificates(path)
		if err != nil {
			return nil, err
		}
		opts.Roots = x509.NewCertPool()
		for _, anchor := range anchors {
			parsed, err := x509.ParseCertificate(anchor.Raw())
			if err != nil {
				return nil, input.FileError(path, err)
			}
			opts.Roots.AddCert(parsed)
		}
	}
	return remote.New(a.server.url, opts)
}
