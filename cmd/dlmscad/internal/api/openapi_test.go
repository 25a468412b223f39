package api

import (
	"encoding"
	"errors"
	"maps"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Required   []string
	Properties map[string]schema
	Items      *schema
	AllOf      []schema `yaml:"allOf"`
	MaxItems   int      `yaml:"maxItems"`
}

type document struct {
	Paths map[string]map[string]struct {
		Parameters []struct{ Name string }
	}
	Components struct{ Schemas map[string]schema }
}

func readDocument(t *testing.T) (d document) {
	t.Helper()
	if err := yaml.Unmarshal(openAPI, &d); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestOpenAPIListsTheRoutes(t *testing.T) {
	d := readDocument(t)
	var described, served []string
	for path, methods := range d.Paths {
		for method := range methods {
			described = append(described, strings.ToUpper(method)+" "+path)
		}
	}
	for _, r := range routes {
		served = append(served, r.method+" "+r.path)
	}
	slices.Sort(described)
	if slices.Sort(served); !slices.Equal(described, served) {
		t.Errorf("described %q\nserved    %q", described, served)
	}
	for _, parameter := range d.Paths["/certificates"]["get"].Parameters {
		if errors.Is(setParameter(&ca.Query{}, parameter.Name, ""), errNoParameter) {
			t.Errorf("the search has no parameter %q", parameter.Name)
		}
	}
	if got, want := len(d.Paths["/certificates"]["get"].Parameters), reflect.TypeFor[ca.Query]().NumField(); got != want {
		t.Errorf("%d parameters for a query's %d fields", got, want)
	}
	for _, ref := range regexp.MustCompile(`#/components/schemas/(\w+)`).FindAllSubmatch(openAPI, -1) {
		if _, ok := d.Components.Schemas[string(ref[1])]; !ok {
			t.Errorf("%s leads nowhere", ref[0])
		}
	}
}

func TestOpenAPIDescribesTheMessages(t *testing.T) {
	d := readDocument(t)
	for _, message := range []any{
		wire.Request{}, wire.Batch{}, wire.Outcomes{}, wire.Confirmation{}, wire.Revocation{}, wire.Changes{}, wire.Page{},
		wire.Templates{}, wire.Chain{}, wire.Status{}, wire.Failure{}, ca.Selector{}, ca.Issued{},
	} {
		typ := reflect.TypeOf(message)
		d.compare(t, typ.Name(), typ, d.Components.Schemas[typ.Name()])
	}
	if s := d.Components.Schemas; s["Batch"].Properties["requests"].MaxItems != wire.MaxBatch || s["Revocation"].Properties["targets"].MaxItems != wire.MaxTargets {
		t.Error("the limits differ")
	}
}

// resolve follows a reference, and takes in what a schema extends.
func (d document) resolve(s schema) schema {
	if s.Ref != "" {
		s = d.Components.Schemas[path.Base(s.Ref)]
	}
	for _, base := range s.AllOf {
		base = d.resolve(base)
		s.Type, s.Required, s.Properties = base.Type, slices.Concat(s.Required, base.Required), maps.Clone(s.Properties)
		maps.Copy(s.Properties, base.Properties)
	}
	return s
}

func (d document) compare(t *testing.T, where string, typ reflect.Type, s schema) {
	if s = d.resolve(s); typ.Kind() == reflect.Pointer {
		typ = typ.Elem()
	}
	want := map[reflect.Kind]string{reflect.Bool: "boolean", reflect.Int: "integer", reflect.Int64: "integer", reflect.Uint64: "integer", reflect.Slice: "array", reflect.Struct: "object", reflect.Map: "object"}[typ.Kind()]
	if typ.Kind() == reflect.String || reflect.PointerTo(typ).Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		want = "string"
	}
	switch {
	case s.Type != want:
		t.Errorf("%s is described as %q, and is %q", where, s.Type, want)
	case want == "array":
		d.compare(t, where+"[]", typ.Elem(), *s.Items)
	case want == "object" && typ.Kind() == reflect.Struct:
		fields := slices.DeleteFunc(reflect.VisibleFields(typ), func(f reflect.StructField) bool { return f.Anonymous || f.Tag.Get("json") == "-" })
		if len(fields) != len(s.Properties) {
			t.Errorf("%s has %d fields, and %d are described", where, len(fields), len(s.Properties))
		}
		for _, field := range fields {
			name, omitted, _ := strings.Cut(field.Tag.Get("json"), ",")
			if slices.Contains(s.Required, name) != (omitted == "") {
				t.Errorf("%s.%s: \"required\" disagrees with the tag %q", where, name, field.Tag)
			}
			d.compare(t, where+"."+name, field.Type, s.Properties[name])
		}
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(`{"requests":[{"csr":"MIIB","template":"meter-tls","title":"4D4D4D0000BC614E"}],"dry_run":true}`)
	f.Add(`{"targets":[{"serial":"01"},{},{}],"reason":"superseded"}`)
	f.Add("title=4D4D&status=valid&limit=10&after=3&newest=true&expires_before=2030-01-01")
	f.Fuzz(func(t *testing.T, text string) {
		body := struct {
			Requests limitedArray[wire.Request]
			Targets  limitedArray[ca.Selector]
		}{limitedArray[wire.Request]{limit: 2}, limitedArray[ca.Selector]{limit: 2}}
		if _ = unmarshal([]byte(text), &body); len(body.Requests.items) > 2 || len(body.Targets.items) > 2 {
			t.Error("read beyond the limit")
		}
		if q, err := parseQuery(text); err == nil && (q.Limit < 1 || q.Limit > wire.MaxPage) {
			t.Errorf("the limit is %d", q.Limit)
		}
	})
}
