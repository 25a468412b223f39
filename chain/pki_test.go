package chain_test

import (
	"errors"
	"math/big"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// This file makes small PKIs, well formed unless a test says otherwise.

const day = 24 * time.Hour

var (
	now     = time.Date(2030, 6, 1, 12, 0, 0, 0, time.UTC)
	counter atomic.Int64 // serials and CRL numbers
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func oid(dotted string) cert.OID { return must(cert.ParseOID(dotted)) }

// A testCA is a name and a key, and its first certificate.
type testCA struct {
	name cert.Name
	key  *keys.PrivateKey
	cert *cert.Certificate
}

type edit func(*cert.Draft)

func named(cns ...string) cert.Name {
	var attributes []cert.Attribute
	for _, cn := range cns {
		attributes = append(attributes, cert.NewAttribute(cert.OIDCommonName(), cn))
	}
	return cert.NewName(attributes...)
}

func newTestCA(cn string) *testCA {
	return &testCA{name: named(cn), key: must(keys.Generate(keys.P256))}
}

func (p *testCA) keyID() []byte {
	fingerprint := p.key.Public().Fingerprint()
	return fingerprint[:8]
}

func newRoot(cn string, edits ...edit) *testCA {
	p := newTestCA(cn)
	p.cert = p.issue(p, edits...)
	return p
}

func (p *testCA) ca(cn string, edits ...edit) *testCA {
	sub := newTestCA(cn)
	sub.cert = p.issue(sub, edits...)
	return sub
}

func (p *testCA) leaf(edits ...edit) *cert.Certificate {
	return p.ca("4D4D4D0000BC614E", append([]edit{without(cert.OIDBasicConstraints()), usage(cert.DigitalSignature)}, edits...)...).cert
}

// issue issues a CA certificate, unless the edits make it something else.
func (p *testCA) issue(subject *testCA, edits ...edit) *cert.Certificate {
	d := cert.Draft{
		Serial:    cert.SerialFromBytes(der.Unsigned(big.NewInt(counter.Add(1)).Bytes())),
		Algorithm: p.key.Suite().Algorithm(), Issuer: p.name, Subject: subject.name,
		NotBefore: now.Add(-100 * day), NotAfter: now.Add(100 * day), PublicKey: subject.key.Public().Marshal(),
		Extensions: cert.Extensions{
			{ID: cert.OIDBasicConstraints(), Critical: true, Value: der.Sequence(yes)},
			{ID: cert.OIDSubjectKeyID(), Value: der.Element(asn1.OCTET_STRING, subject.keyID())},
			{ID: cert.OIDAuthorityKeyID(), Value: der.Sequence(der.Element(der.Implicit(0), p.keyID()))},
		},
	}
	usage(cert.KeyCertSign | cert.CRLSign)(&d)
	for _, e := range edits {
		e(&d)
	}
	tbs := must(d.Marshal())
	return must(cert.Assemble(tbs, d.Algorithm, must(p.key.Sign(tbs))))
}

var yes = der.Element(asn1.BOOLEAN, []byte{0xFF})

func without(id cert.OID) edit {
	return func(d *cert.Draft) {
		d.Extensions = slices.DeleteFunc(d.Extensions, func(e cert.Extension) bool { return e.ID == id })
	}
}

func with(id cert.OID, critical bool, value []byte) edit {
	return func(d *cert.Draft) {
		without(id)(d)
		d.Extensions = append(d.Extensions, cert.Extension{ID: id, Critical: critical, Value: value})
	}
}

func usage(u cert.KeyUsage) edit { return with(cert.OIDKeyUsage(), true, der.Flags(uint16(u))) }

func pathLen(n byte) edit {
	return with(cert.OIDBasicConstraints(), true, der.Sequence(yes, der.Element(asn1.INTEGER, []byte{n})))
}

func expired(d *cert.Draft) { d.NotAfter = now.Add(-day) }

func noKeyIDs(d *cert.Draft) {
	without(cert.OIDSubjectKeyID())(d)
	without(cert.OIDAuthorityKeyID())(d)
}

type crlEdit func(*crl.Draft)

// crl issues a current list, with a higher number than any before it.
func (p *testCA) crl(edits ...crlEdit) *crl.List {
	d := crl.Draft{
		Algorithm: p.key.Suite().Algorithm(), Issuer: p.name, ThisUpdate: now.Add(-day), NextUpdate: now.Add(day),
		AuthorityKeyID: p.keyID(), Number: big.NewInt(counter.Add(1)),
	}
	for _, e := range edits {
		e(&d)
	}
	tbs := must(d.Marshal())
	return must(crl.Assemble(tbs, d.Algorithm, must(p.key.Sign(tbs))))
}

func revoking(c *cert.Certificate, reason cert.Reason) crlEdit {
	return func(d *crl.Draft) {
		d.Entries = func(yield func(crl.Entry, error) bool) {
			yield(crl.Entry{Serial: c.Serial(), Time: now.Add(-2 * day), Reason: reason}, nil)
		}
	}
}

func certs(list ...*cert.Certificate) []*cert.Certificate { return list }

// under returns the options with one anchor, at the tests' time.
func under(anchor *testCA, intermediates ...*cert.Certificate) chain.Options {
	return chain.Options{Anchors: certs(anchor.cert), Intermediates: intermediates, Time: now}
}

func withCRLs(opts chain.Options, lists ...*crl.List) chain.Options {
	opts.CRLs = lists
	return opts
}

// wantPath demands that the path from its first certificate be the given one,
// in whichever order the intermediates and CRLs come.
func wantPath(t *testing.T, opts chain.Options, want ...*cert.Certificate) (path *chain.Path) {
	t.Helper()
	opts.Intermediates, opts.CRLs = slices.Clone(opts.Intermediates), slices.Clone(opts.CRLs)
	for range 2 {
		var err error
		if path, err = chain.Verify(want[0], opts); err != nil {
			t.Fatal(err)
		}
		if !slices.Equal(path.Certificates, want) {
			t.Fatalf("the path is %s, want %s", describePath(path.Certificates), describePath(want))
		}
		slices.Reverse(opts.Intermediates)
		slices.Reverse(opts.CRLs)
	}
	return path
}

func describePath(path []*cert.Certificate) string {
	var names []string
	for _, c := range path {
		names = append(names, c.Subject().String()+" #"+c.Serial().String())
	}
	return strings.Join(names, " < ")
}

func wantInvalid(t *testing.T, c *cert.Certificate, opts chain.Options, reason chain.Reason, atFault *cert.Certificate, text ...string) chain.Error {
	t.Helper()
	_, err := chain.Verify(c, opts)
	return wantRefusal(t, err, reason, atFault, text...)
}

func wantRefusal(t *testing.T, err error, reason chain.Reason, atFault *cert.Certificate, text ...string) chain.Error {
	t.Helper()
	var e *chain.Error
	if !errors.As(err, &e) {
		t.Fatalf("got %v, want a refusal as %s", err, reason)
	}
	if e.Reason != reason || !slices.Equal(e.Certificate.Raw(), atFault.Raw()) || !slices.Contains(e.Path, e.Certificate) {
		t.Fatalf("got %s: %v\nwant %s for %s", e.Reason, e, reason, describePath(certs(atFault)))
	}
	testenv.WantError(t, err, append(text, atFault.Serial().String())...)
	return *e
}
