package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/export"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// stream is for a result of any size. Its write then finishes it.
func (r *result) stream() io.Writer {
	if r.file == nil {
		return r.stdout
	}
	return r.file
}

// eachWithChain visits the chosen certificates, and then the CAs above them.
func (e *exportRun) eachWithChain(visit func(*cert.Certificate) error) error {
	var chain []*cert.Certificate
	written := map[string]bool{} // of CAs
	err := e.each(func(r ca.Record) error {
		if e.chain {
			chain = e.above(chain, r.CA)
		}
		if r.Title == nil {
			written[string(r.Certificate.Signature())] = true
		}
		return visit(r.Certificate)
	})
	for _, c := range chain {
		if err == nil && !written[string(c.Signature())] {
			err = visit(c)
		}
	}
	return err
}

func (e *exportRun) writePublic() error {
	result, err := e.openResult(e.out)
	if err != nil {
		return err
	}
	defer result.abort()
	text := bufio.NewWriter(result.stream())
	var binary [][]byte
	err = e.eachWithChain(func(c *cert.Certificate) (err error) {
		switch {
		case e.format == "pem":
			_, err = text.Write(c.PEM())
		case e.format == "hex":
			_, err = fmt.Fprintf(text, "%X\n", c.Raw())
		case e.format == "der" && binary != nil:
			err = hint.With(errors.New("DER holds one certificate, but several are chosen"), "name one by its serial or with --profile, or use --format p7b")
		default:
			binary = append(binary, c.Raw())
		}
		return err
	})
	if err := cmp.Or(err, text.Flush()); err != nil {
		return err
	}
	if e.format == "p7b" {
		return result.write(der.CertsOnly(binary...))
	}
	return result.write(slices.Concat(binary...))
}

func certifies(c *cert.Certificate, key *keys.PrivateKey) bool {
	public, err := c.PublicKey()
	return err == nil && public.Equal(key.Public())
}

func errKeyOfNone(path string) error {
	return cli.No(input.FileError(path, errors.New("none of the chosen certificates is for this key")))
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
	var chain []*cert.Certificate
	err = e.each(func(r ca.Record) error {
		if certifies(r.Certificate, key) { // the newest comes last
			chain = append([]*cert.Certificate{r.Certificate}, e.above(nil, r.CA)...)
		}
		return nil
	})
	if err != nil {
		return err
	} else if chain == nil {
		return errKeyOfNone(e.keyFiles[0])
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

// writeGurux passes over what Gurux has no place for, unless that was named.
func (e *exportRun) writeGurux(named bool) error {
	held := make([]*keys.PrivateKey, len(e.keyFiles))
	for i, path := range e.keyFiles {
		var err error
		if held[i], err = e.readKey(path); err != nil {
			return err
		}
	}
	var folder export.Gurux
	var unfit error
	fit := false
	err := e.each(func(r ca.Record) error {
		var key *keys.PrivateKey
		if i := slices.IndexFunc(held, func(key *keys.PrivateKey) bool { return certifies(r.Certificate, key) }); i >= 0 {
			key = held[i]
		}
		if err := folder.Add(r.Certificate, key); err == nil {
			fit = true
		} else if unfit == nil || r.Title != nil {
			unfit = cli.No(fmt.Errorf("%s: %w", describe(r), err))
		}
		return nil
	})
	if err != nil || named && unfit != nil || !fit {
		return cmp.Or(err, unfit)
	}
	if i := slices.IndexFunc(held, func(key *keys.PrivateKey) bool { return !folder.Holds(key) }); i >= 0 {
		return errKeyOfNone(e.keyFiles[i])
	}
	count, asides, err := folder.Write(e.out)
	for _, aside := range asides {
		e.Warn("another key was in the way, and is now " + aside)
	}
	if err == nil {
		e.Notef("%s: certificates: %d, unencrypted keys: %d", e.out, count, len(held))
	}
	return err
}
