package config

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const minimal = "version: 1\nhosts: [CA.example.com., '[::1]']\n"

func TestAHarmlessEmptyValueIsTheDefault(t *testing.T) {
	c, err := parse([]byte(minimal + "listen:\ntls_certificate:\ntls_key: ~\ncrl_validity:\nmax_connections:\n"))
	if err != nil || c.Listen != ":8443" || c.TLSKey != "" || c.CRLValidity != Span(30*24*time.Hour) || c.MaxConnections != 1024 {
		t.Fatalf("%+v, %v", c, err)
	}
}

func TestParse(t *testing.T) {
	c, err := parse([]byte("\uFEFF---\r\n" + minimal + "crl_validity: 7d\n---\n"))
	if err != nil || c.Hosts[0] != "ca.example.com" || c.Hosts[1] != "::1" || c.CRLValidity != Span(7*24*time.Hour) || c.MaxConnections != 1024 {
		t.Fatalf("%+v, %v", c, err)
	}
	for text, want := range map[string]string{
		"":                                "empty",
		"```yaml\n" + minimal:             "not valid YAML",
		"hosts: [a]":                      `needs the line "version: 1"`,
		"version: '1'":                    "line 1: it takes a number without quotes",
		"version: 1\nhosts: a":            "line 2: it takes a list",
		"version: 2":                      "of version 2",
		"version: 1":                      "name at least one",
		"version: 1\nhosts: ['a:1']":      "leave out https:// and the port",
		minimal + "hosts: [b]":            "already defined",
		minimal + "crl_validity: 30":      "line 3: \"30\" is not a duration",
		minimal + "private_metrics:":      "line 3: private_metrics: it has no value",
		minimal + "listen: 8443":          "not an address such as :8443",
		minimal + "tls_key: key.pem":      "must be set together",
		minimal + "max_connections: 0":    "at least 1",
		minimal + "---\nlisten: ':1'\n":   `more after a line "---"`,
		minimal + "private_metric: true ": `line 3: there is no setting "private_metric"`,
	} {
		_, err := parse([]byte(text))
		testenv.WantError(t, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(minimal + "crl_validity: 7d\nlisten: ':1'\n---\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parse(data); err == nil && (len(c.Hosts) == 0 || c.CRLValidity < 0) {
			t.Errorf("%+v", c)
		}
	})
}

func TestAFailedInitLeavesNoKey(t *testing.T) {
	dir, opts := t.TempDir(), InitOptions{Hosts: []string{"localhost"}}
	restore := durable.SetFault(func(_ durable.Op, path string) error {
		if filepath.Base(path) == "config.yaml" {
			return errors.New("disk full")
		}
		return nil
	})
	testenv.WantError(t, Init(dir, opts), "disk full")
	restore()
	if err := Init(dir, opts); err != nil {
		t.Fatal(err)
	}
}

// Another program renews the operator's files, and not both at one moment.
func TestTheOperatorsFilesAreReadAgain(t *testing.T) {
	var folders [2]string
	for i := range folders {
		dir := t.TempDir()
		if folders[i] = Folder(dir); Init(dir, InitOptions{Hosts: []string{"localhost"}}) != nil {
			t.Fatal("no certificate to test with")
		}
	}
	now := time.Now()
	id, err := (&Config{folder: folders[0], TLSCertificate: anchorFile, TLSKey: anchorKeyFile}).Identity(nil, now)
	if err != nil {
		t.Fatal(err)
	}
	for i, name := range []string{anchorFile, anchorKeyFile} {
		if err := os.Rename(filepath.Join(folders[1], name), filepath.Join(folders[0], name)); err != nil {
			t.Fatal(err)
		}
		now = now.Add(2 * reloadInterval)
		current, err := id.Certificate(now)
		if renewed := i == 1; current.Leaf.Equal(id.Anchor) == renewed || (err == nil) != renewed {
			t.Errorf("after %s: %v", name, err)
		}
	}
}
