package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// A CA's passphrase below these limits gets a warning. Anyone with a copy of
// the key file can try passphrases offline, for the whole life of the CA.
const (
	minPassphraseLength   = 12
	minDistinctCharacters = 5
)

// commonWords removes the words that add no strength to a passphrase.
var commonWords = strings.NewReplacer("passphrase", "", "password", "", "changeme", "", "qwertyuiop", "", "qwerty", "", "123456789", "", "123456", "")

func isWeak(passphrase []byte) bool {
	rest := commonWords.Replace(strings.ToLower(string(passphrase)))
	distinct := map[rune]bool{}
	for _, r := range rest {
		distinct[r] = true
	}
	return utf8.RuneCountInString(rest) < minPassphraseLength || len(distinct) < minDistinctCharacters
}

// warnIfWeak warns if the new passphrase of a CA's key file is easy to guess.
func (a *app) warnIfWeak(path string, passphrase []byte) {
	if len(passphrase) > 0 && isWeak(passphrase) {
		a.Warn(fmt.Sprintf("the passphrase of %s is easy to guess: choose %d or more varied characters with dlmsca passphrase %s", path, minPassphraseLength, path))
	}
}

// opensKeyFile reports whether a file holds a key that is encrypted under a passphrase.
func opensKeyFile(path string, passphrase []byte) bool {
	info, err := os.Stat(path)
	if err != nil || !osfile.IsFile(info) {
		return false
	}
	content, err := input.ReadFile(path, nil, input.PrivateKey.FileLimit())
	return err == nil && keys.PassphraseOpens(content, passphrase)
}

// isCAKeyFile reports whether a path is keys/NAME.pem in the folder of a PKI.
func isCAKeyFile(path string) bool {
	path, err := filepath.Abs(path)
	if err != nil || filepath.Base(filepath.Dir(path)) != "keys" {
		return false
	}
	for _, name := range []string{store.FileName, store.URLFileName} {
		if _, err := os.Stat(filepath.Join(filepath.Dir(path), "..", name)); err == nil {
			return true
		}
	}
	return false
}

// warnOfSharedPassphrase warns if the passphrase of a new Sub-CA, which scripts
// and servers must know, also opens its root's key.
func (a *app) warnOfSharedPassphrase(rootKey string, passphrase []byte) {
	if passphrase != nil && opensKeyFile(rootKey, passphrase) {
		a.Warn("the root and the Sub-CA have the same passphrase: give the root its own with dlmsca passphrase " + rootKey)
	}
}

// warnOfNewCAKey checks the passphrase that this run gave to a CA's key.
func (a *app) warnOfNewCAKey(r *ca.Result) {
	passphrase := a.newCAPassphrases[filepath.Clean(r.Key)]
	a.warnIfWeak(r.Key, passphrase)
	for _, above := range r.Above {
		if above.Root {
			a.warnOfSharedPassphrase(above.Key, passphrase)
		}
	}
}

func (a *app) caKeyPath(name string) string { return filepath.Join(a.Dir, "keys", name+".pem") }

// matchingCASecret describes the CA passphrase or PIN that equals passphrase,
// or returns "". It checks only the PKI of --dir.
func (a *app) matchingCASecret(passphrase []byte) string {
	entries, _ := os.ReadDir(filepath.Join(a.Dir, "keys")) // there may be no PKI
	for _, entry := range entries {
		name, isKey := strings.CutSuffix(entry.Name(), ".pem")
		if isKey && opensKeyFile(a.caKeyPath(name), passphrase) {
			return fmt.Sprintf("the passphrase of CA %q", name)
		}
	}
	// A PIN cannot be tried out, because a token locks after a few wrong ones.
	_, err := os.Stat(filepath.Join(a.Dir, hsm.ModulesFile))
	if err == nil && string(passphrase) == os.Getenv("DLMSCA_PASSPHRASE") {
		return "DLMSCA_PASSPHRASE, which may be the PIN of this PKI's HSM"
	}
	return ""
}

// recipientPassphrase returns the passphrase for a file that is meant for
// someone else: from newFile, or else as for any new key. If that is a CA's,
// it warns, and at a terminal offers to prompt for another.
func (a *app) recipientPassphrase(path, newFile string, none bool) (passphrase []byte, err error) {
	if toStdout(path) {
		path = "the new key"
	}
	if newFile != "" {
		passphrase, err = a.ReadSecret(newFile)
	} else {
		passphrase, err = a.NewPassphrase(path, none)
	}
	if err != nil || passphrase == nil {
		return nil, err
	}
	for a.warnIfCASecret(path, passphrase) && a.WillConfirm() {
		err := a.Confirm("Use it for this file anyway? If not, you can type another.")
		if !errors.Is(err, cli.ErrDeclined) {
			return passphrase, err
		}
		passphrase, err = cli.PromptTwice("New passphrase for " + path + ": ")
		if err != nil {
			return nil, err
		}
	}
	return passphrase, nil
}

// warnIfCASecret warns if passphrase is a CA's, and reports whether it is.
func (a *app) warnIfCASecret(path string, passphrase []byte) bool {
	secret := a.matchingCASecret(passphrase)
	if secret != "" {
		a.Warn(fmt.Sprintf("anyone who opens %s needs %s: give the file a passphrase of its own with --new-passphrase-file", path, secret))
	}
	return secret != ""
}
