package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
)

const (
	maxKeyFile = 64 << 10
	maxSecret  = 256
)

// A KeyFile is a YAML file of one meter's secrets, each in hex:
//
//	guek: 000102030405060708090A0B0C0D0E0F
//	gak:  D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF
//
// The other names are gbek, kek, hls_secret, password and dedicated. All but
// the last may have the prefix next_. Printing it shows nothing secret.
type KeyFile struct {
	Secrets Secrets
	// Next holds the secrets of a change that the meter has not yet
	// confirmed. Until it does, either the old key or the new may be in force.
	Next Secrets
	// Dedicated is the key of one association, for reading its traffic.
	Dedicated []byte

	source []byte // the file as it was read
}

// Format implements [fmt.Formatter].
func (f KeyFile) Format(state fmt.State, verb rune) { f.Secrets.Format(state, verb) }

type keyField struct {
	name  string
	value *[]byte
	isKey bool
}

func (f *KeyFile) fields() []keyField {
	return []keyField{
		{"guek", &f.Secrets.GUEK, true},
		{"gak", &f.Secrets.GAK, true},
		{"gbek", &f.Secrets.GBEK, true},
		{"kek", &f.Secrets.KEK, true},
		{"hls_secret", &f.Secrets.HLSSecret, false},
		{"password", &f.Secrets.Password, false},
		{"dedicated", &f.Dedicated, true},
		{"next_guek", &f.Next.GUEK, true},
		{"next_gak", &f.Next.GAK, true},
		{"next_gbek", &f.Next.GBEK, true},
		{"next_kek", &f.Next.KEK, true},
		{"next_hls_secret", &f.Next.HLSSecret, false},
		{"next_password", &f.Next.Password, false},
	}
}

// ReadKeyFile reads a file of at most 64 KiB. Its errors name the file.
func ReadKeyFile(path string) (*KeyFile, error) {
	if path == "-" {
		return nil, errors.New("the keys cannot come from standard input here: name a file")
	}
	data, err := input.ReadFile(path, nil, maxKeyFile)
	if err != nil {
		return nil, err
	}
	f, err := ParseKeyFile(data)
	return f, input.FileError(path, err)
}

// ParseKeyFile reads a key file's content, in any Unicode encoding. Hex may
// have spaces, colons, dashes or 0x. An unknown or repeated name is an error,
// and so is a key whose size fits no suite. No error quotes a value.
func ParseKeyFile(data []byte) (*KeyFile, error) {
	root, err := parseKeyYAML(data)
	if err != nil && hint.Of(err) == "" {
		err = hint.With(err, "write one secret a line, in hex, such as \"guek: 000102030405060708090A0B0C0D0E0F\"")
	}
	if err != nil {
		return nil, err
	}
	f := &KeyFile{source: bytes.Clone(data)}
	fields := f.fields()
	seen := map[string]int{}
	for entry := range slices.Chunk(root.Content[0].Content, 2) {
		name := keyName(entry[0])
		line := entry[0].Line
		i := slices.IndexFunc(fields, func(k keyField) bool { return k.name == name })
		if i < 0 {
			return nil, unknownKeyName(name, line)
		}
		if first, again := seen[name]; again {
			return nil, fmt.Errorf("line %d: %s is already on line %d", line, name, first)
		}
		seen[name] = line
		*fields[i].value, err = fields[i].parse(entry[1])
		if err != nil {
			return nil, fmt.Errorf("line %d: %s %w", line, name, err)
		}
	}
	return f, nil
}

func keyName(n *yaml.Node) string {
	return strings.ReplaceAll(strings.ToLower(n.Value), "-", "_")
}

// quotableName matches a name that is safe to quote in an error: it cannot be a
// secret in hex that was typed in place of a name.
var quotableName = regexp.MustCompile(`^[a-z_ ]{0,20}[g-z][a-z_ ]{0,20}$`)

func unknownKeyName(name string, line int) error {
	err := fmt.Errorf("line %d: the name is unknown", line)
	if quotableName.MatchString(name) {
		err = fmt.Errorf("line %d: the name %q is unknown", line, name)
	}
	return hint.With(err, "the names are guek (encryption key), gak (authentication key), gbek (broadcast key), kek (master key), hls_secret, password and dedicated")
}

var (
	yamlLine = regexp.MustCompile(`^yaml: (line \d+):`)
	// colonWithoutSpace is "guek:00…", which YAML would take for one word.
	colonWithoutSpace = regexp.MustCompile(`(?m)^([ \t]*[A-Za-z_-]*[G-Zg-z_][A-Za-z_-]*:)(\S)`)
	// pastedSpaces come with text copied from a web page or a document.
	pastedSpaces = strings.NewReplacer("\u00a0", " ", "\u202f", " ", "\t", " ", "\u200b", "", "\ufeff", "", "\x1a", "")
)

var errNoSecrets = errors.New("it holds no secrets")

// parseKeyYAML returns a document whose one child is a mapping.
func parseKeyYAML(data []byte) (*yaml.Node, error) {
	if len(data) > maxKeyFile {
		return nil, fmt.Errorf("a key file may have at most %s", input.Size(maxKeyFile))
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	decoder := yaml.NewDecoder(strings.NewReader(colonWithoutSpace.ReplaceAllString(pastedSpaces.Replace(text), "$1 $2")))
	var root, more yaml.Node
	switch err := decoder.Decode(&root); {
	case errors.Is(err, io.EOF):
		return nil, errNoSecrets
	case err != nil:
		// The YAML library's message may quote a secret.
		if m := yamlLine.FindStringSubmatch(err.Error()); m != nil {
			return nil, fmt.Errorf("%s: it is not valid YAML", m[1])
		}
		return nil, errors.New("it is not valid YAML")
	case root.Content[0].Kind != yaml.MappingNode:
		return nil, errors.New("it is not a list of names and values")
	case len(root.Content[0].Content) == 0:
		return nil, errNoSecrets
	case !errors.Is(decoder.Decode(&more), io.EOF):
		return nil, errors.New("it holds more than one YAML document, but a key file is for one meter")
	}
	return &root, nil
}

// parse reads the node's text as it was written, because YAML would read 0001 as a number.
func (k keyField) parse(n *yaml.Node) ([]byte, error) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	// An empty secret counts as absent. An operation that needs it reports that.
	if yamlvalue.IsEmpty(n) || n.Kind == yaml.ScalarNode && strings.TrimSpace(n.Value) == "" {
		return nil, nil
	}
	value, err := input.Bytes([]byte(n.Value))
	// Bytes passes through what is not text, as if it were a binary file.
	if n.Kind != yaml.ScalarNode || err != nil || string(value) == n.Value {
		err = errors.New("is not an even number of hex digits")
		if !k.isKey {
			err = hint.With(err, "write text as the hex of its bytes: the password 1234 is 31323334")
		}
		return nil, err
	}
	switch size := len(value); {
	case k.isKey && size != Suite0.KeySize() && size != Suite2.KeySize() && size != Suite8.KeySize():
		return nil, fmt.Errorf("has %d bytes, but a key has 16 (suites 0 and 1), 32 (suite 2) or 64 (suites 8 and 9)", size)
	case size > maxSecret:
		return nil, fmt.Errorf("has %d bytes, and the limit is %d", size, maxSecret)
	}
	return value, nil
}
