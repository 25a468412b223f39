package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/export"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// stream returns a writer for a result that is too large to hold in memory.
// Call write afterwards, with any remaining data, to commit the file.
func (r *result) stream() io.Writer {
	if r.file == nil {
		return r.stdout
	}
	return r.file
}

// writeCertificates writes a format that holds no keys.
func (e *exportRun) writeCertificates() error {
	result, err := e.openResult(e.out)
	if err != nil {
		return err
	}
	defer result.abort()
	if result.terminal && e.format.IsBinary() {
		return errBinaryResult
	}
	each := func(visit func(*cert.Certificate) error) error { return e.chains.Each(e.eachSelected, visit) }
	if err := export.Write(result.stream(), e.format, each); err != nil {
		return err
	}
	return result.write(nil)
}

func errNoCertificateForKey(path string) error {
	return cli.Refusal(input.FileError(path, errors.New("none of the selected certificates is for this key")))
}

func (e *exportRun) writePKCS12() error {
	result, err := e.openKeyResult(e.out)
	if err != nil {
		return err
	}
	defer result.abort()
	key, err := e.readKey(e.keyFiles[0])
	if err != nil {
		return err
	}
	chain, err := e.chains.ForKey(e.eachSelected, key)
	if err != nil {
		return err
	}
	if chain == nil {
		return errNoCertificateForKey(e.keyFiles[0])
	}
	password, err := e.recipientPassphrase(e.out, e.newPassphrase, e.noPassphrase)
	if err != nil {
		return err
	}
	data, err := export.PKCS12(key, chain, password)
	if err != nil {
		return input.FileError(e.keyFiles[0], err)
	}
	return result.write(data)
}

// writeGurux skips the certificates that a Gurux folder cannot hold. That is an
// error if the arguments named them, or if no other certificate is left.
func (e *exportRun) writeGurux(named bool) error {
	var privateKeys []*keys.PrivateKey
	for _, path := range e.keyFiles {
		key, err := e.readKey(path)
		if err != nil {
			return err
		}
		privateKeys = append(privateKeys, key)
	}
	var folder export.Gurux
	var errSkipped error
	added := false
	err := e.eachSelected(func(r ca.Record) error {
		err := folder.Add(r.Certificate, privateKeys)
		if err == nil {
			added = true
		} else if errSkipped == nil || r.Title != nil { // a device's error says more than a CA's
			errSkipped = cli.Refusal(fmt.Errorf("%s: %w", describe(r), err))
		}
		return nil
	})
	if err != nil {
		return err
	}
	if errSkipped != nil && (named || !added) {
		return errSkipped
	}
	for i, key := range privateKeys {
		if !folder.Holds(key) {
			return errNoCertificateForKey(e.keyFiles[i])
		}
	}
	count, movedKeys, err := folder.Write(e.out)
	for _, path := range movedKeys {
		e.Warn("a different key had the same file name, and was moved to " + path)
	}
	if err != nil {
		return err
	}
	e.Notef("%s: certificates: %d, unencrypted keys: %d", e.out, count, len(privateKeys))
	return nil
}
