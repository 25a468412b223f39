// Package config reads and creates the folder "server" of a PKI: the settings,
// the templates that the server offers, and the HTTPS certificates.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
)

const (
	version   = 1
	fileLimit = 64 << 10
)

// A Config is server/config.yaml.
type Config struct {
	Version int      `yaml:"version"`
	Hosts   []string `yaml:"hosts"`
	Listen  string   `yaml:"listen"`

	// HTTPListen is a plain HTTP address for what needs no login, or "".
	HTTPListen string `yaml:"http_listen"`
	OCSP       bool   `yaml:"ocsp"`

	// The operator's certificate, in place of one from the server's own CA.
	TLSCertificate string `yaml:"tls_certificate"`
	TLSKey         string `yaml:"tls_key"`

	CRLValidity              Span `yaml:"crl_validity"`
	CRLDropExpired           bool `yaml:"crl_drop_expired"`
	MaxConnections           int  `yaml:"max_connections"`
	MaxConnectionsPerAddress int  `yaml:"max_connections_per_address"`
	PrivateMetrics           bool `yaml:"private_metrics"`

	// ESTLineBreaks says whether EST answers have line breaks. If it is nil, the
	// server chooses for each client.
	ESTLineBreaks *bool `yaml:"est_line_breaks"`

	folder string
}

// A Span is a duration in the syntax of the flags, such as 30d.
type Span time.Duration

// UnmarshalYAML implements [yaml.Unmarshaler].
func (s *Span) UnmarshalYAML(node *yaml.Node) error {
	d, err := cli.ParseSpan(node.Value)
	if err != nil {
		return fmt.Errorf("line %d: %w", node.Line, err)
	}
	*s = Span(d)
	return nil
}

// Folder returns the server's folder inside a PKI's folder.
func Folder(dir string) string { return filepath.Join(dir, "server") }

// Path returns the path of a PKI's config.yaml.
func Path(dir string) string { return filepath.Join(Folder(dir), "config.yaml") }

// AnchorPath returns the path of the trust anchor with which clients verify the server.
func AnchorPath(dir string) string { return filepath.Join(Folder(dir), anchorFile) }

// Load reads the settings of the PKI in dir.
func Load(dir string) (*Config, error) {
	data, err := input.ReadFile(Path(dir), nil, fileLimit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, hint.With(err, "set the server up first: dlmscad init --host NAME")
	} else if err != nil {
		return nil, err
	}
	c, err := parse(data)
	if err != nil {
		return nil, input.FileError(Path(dir), err)
	}
	c.folder = Folder(dir)
	return c, nil
}

// These reword the YAML library's errors, which name Go types.
var (
	unknownField = regexp.MustCompile(`field (.*) not found in type \S+`)
	wrongType    = regexp.MustCompile(`cannot unmarshal .* into (\S+)`)
	typeNames    = strings.NewReplacer("[]string", "a list such as [a, b]", "string", "a single value", "int", "a number without quotes",
		"bool", "true or false", "config.Config", `a line such as "version: 1"`)
)

func reword(message string) error {
	message = wrongType.ReplaceAllStringFunc(message, func(s string) string {
		return "it takes " + typeNames.Replace(wrongType.FindStringSubmatch(s)[1])
	})
	return errors.New(unknownField.ReplaceAllString(message, `there is no setting "$1"`))
}

func parse(data []byte) (*Config, error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	c := &Config{Listen: ":8443", CRLValidity: Span(30 * 24 * time.Hour), MaxConnections: 1024, MaxConnectionsPerAddress: 256}
	text = strings.ReplaceAll(text, "\u00A0", " ")
	decoder := yaml.NewDecoder(strings.NewReader(text))
	decoder.KnownFields(true)
	err = decoder.Decode(c)
	if typeError, ok := errors.AsType[*yaml.TypeError](err); ok {
		return nil, reword(typeError.Errors[0])
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil, errors.New("it is empty")
	case err != nil && strings.HasPrefix(err.Error(), "yaml: "): // and not a Span's own
		return nil, input.YAMLError(err, text)
	case err != nil:
		return nil, err
	}
	var more yaml.Node
	if err := decoder.Decode(&more); !errors.Is(err, io.EOF) && (err != nil || more.Content[0].Tag != "!!null") {
		return nil, errors.New(`there is more after a line "---": remove that line`)
	}
	if err := checkEmptyValues(text); err != nil {
		return nil, err
	}
	return c, c.validate()
}

// checkEmptyValues tolerates an empty value only where the default is harmless.
// An empty private_metrics, for example, must not leave the metrics public.
func checkEmptyValues(text string) error {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil {
		return input.YAMLError(err, text)
	}
	return yamlvalue.CheckMapping(document.Content[0],
		"listen", "http_listen", "tls_certificate", "tls_key", "crl_validity", "max_connections", "max_connections_per_address")
}

func (c *Config) validate() (err error) {
	switch {
	case c.Version > version:
		return hint.With(fmt.Errorf("it is of version %d, which this dlmscad does not know", c.Version), "upgrade dlmscad")
	case c.Version != version:
		return fmt.Errorf("it needs the line \"version: %d\"", version)
	case len(c.Hosts) == 0:
		return errors.New("hosts: name at least one, as clients write it in their URL")
	case (c.TLSCertificate == "") != (c.TLSKey == ""):
		return errors.New("tls_certificate and tls_key must be set together")
	case c.MaxConnections < 1 || c.MaxConnectionsPerAddress < 1:
		return errors.New("max_connections and max_connections_per_address must be at least 1")
	}
	for i, host := range c.Hosts {
		if c.Hosts[i], err = ParseHost(host); err != nil {
			return fmt.Errorf("hosts: %w", err)
		}
	}
	if _, err := ParseListen(c.Listen); err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	if _, _, err := net.SplitHostPort(c.HTTPListen); err != nil && c.HTTPListen != "" {
		return fmt.Errorf("http_listen: %.80q is not an address such as :8080 or 127.0.0.1:8080", c.HTTPListen)
	}
	return nil
}

var hostPattern = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?(\.[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?)*$`)

// ParseHost reads a DNS name or an IP address.
func ParseHost(s string) (string, error) {
	host := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(s)), ".")
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil && addr.Zone() == "" {
		return addr.String(), nil
	}
	if len(host) > 253 || !hostPattern.MatchString(host) {
		return "", fmt.Errorf("%.80q is neither a DNS name nor an IP address: leave out https:// and the port", s)
	}
	return host, nil
}

// ParseListen reads an address to listen on.
func ParseListen(s string) (string, error) {
	if _, _, err := net.SplitHostPort(s); err != nil {
		return "", fmt.Errorf("%.80q is not an address such as :8443 or 127.0.0.1:8443", s)
	}
	return s, nil
}

// path resolves a setting that names a file.
func (c *Config) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(c.folder, name)
}
