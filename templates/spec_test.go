package templates_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// loadWithSpec loads a template that names a spec, and then removes both files.
func loadWithSpec(t *testing.T, spec string) *templates.Template {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{"meter.yaml": "# Line 3\nextends: meter-datasign\nspec: spec.yaml\n", "spec.yaml": spec} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	template, err := templates.Load(filepath.Join(dir, "meter.yaml"))
	if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
		t.Fatal(err)
	}
	return template
}

func TestTheTextKeepsTheSpec(t *testing.T) {
	loaded := loadWithSpec(t, `name: "2.10"
profiles: {datasign: {title_prefixes: [0012], subject: {organization: ""}}, tls: {max_size: 1}}
rules: {extension-unlisted: off}
waivers: [{rule: spec-title-prefix, reason: confidential}]`)
	text := loaded.Text()
	stored, err := templates.Parse("meter", []byte(text))
	if err != nil || stored.Digest() != loaded.Digest() || stored.Text() != text || !strings.Contains(text, "# Line 3") || strings.Contains(text, "confidential") {
		t.Fatalf("%v in\n%s", err, text)
	}
	root := testCA{}.issue(must(templates.Builtin("root")), must(keys.Generate(keys.P256)))
	_, err = stored.Build(root.input(must(keys.Generate(keys.P256))))
	testenv.WantError(t, err, "spec-title-prefix: found the system title 4D4D4D0000BC614E; expected a system title that begins with 0012 (2.10)")
}

// A retry is recognised by the digest, and the store keeps one text for each digest.
func TestTheDigestCoversOnlyWhatASpecRequires(t *testing.T) {
	digest := loadWithSpec(t, "profiles: {datasign: {max_size: 450}}").Digest()
	for spec, wantSame := range map[string]bool{
		"name: New\nprofiles: {tls: {max_size: 1}, datasign: {max_size: 450}}\nwaivers: [{rule: gost-tls, reason: agreed}]": true,
		"profiles: {datasign: {max_size: 451}}":                                     false,
		"profiles: {datasign: {max_size: 450}}\nrules: {extension-unlisted: error}": false,
	} {
		if same := loadWithSpec(t, spec).Digest() == digest; same != wantSame {
			t.Errorf("same digest: %t for\n%s", same, spec)
		}
	}
}

func TestIssuingWithASpec(t *testing.T) {
	key := must(keys.Generate(keys.P256))
	root := testCA{}.issue(must(templates.Builtin("root")), must(keys.Generate(keys.P256)))
	for _, test := range []struct{ template, refusal, warning string }{
		{"extends: client-datasign\nspec: {profiles: {datasign: {max_validity: 3y}}}", "", ""},
		{"extends: client-datasign\nbackdate: 2h\nspec: {profiles: {datasign: {max_validity: 3y}}}", "spec-max-validity", ""},
		{"extends: meter-datasign\nspec: {profiles: {datasign: {max_size: 9}}, waivers: [{rule: spec-max-size, reason: trial}]}", "spec-max-size", ""},
		{"extends: meter-datasign\nspec: {profiles: {datasign: {max_size: 9}}, rules: {spec-max-size: warning}}", "", "at most 9 bytes"},
		{"extends: meter-datasign\nsubject: {country: UK}\nspec: {rules: {subject-country-unassigned: error}}", "subject-country-unassigned", ""},
	} {
		built, err := must(templates.Parse("test", []byte(test.template))).Build(root.input(key))
		var refusal string
		if broken, ok := errors.AsType[*profiles.LintError](err); ok {
			refusal = broken.Findings[0].Rule
		} else if err != nil {
			t.Fatal(err)
		}
		if warnings := strings.Join(built.Warnings, ""); refusal != test.refusal || !strings.Contains(warnings, test.warning) || test.warning == "" && warnings != "" {
			t.Errorf("%s: %v, %q", test.template, err, warnings)
		}
	}
}

func TestBadSpecsInTemplates(t *testing.T) {
	for text, want := range map[string]string{
		"spec: acme.yaml": "line 2: spec: only a template that is read from a file can name another file",
		"spec:":           "line 2: spec: it takes the name of a spec's file",
		"spec:\n  profiles:\n    datasign: {size: 1}": `line 4: unknown key "size"`,
		// A spec cannot allow what the standard forbids.
		"subject: {locality: Bonn}\nspec: {rules: {subject-locality-forbidden: off}}": "subject-locality-forbidden",
	} {
		_, err := templates.Parse("test", []byte("extends: meter-datasign\n"+text))
		testenv.WantError(t, err, want)
	}
}

func TestASpecCanNameTheRulesOfTemplates(t *testing.T) {
	for _, rule := range templates.Rules() {
		if _, err := profiles.ParseSpec([]byte("rules: {" + rule.Name + ": off}")); err != nil {
			t.Error(err)
		}
	}
}

// The first release accepted these, and may have stored them. New rules only warn.
func TestNewRulesKeepStoredTemplatesUsable(t *testing.T) {
	root := testCA{}.issue(must(templates.Builtin("root")), must(keys.Generate(keys.P256)))
	for text, rule := range map[string]string{
		"extends: meter-datasign\nsubject: {country: UK}":                      "subject-country-unassigned",
		"extends: smki-device-datasign\nprofile: tls\nsubject: {empty: false}": "subject-alt-name-tls",
	} {
		template := must(templates.Parse("stored", []byte(text)))
		previous := root.issue(parse("extends: meter-datasign\nhardware_type: 1.2.3"), must(keys.Generate(keys.P256)))
		renewed := root.issue(template, previous.key, func(in *templates.Input) { in.Previous = previous.Certificate })
		if got := template.Lint(renewed.Certificate, root.Certificate); len(got) != 1 || got[0].Rule != rule || got[0].Level != profiles.Warning {
			t.Errorf("%s: %v", text, got)
		}
	}
}
