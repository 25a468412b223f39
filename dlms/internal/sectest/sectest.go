// Package sectest gives tests the standards' worked examples, and certificates
// for their keys.
package sectest

import (
	"bytes"
	"embed"
	"encoding/hex"
	"encoding/json"
	"maps"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

//go:embed testdata/*.json
var files embed.FS

// An Example is a worked example's named values.
type Example struct {
	ID     string
	values map[string]string
}

// Examples returns those of green-book, r-1323565-1-032 or gbcs.
func Examples(t testing.TB, name string) []Example {
	t.Helper()
	var file struct{ Examples []map[string]any }
	data, err := files.ReadFile("testdata/" + name + ".json")
	Check(t, err)
	Check(t, json.Unmarshal(data, &file))
	var examples []Example
	for _, fields := range file.Examples {
		e := Example{ID: fields["id"].(string), values: map[string]string{}}
		for _, prose := range []string{"id", "title", "source", "note"} {
			delete(fields, prose)
		}
		e.flatten(fields)
		examples = append(examples, e)
	}
	return examples
}

func (e Example) flatten(fields map[string]any) {
	for name, value := range fields {
		if group, ok := value.(map[string]any); ok {
			e.flatten(group)
		} else {
			e.values[name] = value.(string)
		}
	}
}

// Values gives one test an example's values, and records which it has read.
type Values struct {
	t           *testing.T
	all, unread map[string]string
}

// Use returns the example's values, and fails t if it leaves one unread.
func (e Example) Use(t *testing.T) Values {
	v := Values{t, e.values, maps.Clone(e.values)}
	t.Cleanup(func() {
		for name := range v.unread {
			if !t.Failed() {
				t.Errorf("%s: nothing checks %s", e.ID, name)
			}
		}
	})
	return v
}

// Has reports whether the example has a value.
func (v Values) Has(name string) bool { return v.all[name] != "" }

// Bytes returns a value.
func (v Values) Bytes(name string) []byte {
	v.t.Helper()
	b, err := hex.DecodeString(v.all[name])
	if err != nil || len(b) == 0 {
		v.t.Fatalf("the example has no %s (%v)", name, err)
	}
	delete(v.unread, name)
	return b
}

// Title returns a value that is a system title.
func (v Values) Title(name string) systitle.Title { return systitle.Title(v.Bytes(name)) }

// Private returns a value that is a private key, after comparing its public
// key with the value named public, unless that is "".
func (v Values) Private(curve keys.Suite, name, public string) *keys.PrivateKey {
	v.t.Helper()
	key, err := keys.NewPrivateKey(curve, v.Bytes(name))
	Check(v.t, err)
	if public != "" {
		v.Want(public, key.Public().Point())
	}
	return key
}

// Public returns a value that is a public key.
func (v Values) Public(curve keys.Suite, name string) *keys.PublicKey {
	v.t.Helper()
	key, err := keys.NewPublicKey(curve, v.Bytes(name))
	Check(v.t, err)
	return key
}

// Want fails the test unless the parts, joined, are the named value.
func (v Values) Want(name string, parts ...[]byte) {
	v.t.Helper()
	got := bytes.Join(parts, nil)
	want := v.Bytes(name)
	if !bytes.Equal(got, want) {
		v.t.Errorf("%s:\n got %x\nwant %x", name, got, want)
	}
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Key returns a new private key.
func Key(t testing.TB, curve keys.Suite) *keys.PrivateKey {
	t.Helper()
	key, err := keys.Generate(curve)
	Check(t, err)
	return key
}

// Certificate returns a certificate of a key, from an issuer that nobody knows.
func Certificate(t testing.TB, title systitle.Title, usage cert.KeyUsage, key *keys.PublicKey, more ...cert.Extension) *cert.Certificate {
	t.Helper()
	issuer := Key(t, key.Suite())
	serial, err := cert.ParseSerial("01")
	Check(t, err)
	tbs, err := cert.Draft{
		Serial: serial, Algorithm: key.Suite().Algorithm(),
		Issuer:    cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "Test issuer")),
		Subject:   cert.NewName(cert.NewAttribute(cert.OIDCommonName(), title.String())),
		NotBefore: time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: cert.Indefinite(),
		PublicKey:  key.Marshal(),
		Extensions: append(cert.Extensions{{ID: cert.OIDKeyUsage(), Critical: true, Value: der.Flags(uint16(usage))}}, more...),
	}.Marshal()
	Check(t, err)
	signature, err := issuer.Sign(tbs)
	Check(t, err)
	c, err := cert.Assemble(tbs, key.Suite().Algorithm(), signature)
	Check(t, err)
	return c
}
