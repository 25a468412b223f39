package profiles

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/period"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxSpecSize = 256 << 10

// LoadSpec reads a spec from a YAML file of at most 256 KiB.
func LoadSpec(path string) (*Spec, error) {
	text, err := input.ReadFile(path, nil, maxSpecSize)
	if err != nil {
		return nil, err
	}
	s, err := ParseSpec(text)
	return s, input.FileError(path, err)
}

// ParseSpec reads a spec's YAML. An unknown key, rule or profile is an error that
// names its line.
func ParseSpec(data []byte) (*Spec, error) {
	if len(data) > maxSpecSize {
		return nil, fmt.Errorf("the spec is larger than the limit of %s", input.Size(maxSpecSize))
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	var document yaml.Node
	err = decoder.Decode(&document)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, input.YAMLError(err, text)
	}
	if err != nil || document.Content[0].Kind != yaml.MappingNode {
		err := errors.New("not a spec: it has no lines of the form key: value")
		fix := cmp.Or(hint.Of(input.YAMLError(err, text)), "a spec has the keys name, profiles, rules and waivers")
		return nil, hint.With(err, "%s", fix)
	}
	for {
		var next yaml.Node
		err := decoder.Decode(&next)
		if errors.Is(err, io.EOF) {
			return readSpec(document.Content[0])
		}
		if err != nil || !yamlvalue.IsEmpty(next.Content[0]) {
			return nil, errors.New("a file holds one spec, but this one has more text after its end or after a line ---")
		}
	}
}

// UnmarshalYAML reads a spec that is part of another YAML document, such as a
// template. Errors name the lines of that document.
func (s *Spec) UnmarshalYAML(unmarshal func(any) error) error {
	var node rawNode
	if err := unmarshal(&node); err != nil {
		return err
	}
	read, err := readSpec(node.Node)
	if err == nil {
		*s = *read
	}
	return err
}

// A rawNode receives a part of a document without decoding it.
type rawNode struct{ *yaml.Node }

func (r *rawNode) UnmarshalYAML(node *yaml.Node) error {
	r.Node = node
	return nil
}

func readSpec(node *yaml.Node) (*Spec, error) {
	s := &Spec{profiles: map[Profile]*conditions{}, levels: map[string]Level{}}
	top := yamlvalue.Field{Key: "spec", Line: node.Line, Value: node}
	err := top.ReadKeys([]yamlvalue.Key{
		{Name: "name", Read: yamlvalue.One(&s.name, parseLine)},
		{Name: "profiles", Read: func(f yamlvalue.Field) error { return f.EachKey(s.readProfile) }},
		{Name: "rules", Read: func(f yamlvalue.Field) error { return f.EachKey(s.readLevel) }},
		{Name: "waivers", Read: func(f yamlvalue.Field) error { return f.EachItem(s.readWaiver) }},
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Spec) readProfile(f yamlvalue.Field) error {
	profile, err := Parse(f.Key)
	if err != nil {
		return fmt.Errorf("line %d: %w", f.Line, err)
	}
	if s.profiles[profile] != nil {
		return f.Error(errors.New("the spec has that profile already"))
	}
	c := &conditions{}
	s.profiles[profile] = c
	err = f.ReadKeys([]yamlvalue.Key{
		{Name: "suites", Read: yamlvalue.Set(&c.Suites, parseAllowedSuite)},
		{Name: "max_size", Read: yamlvalue.One(&c.MaxSize, parseSize)},
		{Name: "max_validity", Read: yamlvalue.One(&c.MaxValidity.Period, parseMaxValidity)},
		{Name: "title_prefixes", Read: func(f yamlvalue.Field) error {
			if profile.IsCA() {
				return f.Error(errors.New("a CA has no system title"))
			}
			if profile == OCSPResponder {
				return f.Error(errors.New("an OCSP responder has no system title"))
			}
			return yamlvalue.Set(&c.Prefixes, systitle.ParsePrefix)(f)
		}},
		{Name: "subject", Read: c.readSubject},
		{Name: "policies", Read: yamlvalue.Set(&c.Policies, parsePolicy)},
		{Name: "require_extensions", Read: yamlvalue.Set(&c.Required, parseExtension)},
		{Name: "forbid_extensions", Read: yamlvalue.Set(&c.Forbidden, parseExtension)},
	})
	if err != nil {
		return err
	}
	isRequired := func(id cert.OID) bool {
		return slices.Contains(c.Required, id) || id == cert.OIDCertificatePolicies() && c.Policies != nil
	}
	if both := namesWhere(c.Forbidden, isRequired); both != "" {
		return f.Error(fmt.Errorf("%s is both required and forbidden", both))
	}
	return nil
}

func (c *conditions) readSubject(f yamlvalue.Field) error {
	c.Subject = map[string]string{}
	var known []yamlvalue.Key
	for _, key := range subjectKeys {
		known = append(known, yamlvalue.Key{Name: key.name, Read: func(f yamlvalue.Field) error {
			var pattern string
			err := yamlvalue.One(&pattern, parseLine)(f)
			c.Subject[key.name] = pattern
			return err
		}})
	}
	return f.ReadKeys(known)
}

func (s *Spec) readLevel(f yamlvalue.Field) error {
	name, err := parseRuleName(f.Key)
	if err != nil {
		return fmt.Errorf("line %d: %w", f.Line, err)
	}
	var level Level
	err = yamlvalue.One(&level, parseSpecLevel)(f)
	s.levels[name] = level
	return err
}

func (s *Spec) readWaiver(f yamlvalue.Field) error {
	var w waiverEntry
	err := f.ReadKeys([]yamlvalue.Key{
		{Name: "rule", Read: yamlvalue.One(&w.rule, parseRuleName)},
		{Name: "path", Read: yamlvalue.One(&w.pattern, parsePathPattern)},
		{Name: "reason", Read: yamlvalue.One(&w.Reason, parseReason)},
		{Name: "expires", Read: yamlvalue.One(&w.Expires, parseDay)},
	})
	switch {
	case err != nil:
		return err
	case w.rule == "":
		return f.Error(errors.New("a waiver needs a rule"))
	case w.Reason == "":
		return f.Error(errors.New("a waiver needs a reason"))
	}
	s.waivers = append(s.waivers, w)
	return nil
}

// templateRuleNames are the rules of package templates, which a spec may name
// too. A test there checks this list.
var templateRuleNames = []string{
	"template-validity", "template-subject", "template-title-prefix", "template-policies", "template-key-id", "template-hardware-type",
	"template-tls", "template-path-length", "template-addresses", "template-crl-url", "template-ocsp-url", "template-subject-unique-id",
}

func parseRuleName(name string) (string, error) {
	if slices.Contains(templateRuleNames, name) || slices.ContainsFunc(table(), func(r rule) bool { return r.name == name }) {
		return name, nil
	}
	return "", hint.Suggest(fmt.Errorf("there is no rule %.60q", name), hint.SpecListRules)
}

func parseSpecLevel(s string) (Level, error) {
	if strings.EqualFold(s, "off") {
		return off, nil
	}
	level, err := ParseLevel(s)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a level: use error, warning, notice or off", s)
	}
	return level, nil
}

// parseLine reads one line of text.
func parseLine(s string) (string, error) {
	const limit = 400
	switch {
	case len([]rune(s)) > limit:
		return "", fmt.Errorf("it is longer than the limit of %d characters", limit)
	case strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) }):
		return "", fmt.Errorf("%.40q has a line break or a control character", s)
	}
	return normalise(s), nil
}

