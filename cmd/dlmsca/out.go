package main

import (
	"archive/zip"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/store"
)

// A result is where a command's product goes: standard output, or the file of
// --out, which appears whole or not at all.
type result struct {
	stdout   io.Writer
	terminal bool // stdout is one
	path     string
	file     *durable.File
}

// openResult readies the place for a result before the work is done, so that
// a wrong --out changes nothing. Defer abort, and finish with write.
func (a *app) openResult(path string) (*result, error) {
	if toStdout(path) {
		return &result{stdout: a.Stdout, terminal: a.StdoutIsTerminal()}, nil
	}
	if err := cmp.Or(a.checkNotInUse(path), checkOverwrite(path)); err != nil {
		return nil, err
	}
	file, err := durable.Create(path, 0o644)
	if err != nil {
		return nil, err
	}
	return &result{path: path, file: file}, nil
}

// writeResult puts data in the file of --out, or on standard output.
func (a *app) writeResult(path string, data []byte) error {
	r, err := a.openResult(path)
	if err != nil {
		return err
	}
	defer r.abort()
	return r.write(data)
}

func toStdout(path string) bool { return path == "" || path == "-" }

func (r *result) write(data []byte) error {
	if r.terminal && !utf8.Valid(data) {
		return hint.With(errors.New("the result is binary, and would garble the terminal"), "give --out FILE, or redirect it")
	}
	if r.file == nil {
		_, err := r.stdout.Write(data)
		return err
	}
	if _, err := r.file.Write(data); err != nil {
		return err
	}
	return r.file.Commit()
}

func (r *result) abort() {
	if r.file != nil {
		r.file.Abort()
	}
}

// checkNotInUse refuses an output path that is precious for its place: the
// passphrase's file, the address of the store, and a CA's newest CRL, by which
// the engine notices a store that has been turned back.
func (a *app) checkNotInUse(path string) error {
	switch {
	case sameFile(path, a.PassphraseFile()):
		return errPrecious(path, "the passphrase")
	case sameFile(path, filepath.Join(a.Dir, store.URLFileName)):
		return errPrecious(path, "the address of the store")
	case sameFile(path, filepath.Join(a.Dir, hsm.ModulesFile)):
		return errPrecious(path, "the paths of the HSM's libraries")
	case sameFile(filepath.Dir(path), filepath.Join(a.Dir, "crls")):
		return hint.With(fmt.Errorf("%s is in the folder where the PKI itself keeps each CA's newest CRL", path), "choose another folder")
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func errPrecious(path, what string) error {
	return hint.With(fmt.Errorf("%s holds %s, which is never overwritten", path, what), "choose another name, or move that file away")
}

// checkOverwrite refuses an output path that holds what cannot be made again:
// keys, a store or a CA's certificate.
func checkOverwrite(path string) error {
	if what := precious(path); what != "" {
		return errPrecious(path, what)
	}
	return nil
}

func precious(path string) string {
	if info, err := os.Stat(path); err != nil || !osfile.IsFile(info) {
		return ""
	}
	file, err := osfile.Open(path, os.O_RDONLY)
	if err != nil {
		return "something unreadable"
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 256<<10))
	const boltMagic, boltMagicAt = 0xED0CDAED, 16
	if len(head) >= boltMagicAt+4 && binary.NativeEndian.Uint32(head[boltMagicAt:]) == boltMagic {
		return "a store"
	}
	if isBackup(path) {
		return "a backup"
	}
	if _, err := input.All(head, input.PrivateKey); err == nil || errors.Is(err, input.ErrPKCS12) || bytes.Contains(head, []byte("PRIVATE KEY-----")) {
		return "a private key"
	}
	if _, err := dlms.ParseKeyFile(head); err == nil {
		return "a meter's keys"
	}
	if certificates, err := cert.Decode(head); err == nil && certificates[0].IsCA() {
		return "a CA's certificate"
	}
	return ""
}

func isBackup(path string) bool {
	archive, err := zip.OpenReader(path)
	if err != nil {
		return false
	}
	defer archive.Close()
	return slices.ContainsFunc(archive.File, func(f *zip.File) bool { return f.Name == store.FileName })
}
