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
	group := cli.Group("ca", "List, add, import, adopt, trust and roll over CAs",
		a.caListCommand(), a.caStatusCommand(), a.caAddCommand(), a.caRequestCommand(), a.caImportCommand(),
		a.caRolloverCommand(), a.caAdoptCommand(), a.caTrustCommand(), a.caKeyCommand())
	group.Example = `  dlmsca ca status
  dlmsca ca add line2
  dlmsca ca rollover sub`
	return []*cobra.Command{group}
}

// keyFlags say where a CA's new key is stored, and whether it is encrypted.
type keyFlags struct {
	hsm          string // not parsed as a flag, because cobra would print an invalid URI with its PIN
	noPassphrase bool
}

func (k *keyFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&k.hsm, "hsm", "", "generate the key in the HSM token that this PKCS#11 `URI` names, or use the key that it names")
	cmd.Flags().BoolVar(&k.noPassphrase, "no-passphrase", false, "store the key unencrypted")
}

// options reads the new key's passphrase or PIN from file, or from the default
// sources if file is "". A prompt asks twice for a new passphrase, but only once
// for a PIN, which already exists.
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

// secretFrom returns a function that reads an existing key's passphrase or PIN
// from file, or from the default sources if file is "".
func (a *app) secretFrom(file string) func(key string) ([]byte, error) {
	if file == "" {
		return a.Passphrase
	}
	return func(key string) ([]byte, error) { return a.PassphraseFrom(file, key) }
}

// openPKIWith is like openPKI, but reads the passphrase of existing keys from
// passphraseFile. The default sources are then free for a new key's passphrase.
func (a *app) openPKIWith(ctx context.Context, passphraseFile string) (*ca.PKI, error) {
	if passphraseFile == "" {
		return a.openPKI(ctx)
	}
	return ca.Open(ctx, a.Dir, ca.Options{Passphrase: a.secretFrom(passphraseFile), Warn: a.printWarning})
}

// reportCA prints the result of a command on a CA, and writes the CA's CSR to
// out if there is one. A command that never creates a CSR passes nil for out.
func (a *app) reportCA(r *ca.Result, out *result) error {
	a.Warn(r.Warnings...)
	a.warnOfNewCAKey(r)
	report := struct {
		*ca.Result
		Request string `json:"request,omitempty"`
	}{Result: r}
	if r.Request != nil && out != nil {
		report.Request = string(r.Request.PEM())
		if !a.JSON || out.file != nil {
			if err := out.write(r.Request.PEM()); err != nil {
				return hint.With(err, "dlmsca ca request %s writes the CSR again", r.Name)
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
		a.Notef("CA %q has a CSR for %s, %v", r.Name, r.Subject, r.Suite)
		a.Notef("  key SHA-256          %s", r.KeyFingerprint)
		a.Notef("next: have its parent sign the CSR, then dlmsca ca import %s CERT CHAIN", r.Name)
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

// noteIssuedCA prints the fingerprints of a CA certificate that was just issued.
// "dlmsca ca import" prints the same ones on the other side.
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

// noteFingerprints prints the fingerprints that the two sides of a key ceremony
// compare. Top is the last certificate of the chain.
func (a *app) noteFingerprints(c, top *cert.Certificate) {
	if key, err := c.PublicKey(); err == nil {
		a.Notef("  key SHA-256          %v", key.Fingerprint())
	}
	a.Notef("  certificate SHA-256  %X", sha256.Sum256(c.Raw()))
	if !c.Subject().Equal(c.Issuer()) && top.Subject().Equal(top.Issuer()) {
		a.Notef("  root SHA-256         %X", sha256.Sum256(top.Raw()))
	}
}
