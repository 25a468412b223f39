// Package templates holds what an operator chooses about a certificate within
// its profile: validity, name attributes, policies and the like.
//
// Start with [Load], which takes a built-in name or a YAML file, and make a
// certificate's to-be-signed bytes with [Template.Build]. A template that
// would break its profile does not load.
package templates

import (
	"crypto/sha256"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxSize = 64 << 10

//go:embed builtin/*.yaml
var builtinFiles embed.FS

// ErrUnknown means that a name is neither a built-in template nor a file.
var ErrUnknown = errors.New("no such template")

// A Template is a checked set of choices. It never changes, and is safe for
// concurrent use.
type Template struct {
	name, text, description string
	builtin                 bool
	digest                  string
	settings                settings
	spec                    *profiles.Spec // or nil
}

// Names returns the names of the built-in templates.
func Names() []string {
	return []string{
		"root", "sub-ca",
		"meter-datasign", "meter-keyagree", "meter-tls",
		"client-datasign", "client-keyagree", "client-tls",
		"smki-root", "smki-ca", "smki-device-datasign", "smki-device-keyagree", "smki-org-datasign", "smki-org-keyagree",
	}
}

// Builtin returns a built-in template. Unlike [Load] it never opens a file, so
// the name may come from an untrusted client.
func Builtin(name string) (*Template, error) {
	if !slices.Contains(Names(), name) {
		return nil, unknownError(name)
	}
	text, err := builtinFiles.ReadFile("builtin/" + name + ".yaml")
	if err != nil {
		return nil, err
	}
	t, err := Parse(name, text)
	if err != nil {
		return nil, err
	}
	t.builtin = true
	return t, nil
}

func unknownError(name string) error {
	err := fmt.Errorf("%w: %.80q", ErrUnknown, name)
	if p, errProfile := profiles.Parse(name); errProfile == nil && !p.IsCA() && !p.IsSMKI() && p != profiles.OCSPResponder {
		return hint.With(err, "that is a profile: use meter-%v or client-%[1]v", p)
	}
	return hint.Suggest(err, hint.TemplateUseBuiltin)
}

// Load returns the built-in template of that name, or else reads a YAML file
// of at most 64 KiB. A file's template is named after it, without the extension.
// If it names a spec, that file is read too, relative to the template's folder.
func Load(nameOrPath string) (*Template, error) {
	if slices.Contains(Names(), nameOrPath) {
		return Builtin(nameOrPath)
	}
	if nameOrPath == "" || nameOrPath == "-" {
		return nil, unknownError(nameOrPath)
	}
	text, err := input.ReadFile(nameOrPath, nil, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, unknownError(nameOrPath)
	} else if err != nil {
		return nil, err
	}
	name := strings.TrimSuffix(filepath.Base(nameOrPath), filepath.Ext(nameOrPath))
	t, err := parse(name, text, filepath.Dir(nameOrPath))
	return t, input.FileError(nameOrPath, err)
}

// Parse reads a template's YAML and gives it a name. The text is self-contained: it
// may extend a built-in template, and hold a spec, but it may not name a file.
func Parse(name string, yaml []byte) (*Template, error) { return parse(name, yaml, "") }

// parse looks for a spec's file in dir, unless that is empty.
func parse(name string, yaml []byte, dir string) (*Template, error) {
	if len(yaml) > maxSize {
		return nil, errors.New("the template is larger than the limit of 64 KiB")
	}
	text, err := input.Text(yaml)
	if err != nil {
		return nil, err
	}
	t := &Template{name: name, text: text}
	if err := t.read(dir); err != nil {
		return nil, err
	}
	canonical, err := json.Marshal(t.settings)
	if err != nil {
		return nil, err
	}
	t.digest = fmt.Sprintf("%x", sha256.Sum256(canonical))
	return t, nil
}

// Name returns the template's name.
func (t *Template) Name() string { return t.name }

// IsBuiltin reports whether the template came from [Builtin] rather than from
// a text, which may have the same name.
func (t *Template) IsBuiltin() bool { return t.builtin }

// Description returns what the template says that it is for, or "".
func (t *Template) Description() string { return t.description }

// Text returns the template's YAML, from which [Parse] makes it again. If the
// template names a spec, the text holds the spec's requirements in place of that name.
func (t *Template) Text() string { return t.text }

// Digest returns 64 hex digits that two templates share if they have the same
// settings, whatever their names, comments, order and spelling.
func (t *Template) Digest() string { return t.digest }

// Profile returns the profile of the certificates that the template makes.
func (t *Template) Profile() profiles.Profile { return t.settings.Profile }

// ForMeters reports whether the certificates are for meters.
func (t *Template) ForMeters() bool { return t.settings.Meter }

// Validity describes how long the certificates last, such as "3 years" or
// "indefinite".
func (t *Template) Validity() string { return t.settings.Validity.String() }

// CheckTitle refuses a system title outside the template's title_prefixes.
func (t *Template) CheckTitle(title systitle.Title) error {
	if t.settings.permits(title) {
		return nil
	}
	return hint.With(fmt.Errorf("the template %q is only for system titles that begin with %s, not for %v", t.name, join(t.settings.Prefixes, " or "), title),
		"use another template, or add to its title_prefixes")
}

func join[T any](items []T, separator string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return strings.Join(texts, separator)
}
