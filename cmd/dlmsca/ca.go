package main

import (
	"context"
	"crypto/sha256"
	"path/filepath"
	"sync"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
)

func (a *app) caCommands() []*cobra.Command {
	group := cli.Group("ca", "List, add, import, adopt and roll over CAs",
		a.caListCommand(), a.caStatusCommand(), a.caAddCommand(), a.caRequestCommand(), a.caImportCommand(),
		a.caRolloverCommand(), a.caAdoptCommand(), a.caKeyCommand())
	group.Example = `  dlmsca ca status
  dlmsca ca add line2
  dlmsca ca rollover sub`
	return []*cobra.Command{group}
}

// keyFlags say how a CA's new key is kept.
type keyFlags struct {
	hsm          string // a plain string, since a refused value is never echoed
	noPassphrase bool
}

func (k *keyFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&k.hsm, "hsm", "", "make the key in the HSM token that this PKCS#11 `URI` names, or use the key that it names")
	cmd.Flags().BoolVar(&k.noPassphrase, "no-passphrase", false, "store the key unencrypted")
}

// options takes the new key's passphrase or PIN from a file of its own, or
// without one from the usual sources. A PIN is not new, so it is asked for once.
func (k *keyFlags) options(a *app, what, file string) ca.KeyOptions {
	newPassphrase := sync.OnceValues(func() ([]byte, error) {
		if file != "" {
			return a.ReadSecret(file)
		}
		return a.NewPassphrase(what, false)
	})
	return ca.KeyOptions{HSM: k.hsm, NoPassphrase: k.noPassphrase, Passphrase: func(key string) ([]byte, error) {
		if hsm.IsURI(key) {
			return a.secretFrom(file)(key)
		}
		passphrase, err := newPassphrase()
		a.newCAPassphrases[filepath.Clean(key)] = passphrase
		return passphrase, err
	}}
}

// secretFrom answers for an existing key from a file of its own, or without one
// as for any other key.
func (a *app) secretFrom(file string) func(key string) ([]byte, error) {
	if file == "" {
		return a.Passphrase
	}
	return func(key string) ([]byte, error) { return a.PassphraseFrom(file, key) }
}

// openPKIWith is openPKI where the keys that exist have their passphrase in a
// file of their own, since the usual one is for a new key.
func (a *app) openPKIWith(ctx context.Context, passphraseFile string) (*ca.PKI, error) {
	if passphraseFile == "" {
		return a.openPKI(ctx)
	}
	return ca.Open(ctx, a.Dir, ca.Options{Passphrase: a.secretFrom(passphraseFile), Warn: a.printWarning})
}

// reportCA says what became of a CA, and hands out its request if there is one.
// Out may be nil for a command that never has a request to give.
func (a *app) reportCA(r *ca.Result, out *result) error {
	a.Warn(r.Warnings...)
	a.warnOfNewCAKey(r)
	report := struct {
		*ca.Result
		Request string `json:"request,omitempty"`
	}{Result: r}
	if r.Request != nil && out != nil {
		if report.Request = string(r.Request.PEM()); !a.JSON || out.file != nil {
			if err := out.write(r.Request.PEM()); err != nil {
				return hint.With(err, "dlmsca ca request %s gives the request again", r.Name)
			}
		}
	}
	if a.JSON {
		return a.PrintJSON(report)
	}
	for _, note := range r.Notes {
		a.Notef("%s", cli.Reword(note))
	}
	if r.Certificate == nil || report.Request != "" {
		a.Notef("CA %q asks to be certified as %s, %v", r.Name, r.Subject, r.Suite)
		a.Notef("  key SHA-256          %s", r.KeyFingerprint)
		a.Notef("next: have its parent sign the request, then dlmsca ca import %s CERT CHAIN", r.Name)
		return nil
	}
	a.Notef("%s: CA %q is %s: %s, %s", filepath.Join(a.Dir, "certs", r.Name+".pem"), r.Name, stateOf(r.Info), r.Subject, until(r.NotAfter))
	top := r.Certificate
	for _, above := range r.Above {
		top = above.Certificate
	}
	a.noteFingerprints(r.Certificate, top)
	return nil
}

// noteIssuedCA prints, for a CA's certificate, what its import will print.
func (a *app) noteIssuedCA(ctx context.Context, pki authority, issued *ca.Issued) error {
	if a.JSON || !issued.Certificate.IsCA() {
		return nil
	}
	chain, err := pki.Chain(ctx, issued.CA)
	if err == nil {
		a.noteFingerprints(issued.Certificate, chain[len(chain)-1])
	}
	return err
}

// noteFingerprints prints what the two sides of a ceremony read to each other.
func (a *app) noteFingerprints(c, top *cert.Certificate) {
	if key, err := c.PublicKey(); err == nil {
		a.Notef("  key SHA-256          %v", key.Fingerprint())
	}
	a.Notef("  certificate SHA-256  %X", sha256.Sum256(c.Raw()))
	if !c.Subject().Equal(c.Issuer()) && top.Subject().Equal(top.Issuer()) {
		a.Notef("  root SHA-256         %X", sha256.Sum256(top.Raw()))
	}
}
