package ca

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A record names a built-in template by its name alone, so that a retry is
// still one after an upgrade, and any other by the digest of its settings. The
// store keeps the text of those, for renewals long after the file is gone.
const templateSpace = "templates"

// Template returns a built-in template or reads a file, like [templates.Load].
// An online CA has the same method, and answers it with its own templates.
func (p *PKI) Template(_ context.Context, nameOrPath string) (*templates.Template, error) {
	return templates.Load(nameOrPath)
}

func digestOf(t *templates.Template) (digest [sha256.Size]byte) {
	if !t.IsBuiltin() {
		_, _ = hex.Decode(digest[:], []byte(t.Digest())) // always 64 hex digits
	}
	return digest
}

func setTemplate(r *store.Certificate, t *templates.Template) {
	r.Profile, r.Template, r.TemplateDigest = t.Profile(), t.Name(), digestOf(t)
}

func madeFrom(r *store.Certificate, t *templates.Template) bool {
	return r.TemplateDigest == digestOf(t) && (!t.IsBuiltin() || r.Template == t.Name())
}

func keepTemplate(tx *store.Tx, actor string, t *templates.Template) error {
	if t.IsBuiltin() {
		return nil
	}
	_, err := tx.Value(templateSpace, t.Digest())
	if errors.Is(err, store.ErrNotFound) {
		return tx.PutValue(actor, templateSpace, t.Digest(), []byte(t.Text()))
	}
	return err
}

// templateOf returns the template that a certificate was made from.
func templateOf(tx *store.Tx, r *store.Certificate) (*templates.Template, error) {
	if r.Template == "" {
		return nil, refuse(BadRequest, "certificate %v was not made from a template", r.Serial).fix("name one with --template")
	}
	if r.TemplateDigest == [sha256.Size]byte{} {
		return templates.Builtin(r.Template)
	}
	text, err := tx.Value(templateSpace, hex.EncodeToString(r.TemplateDigest[:]))
	if err != nil {
		return nil, fmt.Errorf("template %q of certificate %v: %w", r.Template, r.Serial, err)
	}
	return templates.Parse(r.Template, text)
}
