package templates_test

import (
	"encoding/json"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

type schema = map[string]any

// TestSpecSchema lives here because the schema has the templates' rules too. It
// generates the file, and compares its keys with those that the reader accepts.
func TestSpecSchema(t *testing.T) {
	// object asks the reader for its keys, by giving it an unknown one in a spec.
	object := func(spec string, properties schema) schema {
		_, err := profiles.ParseSpec([]byte(spec))
		known := strings.Split(strings.TrimPrefix(hint.Of(err), "the keys here are "), ", ")
		if got := slices.Sorted(maps.Keys(properties)); !slices.Equal(got, slices.Sorted(slices.Values(known))) {
			t.Errorf("the schema has the keys %q, and the reader %q", got, known)
		}
		return schema{"type": "object", "additionalProperties": false, "properties": properties}
	}
	scalar := schema{"type": []string{"string", "number"}}
	text := func(description string) schema { return schema{"description": description, "type": scalar["type"]} }
	list := func(description string, item schema) schema {
		return schema{"description": description, "anyOf": []schema{item, {"type": "array", "minItems": 1, "items": item}}}
	}
	ref := func(name string) schema { return schema{"$ref": "#/definitions/" + name} }
	mapping := func(description string, names, values schema) schema {
		return schema{"description": description, "type": "object", "propertyNames": names, "additionalProperties": values}
	}
	var rules []string
	for _, r := range append(profiles.Rules(), templates.Rules()...) {
		rules = append(rules, r.Name)
	}
	pattern := text(`A pattern in which * stands for any text. "" forbids the attribute.`)
	conditions := object("profiles: {tls: {x: 1}}", schema{
		"suites":         list("The suites that the key may have.", schema{"enum": []any{"p256", "p384", "gost", "P-256", "P-384", "GOST", 1, 2, 9}}),
		"max_size":       schema{"description": "The largest size, in bytes of DER.", "type": "integer", "minimum": 1, "maximum": 65536},
		"max_validity":   schema{"description": "The longest validity, such as 20y.", "type": "string", "pattern": "^(indefinite|[0-9]+ ?(y|mo|d|h|min|(year|month|day|hour|minute)s?))$"},
		"title_prefixes": list("The hex digits that a system title may begin with.", scalar),
		"subject": object("profiles: {tls: {subject: {x: 1}}}", schema{
			"country": pattern, "state": pattern, "locality": pattern, "organization": pattern, "organizational_unit": pattern, "common_name": pattern,
		}),
		"policies":           list("The OIDs of the policies that must all be present.", scalar),
		"require_extensions": list("Extensions that must be present, by name or OID.", scalar),
		"forbid_extensions":  list("Extensions that must be absent, by name or OID.", scalar),
	})
	waiver := object("waivers: [{x: 1}]", schema{
		"rule":    ref("rule"),
		"path":    text("The files or folders that it covers, with * as a wildcard. The default is every file."),
		"reason":  schema{"description": "Why the finding is accepted.", "type": "string", "minLength": 1},
		"expires": schema{"description": "The last day on which it applies, in UTC.", "type": "string", "format": "date"},
	})
	waiver["required"] = []string{"rule", "reason"}
	document := object("x: 1", schema{
		"name":     text("The name that findings cite."),
		"profiles": mapping("Conditions, by profile.", schema{"enum": profiles.All()}, conditions),
		"rules":    mapping("Other levels for rules.", ref("rule"), schema{"enum": []string{"error", "warning", "notice", "off"}}),
		"waivers":  schema{"description": "Findings that are accepted.", "type": "array", "items": waiver},
	})
	document["$schema"] = "http://json-schema.org/draft-07/schema#"
	document["title"] = "dlmsca company profile"
	document["definitions"] = schema{"rule": schema{"enum": rules}}

	want := string(must(json.MarshalIndent(document, "", "  "))) + "\n"
	const path = "../docs/spec.schema.json"
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if string(testenv.ReadFile(t, path)) != want {
		t.Error("docs/spec.schema.json is out of date: go test ./templates -run 'RulesPage|SpecSchema' -update")
	}
}

func TestSpecExamplesLoad(t *testing.T) {
	example := testenv.ReadFile(t, "../docs/spec-example.yaml")
	uncommented := regexp.MustCompile(`(?m)^    # `).ReplaceAll(example, []byte("    "))
	onPage := regexp.MustCompile("(?s)```yaml\n(name: .*?)```").FindSubmatch(testenv.ReadFile(t, "../docs/specs.md"))
	for _, text := range [][]byte{example, uncommented, onPage[1]} {
		if _, err := profiles.ParseSpec(text); err != nil {
			t.Errorf("%v in\n%s", err, text)
		}
	}
}
