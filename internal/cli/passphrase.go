package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// promptTries is how often the passphrase of one key file is asked for.
const promptTries = 3

type secrets struct {
	file string // --passphrase-file

	mu    sync.Mutex
	files map[string][]byte // by path; each is read once, since it may be a pipe
}

// PassphraseFile returns the value of --passphrase-file.
func (s *Session) PassphraseFile() string { return s.secrets.file }

// PassphraseIsGiven reports whether the passphrase comes from a file or the
// environment, so that there is no prompt.
func (s *Session) PassphraseIsGiven() bool {
	return s.secrets.file != "" || os.Getenv("DLMSCA_PASSPHRASE") != ""
}

// Passphrase returns the passphrase of the key file at a path, or the PIN of a
// PKCS#11 URI: from --passphrase-file, DLMSCA_PASSPHRASE or a prompt.
func (s *Session) Passphrase(key string) ([]byte, error) {
	return s.PassphraseFrom(s.secrets.file, key)
}

// PassphraseFrom is [Session.Passphrase] with another file than --passphrase-file.
func (s *Session) PassphraseFrom(file, key string) ([]byte, error) {
	if strings.HasPrefix(key, "pkcs11:") {
		return s.pin(file, key)
	}
	var content []byte
	if info, err := os.Stat(key); err == nil && osfile.IsFile(info) {
		content, _ = input.ReadFile(key, nil, input.PrivateKey.FileLimit()) // the caller reports a read error when it opens the key
	}
	return s.keyPassphrase(file, key, content)
}

// PassphraseOf is [Session.Passphrase] for a key file that has been read.
func (s *Session) PassphraseOf(name string, content []byte) ([]byte, error) {
	return s.keyPassphrase(s.secrets.file, name, content)
}

// pin never guesses or asks again, because a token locks after a few wrong PINs.
func (s *Session) pin(file, uri string) ([]byte, error) {
	s.secrets.mu.Lock()
	defer s.secrets.mu.Unlock()
	given, err := s.givenSecret(file)
	if given != nil || err != nil {
		return given, err
	}
	pin, err := Prompt("PIN for " + uri + ": ")
	return pin, explainNoTerminal(err, "PIN")
}

func (s *Session) keyPassphrase(file, name string, content []byte) ([]byte, error) {
	s.secrets.mu.Lock()
	defer s.secrets.mu.Unlock()
	canCheck := s.OpensKey != nil && content != nil
	given, err := s.givenSecret(file)
	if canCheck && file != "" {
		for _, candidate := range openSSLPassphrases(s.secrets.files[file]) {
			if (given == nil || !bytes.Equal(candidate, given)) && s.OpensKey(content, candidate) {
				return candidate, nil
			}
		}
	}
	if given != nil || err != nil {
		return given, err
	}
	if canCheck && s.OpensKey(content, nil) { // as after openssl -passout pass:
		return []byte{}, nil
	}
	question := "Passphrase for " + name + ": "
	answer, err := Prompt(question)
	for try := 1; err == nil && canCheck && try < promptTries && !s.OpensKey(content, answer); try++ {
		answer, err = Prompt("Wrong passphrase. " + question)
	}
	return answer, explainNoTerminal(err, "passphrase")
}

// openSSLPassphrases returns what OpenSSL may have taken for the passphrase in a
// file: its first line, byte for byte. That includes a byte-order mark and,
// except on Windows, the CR of a CRLF.
func openSSLPassphrases(file []byte) [][]byte {
	if file == nil {
		return nil
	}
	line, _, _ := bytes.Cut(file, []byte("\n"))
	if onWindows, ok := bytes.CutSuffix(line, []byte("\r")); ok {
		return [][]byte{line, onWindows}
	}
	return [][]byte{line}
}

func explainNoTerminal(err error, kind string) error {
	if errors.Is(err, ErrNoTerminal) {
		return hint.With(fmt.Errorf("it needs a %s, and there is no terminal to ask on", kind), "use --passphrase-file or set DLMSCA_PASSPHRASE")
	}
	return err
}

// NewPassphrase returns the passphrase for a new key, which what describes in
// the prompt. It returns nil if none is set (--no-passphrase). A prompt asks twice.
func (s *Session) NewPassphrase(what string, none bool) ([]byte, error) {
	s.secrets.mu.Lock()
	defer s.secrets.mu.Unlock()
	if none {
		return nil, nil
	}
	given, err := s.givenSecret(s.secrets.file)
	if given != nil || err != nil {
		return given, err
	}
	secret, err := PromptTwice("New passphrase for " + what + ": ")
	if errors.Is(err, ErrNoTerminal) {
		return nil, hint.With(fmt.Errorf("a passphrase is needed for %s, and there is no terminal to ask on", what),
			"use --passphrase-file, set DLMSCA_PASSPHRASE, or give --no-passphrase")
	}
	return secret, err
}

// givenSecret returns the secret in a file, or else that of the environment, or
// nil. The caller holds the lock.
func (s *Session) givenSecret(file string) ([]byte, error) {
	if file == "" {
		if env := os.Getenv("DLMSCA_PASSPHRASE"); env != "" {
			return []byte(env), nil
		}
		return nil, nil
	}
	if s.secrets.files[file] == nil {
		data, err := s.ReadFile(file, secretLimit)
		if err != nil {
			return nil, err
		}
		if s.secrets.files == nil {
			s.secrets.files = map[string][]byte{}
		}
		s.secrets.files[file] = append([]byte{}, data...) // not nil, even if the file is empty
	}
	return parseSecret(file, s.secrets.files[file])
}
