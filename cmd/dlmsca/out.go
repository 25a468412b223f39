package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// A result is the destination of a command's output: standard output, or the file
// of --out, which is written atomically.
type result struct {
	stdout   io.Writer
	terminal bool // stdout is a terminal
	path     string
	file     *durable.File
}

// openResult opens the destination before the work is done, so that
// a wrong --out changes nothing. Defer abort, and finish with write.
func (a *app) openResult(path string) (*result, error) {
	if toStdout(path) {
		return &result{stdout: a.Stdout, terminal: a.StdoutIsTerminal()}, nil
	}
	if err := a.checkOverwrite(path); err != nil {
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

var errBinaryResult = hint.With(errors.New("the result is binary, and would garble the terminal"), "give --out FILE, or redirect it")

func (r *result) write(data []byte) error {
	if r.terminal && !utf8.Valid(data) {
		return errBinaryResult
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

// checkOverwrite refuses an output path that holds something which cannot be
// created again. It checks for the passphrase files and a meter's key file, and
// package ca checks for the PKI's files.
func (a *app) checkOverwrite(path string) error {
	switch {
	case sameFile(path, a.PassphraseFile()):
		return errProtected(path, "the passphrase")
	case sameFile(path, a.vaultPassphraseFile):
		return errProtected(path, "the vault's passphrase")
	case holdsMeterKeys(path):
		return errProtected(path, "a meter's keys")
	case holdsCounters(path):
		return errProtected(path, "a record of counters")
	}
	return ca.CheckOverwrite(a.Dir, path)
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func errProtected(path, what string) error {
	return hint.With(fmt.Errorf("%s holds %s, which is never overwritten", path, what), "choose another name, or move that file away")
}

// holdsCounters reports whether a file is a replay state, or a record of originator counters.
func holdsCounters(path string) bool {
	if info, err := os.Stat(path); err != nil || !osfile.IsFile(info) {
		return false
	}
	file, err := input.Open(path, nil)
	if err != nil {
		return false
	}
	defer file.Close()
	return bytes.HasPrefix(file.Head, []byte("dlmsca replay state ")) || bytes.HasPrefix(file.Head, []byte("dlmsca originator counters "))
}

func holdsMeterKeys(path string) bool {
	// A pipe or a device must not be read.
	if info, err := os.Stat(path); err != nil || !osfile.IsFile(info) {
		return false
	}
	data, err := input.ReadFile(path, nil, 256<<10)
	return err == nil && isMeterKeyFile(data)
}