// normalise removes differences that nobody can see: how accents are encoded, and
// the no-break spaces of text that was copied from a tender.
func normalise(s string) string { return strings.ReplaceAll(norm.NFC.String(s), "\u00A0", " ") }

// parseReason joins the lines of a reason that spans several.
func parseReason(s string) (string, error) { return parseLine(strings.Join(strings.Fields(s), " ")) }

func parseAllowedSuite(s string) (allowedSuite, error) {
	suite, err := keys.ParseSuite(s)
	return allowedSuite{suite}, err
}

func parseSize(s string) (int, error) {
	size, err := strconv.Atoi(s)
	if limit := input.Certificate.Limit(); err != nil || size < 1 || size > limit {
		return 0, fmt.Errorf("%.40q is not a number of bytes from 1 to %d", s, limit)
	}
	return size, nil
}

func parseMaxValidity(s string) (period.Period, error) {
	p, err := period.Parse(s)
	if err == nil && p == (period.Period{}) {
		return p, errors.New("it must be above zero, such as 20y")
	}
	return p, err
}

func parsePolicy(s string) (cert.OID, error) {
	if strings.EqualFold(s, cert.OIDAnyPolicy().Name()) {
		return cert.OIDAnyPolicy(), nil
	}
	return cert.ParseOID(s)
}

// parseExtension reads an OID, or the name of an extension of RFC 5280.
func parseExtension(s string) (cert.OID, error) {
	known := slices.Concat(pathExtensions, []cert.OID{oid("2.5.29.16"), oid("2.5.29.46"), oid("1.3.6.1.5.5.7.1.1"), oid("1.3.6.1.5.5.7.1.11")})
	for _, row := range greenBookTable.rows {
		known = append(known, row.extension.id)
	}
	var names []string
	for _, id := range known {
		if strings.EqualFold(s, id.Name()) {
			return id, nil
		}
		names = append(names, id.Name())
	}
	id, err := cert.ParseOID(s)
	if err != nil {
		slices.Sort(names)
		return id, hint.With(fmt.Errorf("%.60q is not an extension", s), "give its OID, or one of %s", strings.Join(names, ", "))
	}
	return id, nil
}

// parsePathPattern takes either kind of slash, so that one spec serves every system.
func parsePathPattern(s string) ([]string, error) {
	pattern := strings.Trim(path.Clean(strings.ReplaceAll(s, `\`, "/")), "/")
	switch {
	case pattern == "." || pattern == "":
		return nil, errors.New("it names no file or folder: to cover every file, remove it")
	case strings.Contains(pattern, "**"):
		return nil, errors.New("** is not supported: a pattern matches at any depth, and covers all that lies below a folder")
	}
	return strings.Split(pattern, "/"), nil
}

func parseDay(s string) (string, error) {
	if _, err := time.Parse(time.DateOnly, s); err != nil {
		return "", fmt.Errorf("%.40q is not a date such as 2027-06-30", s)
	}
	return s, nil
}
