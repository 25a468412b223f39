package templates_test

import (
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

var (
	now    = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)
	title  = systitle.Title{0x4D, 0x4D, 0x4D, 0, 0, 0xBC, 0x61, 0x4E}
	suites = []keys.Suite{keys.P256, keys.P384, keys.GOST}
)

// must stops on a fault of the test's own setting up.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func parse(text string) *templates.Template { return must(templates.Parse("test", []byte(text))) }

// A party is a key and its certificate.
type party struct {
	*cert.Certificate
	key *keys.PrivateKey
}

// input returns what a certificate for key needs. The zero party signs roots.
func (issuer party) input(key *keys.PrivateKey) templates.Input {
	return templates.Input{
		Serial: cert.SerialFromBytes([]byte("a serial of 16 b")), Key: key.Public(), Issuer: issuer.Certificate,
		Now: now, Title: title, CommonName: "CA " + key.Public().Fingerprint().String()[:4] + " CA",
	}
}

// issue takes the engine's way: build, approve, sign.
func (issuer party) issue(t *templates.Template, key *keys.PrivateKey, changes ...func(*templates.Input)) party {
	in := issuer.input(key)
	for _, change := range changes {
		change(&in)
	}
	approved := must(profiles.Approve(must(t.Build(in)).TBS, t.Profile(), in.Issuer))
	if issuer.key == nil {
		issuer.key = key
	}
	return party{must(cert.Assemble(approved.Bytes(), approved.Algorithm(), must(issuer.key.Sign(approved.Bytes())))), key}
}

func newKey(suite keys.Suite) *keys.PrivateKey { return must(keys.Generate(suite)) }

func builtin(name string) *templates.Template { return must(templates.Builtin(name)) }

func newPKI(suite keys.Suite) (root, sub party) {
	root = party{}.issue(builtin("root"), newKey(suite))
	return root, root.issue(builtin("sub-ca"), newKey(suite))
}

// withUKRequest adds a request that asks for a role and a hardware type.
func withUKRequest(in *templates.Input) {
	module := cert.HardwareModule{Type: must(cert.ParseOID("1.3.6.1.4.1.32473.2")), Serial: title[:]}
	in.Request = must(csr.Draft{
		Subject:    cert.NewName(cert.NewAttribute(cert.OIDOrganizationalUnit, "0a")),
		Extensions: profiles.SMKIDeviceDataSign.Extensions(profiles.Content{AltNames: []cert.GeneralName{module.Name()}}),
	}.Sign(newKey(keys.P256)))
}

func TestBuiltinsLintClean(t *testing.T) {
	for _, pair := range [][2]keys.Suite{{keys.P256, keys.P256}, {keys.P384, keys.P384}, {keys.P384, keys.P256}, {keys.GOST, keys.GOST}} {
		root, sub := newPKI(pair[0])
		for _, name := range templates.Names() {
			template := builtin(name)
			profile, top, issuer := template.Profile(), root, sub
			if profile.IsSMKI() {
				if pair[0] != keys.P256 {
					continue
				}
				top = party{}.issue(builtin("smki-root"), newKey(keys.P256))
				issuer = top.issue(builtin("smki-ca"), newKey(keys.P256))
			}
			if profile.IsRoot() {
				issuer = party{}
			} else if profile.IsCA() {
				issuer = top
			}
			c := issuer.issue(template, newKey(pair[1]), withUKRequest).Certificate
			if got := profiles.Detect(c); got != profile {
				t.Errorf("%s %v: detected as %v", name, pair, got)
			}
			for _, with := range []*cert.Certificate{nil, issuer.Certificate} {
				for _, f := range profiles.Lint(c, profiles.Options{Issuer: with}) {
					if f.Rule != "gost-tls" {
						t.Errorf("%s %v: %v", name, pair, f)
					}
				}
			}
		}
	}
}

func BenchmarkBuildAndApprove(b *testing.B) {
	template := builtin("meter-datasign")
	for _, suite := range suites {
		_, sub := newPKI(suite)
		in := sub.input(newKey(suite))
		b.Run(suite.String(), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(profiles.Approve(must(template.Build(in)).TBS, profiles.DataSign, in.Issuer))
			}
		})
	}
}
