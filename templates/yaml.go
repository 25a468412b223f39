package templates

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
)

// A value is what follows a key. It is always read as text, because YAML's own
// types would drop the leading zeros of the prefix 0012 and the role 07.
type value struct{ *yaml.Node }

func (v value) scalar() (string, error) {
	switch {
	case v.Kind == yaml.AliasNode:
		return "", errors.New("write the value out: a template has no aliases")
	case v.Kind != yaml.ScalarNode:
		return "", errors.New("it takes a single value")
	case yamlvalue.IsEmpty(v.Node):
		return "", hint.With(yamlvalue.ErrEmpty, `for none, write "" or []`)
	}
	return strings.TrimSpace(v.Value), nil
}

func (v value) list() ([]string, error) {
	items := []*yaml.Node{v.Node}
	if v.Kind == yaml.SequenceNode {
		items = v.Content
	}
	texts := make([]string, len(items))
	for i, item := range items {
		var err error
		if texts[i], err = (value{item}).scalar(); err != nil {
			return nil, err
		}
	}
	return texts, nil
}

// An entry is a key in the text. One inside "subject" is named "subject.KEY".
type entry struct {
	name  string
	line  int
	value value
}

func (e entry) wrapError(err error) error { return fmt.Errorf("line %d: %s: %w", e.line, e.name, err) }

type entries []entry

func (list entries) find(name string) (entry, bool) {
	if i := slices.IndexFunc(list, func(e entry) bool { return e.name == name }); i >= 0 {
		return list[i], true
	}
	return entry{}, false
}

// errorAtFirst adds to err the line of the first of the named keys that is
// present.
func (list entries) errorAtFirst(err error, names ...string) error {
	for _, name := range names {
		if e, ok := list.find(name); ok {
			return e.wrapError(err)
		}
	}
	return err
}

func parseEntries(text string) (entries, error) {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	var document yaml.Node
	err := decoder.Decode(&document)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, input.YAMLError(err, text)
	}
	if err != nil || document.Content[0].Kind != yaml.MappingNode {
		return nil, hint.Suggest(errors.New("not a template: it has no lines of the form key: value"), hint.TemplateStartFromBuiltin)
	}
	for {
		var next yaml.Node
		err := decoder.Decode(&next)
		if errors.Is(err, io.EOF) {
			return flatten(nil, "", document.Content[0])
		}
		if err != nil || next.Content[0].Tag != "!!null" {
			return nil, errors.New("a file holds one template, but this one has more text after its end or after a line ---")
		}
	}
}

func flatten(list entries, prefix string, mapping *yaml.Node) (entries, error) {
	known := keyNames(prefix)
	for pair := range slices.Chunk(mapping.Content, 2) {
		e := entry{prefix + pair[0].Value, pair[0].Line, value{pair[1]}}
		if e.name == "profiles" || e.name == "waivers" || e.name == "name" && hasKey(mapping, "profiles") {
			return nil, hint.With(fmt.Errorf("line %d: unknown key %q: this looks like a spec, not a template", e.line, e.name),
				"a template names a spec with a line spec: FILE; keep that file out of a server's templates folder")
		}
		if !slices.Contains(known, pair[0].Value) {
			return nil, hint.With(fmt.Errorf("line %d: unknown key %.60q", e.line, e.name), "the keys here are %s", strings.Join(known, ", "))
		}
		if first, ok := list.find(e.name); ok {
			return nil, e.wrapError(fmt.Errorf("line %d has that key already", first.line))
		}
		list = append(list, e)
		if e.name != "subject" {
			continue
		}
		if err := yamlvalue.Check(e.value.Node); err != nil {
			return nil, e.wrapError(err)
		}
		if e.value.Kind != yaml.MappingNode {
			return nil, e.wrapError(errors.New("it takes keys of its own, as in subject: {country: DE, organization: Acme}"))
		}
		var err error
		if list, err = flatten(list, "subject.", e.value.Node); err != nil {
			return nil, err
		}
	}
	return list, nil
}

func hasKey(mapping *yaml.Node, name string) bool {
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].Value == name {
			return true
		}
	}
	return false
}

// keyNames returns the keys at the top, or inside the key that prefix names.
func keyNames(prefix string) (names []string) {
	if prefix == "" {
		names = []string{"extends", "description", "spec"}
	}
	for _, k := range allKeys {
		if rest, ok := strings.CutPrefix(k.name, prefix); ok {
			name, _, _ := strings.Cut(rest, ".")
			names = append(names, name)
		}
	}
	return slices.Compact(names)
}

// read fills in the template from its text, and checks it.
func (t *Template) read(dir string) error {
	list, err := parseEntries(t.text)
	if err != nil {
		return err
	}
	if e, ok := list.find("extends"); ok {
		name, err := e.value.scalar()
		if err != nil {
			return e.wrapError(err)
		}
		base, err := Builtin(name)
		if err != nil {
			return e.wrapError(err)
		}
		t.settings = base.settings
	}
	if e, ok := list.find("description"); ok {
		if t.description, err = e.value.scalar(); err != nil {
			return e.wrapError(err)
		}
	}
	for _, k := range allKeys {
		if e, ok := list.find(k.name); ok {
			if err := k.read(&t.settings, e.value); err != nil {
				return e.wrapError(err)
			}
		}
	}
	if err := t.validate(list); err != nil {
		return err
	}
	if e, ok := list.find("spec"); ok {
		return t.readSpec(e, dir)
	}
	return nil
}
