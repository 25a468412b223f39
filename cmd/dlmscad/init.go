package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/publish"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hsm"
)

func (a app) initCommand() *cobra.Command {
	opts := config.InitOptions{Unlock: a.Passphrase}
	var plain bool
	cmd := &cobra.Command{
		Use:   "init --host NAME",
		Short: "Set up the server of an existing PKI",
		Long: `Write server/config.yaml in the PKI's folder. Unless you supply an HTTPS
certificate, also create a small CA for HTTPS only. Clients then need its
certificate, server/ca.pem.

That CA's key is encrypted with the passphrase of the Sub-CA's key file, if it
has one. An HSM's PIN is never used, because it could be guessed from the file.`,
		Example: `  dlmscad init --host ca.example.com --host 192.0.2.10
  dlmscad init --host ca.example.com --tls-certificate fullchain.pem --tls-key key.pem`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if opts.Passphrase, err = a.subCAPassphrase(cmd.Context(), plain || opts.Key != ""); err != nil {
				return err
			}
			if err := config.Init(a.Dir, opts); err != nil {
				return err
			}
			return a.reportInit(opts.Key == "" && opts.Passphrase == nil && !plain)
		},
	}
	cli.ListFlag(cmd, &opts.Hosts, "host", "NAME", "a DNS name or IP address by which clients reach the server; may be repeated", config.ParseHost)
	cmd.Flags().StringVar(&opts.Certificate, "tls-certificate", "", "use the certificate and chain in `FILE` for HTTPS")
	cmd.Flags().StringVar(&opts.Key, "tls-key", "", "the `FILE` with that certificate's key")
	cmd.Flags().BoolVar(&plain, "no-passphrase", false, "store the key for HTTPS unencrypted, even if the Sub-CA's key is encrypted")
	cmd.MarkFlagsRequiredTogether("tls-certificate", "tls-key")
	cli.Require(cmd, "host")
	a.JSONFlag(cmd)
	return cmd
}

type initReport struct {
	Config      string `json:"config"`
	ServerCA    string `json:"server_ca,omitempty"`
	Fingerprint string `json:"fingerprint,omitempty"` // in lower case, as step takes it
}

func (a app) reportInit(noteUnencrypted bool) error {
	r := initReport{Config: config.Path(a.Dir)}
	if anchors, err := config.ReadCertificates(config.AnchorPath(a.Dir)); err == nil {
		r.ServerCA = config.AnchorPath(a.Dir)
		r.Fingerprint = fmt.Sprintf("%x", sha256.Sum256(anchors[0].Raw))
	}
	if noteUnencrypted {
		a.Notef("note: the key for HTTPS is not encrypted, since no Sub-CA has a key file with a passphrase")
	}
	if a.JSON {
		return a.PrintJSON(r)
	}
	a.Notef("%s: the settings", r.Config)
	if r.ServerCA != "" {
		a.Notef("%s: for the clients; its fingerprint is %s", r.ServerCA, r.Fingerprint)
	}
	a.Notef("next: dlmscad access add --help, and dlmscad serve")
	return nil
}

// subCAPassphrase returns the passphrase of the Sub-CAs' keys, or nil if they are
// unencrypted or in an HSM. The HTTPS key gets the same passphrase, so the server
// needs only one. Opening the keys proves that it was not mistyped.
func (a app) subCAPassphrase(ctx context.Context, skipKeys bool) (passphrase []byte, err error) {
	pki, err := a.openPKI(ctx, func(key string) ([]byte, error) {
		secret, err := a.Passphrase(key)
		if !hsm.IsURI(key) { // anyone with a file that is encrypted with the PIN could try every PIN
			passphrase = secret
		}
		return secret, err
	})
	if err != nil {
		return nil, err
	}
	defer pki.Close()
	if !skipKeys {
		err = publish.New(pki, ca.CRLOptions{}, time.Now, slog.New(slog.DiscardHandler)).OpenKeys(ctx)
	}
	return passphrase, err
}
