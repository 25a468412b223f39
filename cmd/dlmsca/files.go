package main

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// decodeFile reads a file argument, which may be "-", and names it in errors.
func decodeFile[T any](a *app, path string, limit int64, decode func([]byte) (T, error)) (value T, err error) {
	data, err := a.ReadFile(path, limit)
	if err != nil {
		return value, err
	}
	value, err = decode(data)
	if err != nil {
		err = input.FileError(path, err)
	}
	return value, err
}

// readCertificates returns every certificate in the files, in order.
func (a *app) readCertificates(paths ...string) (all []*cert.Certificate, err error) {
	for _, path := range paths {
		certificates, err := decodeFile(a, path, input.BundleLimit, cert.Decode)
		if err != nil {
			return nil, err
		}
		all = append(all, certificates...)
	}
	return all, nil
}

// readCertificate returns a file's only certificate. Where the file holds a
// chain, that is the one end entity in it.
func (a *app) readCertificate(path string) (*cert.Certificate, error) {
	certificates, err := a.readCertificates(path)
	if err != nil {
		return nil, err
	}
	if len(certificates) == 1 {
		return certificates[0], nil
	}
	var leaves []*cert.Certificate
	for _, c := range certificates {
		if !c.IsCA() {
			leaves = append(leaves, c)
		}
	}
	if len(leaves) != 1 {
		err := fmt.Errorf("it holds %d certificates where one is needed", len(certificates))
		return nil, input.FileError(path, hint.With(err, "save the one that you mean to a file of its own"))
	}
	return leaves[0], nil
}

func (a *app) readCSR(path string) (*csr.Request, error) {
	return decodeFile(a, path, input.Request.FileLimit(), csr.Decode)
}

// readKey opens a private key by its file or PKCS#11 URI, and asks for its
// passphrase or PIN if it has one.
func (a *app) readKey(path string) (*keys.PrivateKey, error) {
	if hsm.IsURI(path) {
		uri, err := hsm.ParseURI(path)
		if err == nil {
			uri, err = uri.Locate("")
		}
		if err != nil {
			return nil, err
		}
		signer, err := a.tokens.Open(uri, a.Passphrase)
		if err != nil {
			return nil, err
		}
		return keys.FromSigner(signer)
	}
	return decodeFile(a, path, input.PrivateKey.FileLimit(), func(data []byte) (*keys.PrivateKey, error) {
		key, err := keys.DecodePrivateKey(data, func() ([]byte, error) { return a.PassphraseOf(path, data) })
		if err != nil && isMeterKeyFile(data) {
			return nil, hint.With(errors.New("it holds a meter's symmetric keys, not a private key"),
				"the meter and apdu commands take this file with --keys; --key is for a private key")
		}
		return key, err
	})
}

func isMeterKeyFile(data []byte) bool {
	_, err := dlms.ParseKeyFile(data)
	return err == nil
}
