// Package inspect explains certificates, CSRs, keys and CRLs in DLMS terms, as
// "dlmsca inspect" prints them.
package inspect

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// DefaultCRLEntries is how many entries of a CRL are described by default.
const DefaultCRLEntries = 100

// A Description explains one object. It can also be marshalled as JSON.
type Description interface {
	// Print adds the description to a table, one field on each row.
	Print(cli.Table)
}

// Options control [File].
type Options struct {
	// AllCRLEntries lifts the limit of [DefaultCRLEntries].
	AllCRLEntries bool
	// Passphrase is called for an encrypted private key.
	Passphrase func(path string, key []byte) ([]byte, error)
}

// File describes every object in a file's data that it can read. It also returns
// the error of the first one that it cannot read.
func File(path string, data []byte, o Options) (descriptions []Description, firstErr error) {
	objects, err := input.Decode(data)
	if err != nil {
		return nil, err
	}
	for i, object := range objects {
		head := header{File: path, Bytes: len(object.DER)}
		description, err := describeObject(head, object, data, o)
		switch {
		case err == nil:
			descriptions = append(descriptions, description)
		case firstErr == nil && len(objects) > 1:
			firstErr = fmt.Errorf("object %d of %d: %w", i+1, len(objects), err)
		case firstErr == nil:
			firstErr = err
		}
	}
	return descriptions, firstErr
}

func describeObject(head header, object input.Object, file []byte, o Options) (Description, error) {
	switch object.Kind {
	case input.Certificate:
		c, err := cert.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return describeCertificate(head, c), nil
	case input.Request:
		r, err := csr.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return describeCSR(head, r), nil
	case input.CRL:
		l, err := crl.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return describeCRL(head, l, o.AllCRLEntries), nil
	case input.PublicKey:
		key, err := keys.ParsePublicKey(object.DER)
		if err != nil {
			return nil, err
		}
		return describeKey(head, key, nil), nil
	}
	if len(object.Headers) == 0 { // OpenSSL's legacy encryption needs the PEM headers too
		file = object.DER
	}
	encrypted := false
	key, err := keys.DecodePrivateKey(file, func() ([]byte, error) {
		encrypted = true
		return o.Passphrase(head.File, file)
	})
	if err != nil {
		return nil, err
	}
	return describeKey(head, key.Public(), &encrypted), nil
}
