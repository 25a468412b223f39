package templates

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
)

// readSpec reads the spec that a template names or holds. A file's name is
// relative to dir. If dir is empty, the template may not name a file.
//
// A template is stored with its certificates and renews them years later, when
// the spec's file may have changed or be gone. So the text of a template that
// names a file is rewritten to hold the spec's requirements instead.
func (t *Template) readSpec(e entry, dir string) error {
	full, err := loadSpec(e, dir)
	if err != nil {
		return err
	}
	t.settings.Spec = full.Excerpt(t.Profile())
	excerpt, err := excerptNode(t.settings.Spec, full.Name())
	if err != nil {
		return err
	}
	t.spec = new(profiles.Spec)
	if err := excerpt.Decode(t.spec); err != nil {
		return err
	}
	if e.value.Kind == yaml.MappingNode {
		return nil
	}
	excerpt.Content[0].HeadComment = fmt.Sprintf("Copied from %q, without its waivers and other profiles.", filepath.Base(e.value.Value))
	t.text, err = replaceSpec(t.text, excerpt)
	if err == nil && len(t.text) > maxSize {
		return e.wrapError(errors.New("with its spec, the template is larger than the limit of 64 KiB"))
	}
	return err
}

func loadSpec(e entry, dir string) (*profiles.Spec, error) {
	if e.value.Kind == yaml.MappingNode {
		spec := new(profiles.Spec)
		return spec, e.value.Decode(spec)
	}
	name, err := e.value.scalar()
	switch {
	case err != nil || name == "":
		return nil, e.wrapError(errors.New("it takes the name of a spec's file, or a spec's own keys"))
	case dir == "":
		return nil, hint.With(e.wrapError(errors.New("only a template that is read from a file can name another file")),
			"save the template to a file, or write the spec's keys below spec:")
	}
	path := filepath.FromSlash(strings.ReplaceAll(name, `\`, "/"))
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	spec, err := profiles.LoadSpec(path)
	if err != nil {
		return nil, e.wrapError(err)
	}
	return spec, nil
}

// excerptNode turns the JSON of an excerpt into a YAML mapping with a name.
func excerptNode(excerpt, name string) (*yaml.Node, error) {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(excerpt), &document); err != nil {
		return nil, err
	}
	mapping := document.Content[0]
	if name != "" {
		mapping.Content = slices.Insert(mapping.Content, 0, textNode("name"), textNode(name))
	}
	useBlockStyle(mapping)
	return mapping, nil
}

func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

// useBlockStyle puts each key on a line of its own, without quotes.
func useBlockStyle(node *yaml.Node) {
	if node.Kind != yaml.MappingNode {
		return
	}
	node.Style = 0
	for pair := range slices.Chunk(node.Content, 2) {
		pair[0].Style = 0
		useBlockStyle(pair[1])
	}
}

// replaceSpec returns a template's text with another value for the key spec.
func replaceSpec(text string, spec *yaml.Node) (string, error) {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil {
		return "", err
	}
	for pair := range slices.Chunk(document.Content[0].Content, 2) {
		if pair[0].Value == "spec" {
			pair[1] = spec
		}
	}
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(&document); err != nil {
		return "", err
	}
	err := encoder.Close()
	return out.String(), err
}

// withSpec adds the findings of the template's spec, and applies its levels.
func (t *Template) withSpec(findings, ofSpec profiles.Findings) profiles.Findings {
	return t.spec.Apply(append(findings, ofSpec...), "", time.Time{}) // it has no waivers
}

// checkSpec refuses a certificate that breaks the template's spec, and returns
// the warnings that the spec adds. It leaves the standards' own errors to
// [profiles.Approve], so that no spec can turn them off.
func (t *Template) checkSpec(tbs []byte, issuer *cert.Certificate) (warnings []string, err error) {
	if t.spec == nil {
		return nil, nil
	}
	c, err := cert.ParseTBS(tbs)
	if err != nil {
		return nil, err
	}
	standard := profiles.Lint(c, profiles.LintOptions{Profile: t.Profile(), Issuer: issuer})
	added := t.withSpec(slices.Clone(standard), t.spec.Lint(c, t.Profile()))
	added = slices.DeleteFunc(added, func(f profiles.Finding) bool { return slices.Contains(standard, f) })
	if err := added.Err(); err != nil {
		err = fmt.Errorf("the spec of the template %q does not allow this certificate: %w", t.name, err)
		return nil, hint.With(err, "correct the key, the system title or the template; waivers do not apply to issuing")
	}
	for _, f := range added.AtLeast(profiles.Warning) {
		warnings = append(warnings, f.Message())
	}
	return warnings, nil
}
