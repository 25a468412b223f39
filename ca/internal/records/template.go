package records

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// TemplateSpace holds the text of each custom template, for renewals long after
// its file is gone. A record names a custom template by the digest of its
// settings. It names a built-in one by its name alone, so that a retry is still
// recognised after an upgrade.
const TemplateSpace = "templates"

func digestOf(t *templates.Template) (digest [sha256.Size]byte) {
	if !t.IsBuiltin() {
		_, _ = hex.Decode(digest[:], []byte(t.Digest())) // always 64 hex digits
	}
	return digest
}

// SetTemplate notes in a record the template that its certificate was made from.
func SetTemplate(r *store.Certificate, t *templates.Template) {
	r.Profile = t.Profile()
	r.Template = t.Name()
	r.TemplateDigest = digestOf(t)
}

// IsFromTemplate reports whether a record's certificate was made from t.
func IsFromTemplate(r *store.Certificate, t *templates.Template) bool {
	return r.TemplateDigest == digestOf(t) && (!t.IsBuiltin() || r.Template == t.Name())
}

// SaveTemplate stores the text of a custom template, unless the store has it.
func SaveTemplate(tx *store.Tx, actor string, t *templates.Template) error {
	if t.IsBuiltin() {
		return nil
	}
	_, err := tx.Value(TemplateSpace, t.Digest())
	if errors.Is(err, store.ErrNotFound) {
		return tx.PutValue(actor, TemplateSpace, t.Digest(), []byte(t.Text()))
	}
	return err
}

// TemplateOf returns the template that a certificate was made from.
func TemplateOf(tx *store.Tx, r *store.Certificate) (*templates.Template, error) {
	if r.Template == "" {
		return nil, refusal.Suggest(refusal.New(refusal.BadRequest, "certificate %v was not made from a template", r.Serial), hint.NameTemplate)
	}
	if r.TemplateDigest == [sha256.Size]byte{} {
		return templates.Builtin(r.Template)
	}
	text, err := tx.Value(TemplateSpace, hex.EncodeToString(r.TemplateDigest[:]))
	if err != nil {
		return nil, fmt.Errorf("template %q of certificate %v: %w", r.Template, r.Serial, err)
	}
	return templates.Parse(r.Template, text)
}
