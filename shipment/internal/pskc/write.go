package pskc

import (
	"bufio"
	"io"
	"iter"
	"time"

	"github.com/beevik/etree"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// WriteOptions describe a container, apart from its key packages.
type WriteOptions struct {
	// Recipient is the certificate to which the secrets are encrypted. If it is nil, Passphrase protects them.
	Recipient  *cert.Certificate
	Passphrase []byte

	Signer *keys.PrivateKey
	// SignerCertificates are the signer's and those above it, as DER.
	SignerCertificates [][]byte

	Description Description
}

// A writer holds the state of one call of [Write].
type writer struct {
	*encrypter
	out    *bufio.Writer
	root   *etree.Element
	digest *digester
}

// Write writes a signed container with one key package on each line. Each
// package's Secret.Value is the plaintext, which it encrypts.
func Write(w io.Writer, packages iter.Seq2[*Package, error], o WriteOptions) error {
	out := &writer{out: bufio.NewWriterSize(w, 64<<10), root: newRoot()}
	head := out.newPart()
	fileKey, err := addFileKey(add(head, "EncryptionKey"), o.Recipient, o.Passphrase)
	if err != nil {
		return err
	}
	defer clear(fileKey)
	out.encrypter, err = newEncrypter(fileKey)
	if err != nil {
		return err
	}
	head.CreateText("\n")
	out.addEncrypted(add(addMethod(head, "MACMethod", hmacSHA256), "MACKey"), out.macKey)

	out.digest, err = newDigester(out.root, o.Signer.Suite())
	if err != nil {
		return err
	}
	out.writeStartTag()
	out.writePart(head)
	err = out.writePackages(packages)

	// The schema puts the Extensions after the Signature, which covers them.
	tail := out.newTail(o.Description)
	out.digest.add(tail.Copy())
	sums, digestErr := out.digest.finish()
	if err != nil {
		return err
	}
	if digestErr != nil {
		return digestErr
	}
	return out.finish(tail, sums[o.Signer.Suite()], o)
}

func newRoot() *etree.Element {
	root := etree.NewElement("KeyContainer")
	root.CreateAttr("Version", "1.0")
	root.CreateAttr("xmlns", nsPSKC)
	root.CreateAttr("xmlns:ds", nsDSig)
	root.CreateAttr("xmlns:xenc", nsEnc)
	root.CreateAttr("xmlns:xenc11", nsEnc11)
	return root
}

// The methods that write ignore errors, because a bufio.Writer keeps its first.

func (w *writer) writeStartTag() {
	_, _ = w.out.WriteString(`<?xml version="1.0" encoding="UTF-8"?>` + "\n<" + w.root.Tag)
	for _, a := range w.root.Attr {
		_ = w.out.WriteByte(' ')
		a.WriteTo(w.out, &etree.WriteSettings{})
	}
	_ = w.out.WriteByte('>')
}

// newPart returns a copy of the root, with a line break in it.
func (w *writer) newPart() *etree.Element {
	part := w.root.Copy()
	part.CreateText("\n")
	return part
}

func (w *writer) writeChildren(part *etree.Element) {
	for _, child := range part.Child {
		child.WriteTo(w.out, &etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true})
	}
}

func (w *writer) writePart(part *etree.Element) {
	w.writeChildren(part)
	w.digest.add(part)
}

func formatTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

func (w *writer) writePackages(packages iter.Seq2[*Package, error]) error {
	for p, err := range packages {
		if err != nil {
			return err
		}
		part := w.newPart()
		e := add(part, "KeyPackage")
		add(e, "DeviceInfo", "SerialNo").SetText(p.Serial)
		key := add(e, "Key")
		key.CreateAttr("Id", p.KeyID)
		key.CreateAttr("Algorithm", p.Algorithm)
		w.addSecret(add(key, "Data", "Secret"), p.Secret.Value)
		if !p.Start.IsZero() {
			add(key, "Policy", "StartDate").SetText(formatTime(p.Start))
		}
		if len(p.Certificates) > 0 {
			addCertificates(add(e, "Extensions"), p.Certificates...)
		}
		w.writePart(part)
		if _, err := w.out.Write(nil); err != nil {
			return err
		}
	}
	return nil
}

// newTail returns what follows the last key package, without the signature.
func (w *writer) newTail(d Description) *etree.Element {
	tail := w.newPart()
	tail.CreateText("\n") // The signature comes between these two line breaks.
	extensions := add(tail, "Extensions")
	shipment := add(extensions, "Shipment")
	shipment.CreateAttr("xmlns", Namespace)
	shipment.CreateAttr("Version", d.Version)
	shipment.CreateAttr("Lot", d.Lot)
	shipment.CreateAttr("Created", formatTime(d.Created))
	if len(d.Certificates) > 0 {
		addCertificates(extensions, d.Certificates...)
	}
	tail.CreateText("\n")
	return tail
}

func (w *writer) finish(tail *etree.Element, digest []byte, o WriteOptions) error {
	signed := w.newPart()
	if err := addSignature(signed, o.Signer, digest, o.SignerCertificates); err != nil {
		return err
	}
	w.writeChildren(signed)
	tail.RemoveChildAt(0) // that line break has just been written
	w.writeChildren(tail)
	_, _ = w.out.WriteString("</" + w.root.Tag + ">\n")
	return w.out.Flush()
}
