package crl_test

import (
	"fmt"
	"slices"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// The extensions of a CRL's entries (RFC 5280 5.3).
var (
	oidReasonCode, _        = cert.ParseOID("2.5.29.21")
	oidInvalidityDate, _    = cert.ParseOID("2.5.29.24")
	oidCertificateIssuer, _ = cert.ParseOID("2.5.29.29")
)

// These write by hand what a Draft would refuse to.

var clock = der.AppendTime(nil, now)

func integer(content ...byte) []byte { return der.Element(asn1.INTEGER, content) }

func tbs(rest ...[]byte) []byte {
	return der.Sequence(integer(1), keys.P256.Algorithm().Marshal(), issuer.Raw(), clock, slices.Concat(rest...))
}

func entry(serial byte, extensions ...cert.Extension) []byte {
	if extensions == nil {
		return der.Sequence(integer(serial), clock)
	}
	return der.Sequence(integer(serial), clock, cert.Extensions(extensions).Marshal())
}

func withEntries(entries ...[]byte) []byte { return tbs(der.Sequence(entries...)) }

func withExtension(id cert.OID, value []byte) *crl.List {
	return must(crl.ParseTBS(tbs(der.Element(der.Explicit(0), cert.Extensions{{ID: id, Value: value}}.Marshal()))))
}

func issuedBy(host string) cert.Extension {
	name := cert.GeneralName{Kind: cert.DNSName, Value: []byte(host)}
	return cert.Extension{ID: oidCertificateIssuer, Critical: true, Value: der.Sequence(name.Marshal())}
}

func indirect() *crl.List {
	return must(crl.ParseTBS(withEntries(entry(1), entry(2, issuedBy("a")), entry(1), entry(1, issuedBy("b")), entry(3))))
}

func TestAnIssuerCarriesOverToLaterEntries(t *testing.T) {
	l := indirect()
	list := func(entries []crl.Entry) (s string) {
		for _, e := range entries {
			s += fmt.Sprint(e.Serial, e.Issuer(), ";")
		}
		return s
	}
	for want, entries := range map[string][]crl.Entry{
		"01 [];02 [DNS:a];01 [DNS:a];01 [DNS:b];03 [DNS:b];": slices.Collect(l.Entries()),
		"01 [];01 [DNS:a];01 [DNS:b];":                       slices.Collect(l.Lookup(serial("01"))),
		"03 [DNS:b];":                                        slices.Collect(l.Lookup(serial("03"))),
	} {
		if got := list(entries); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestOddities(t *testing.T) {
	reason := cert.Extension{ID: oidReasonCode, Value: der.Element(asn1.ENUM, []byte{1})}
	date := func(tag asn1.Tag, text string) cert.Extension {
		return cert.Extension{ID: oidInvalidityDate, Value: der.Element(tag, []byte(text))}
	}
	spelledOut := der.Sequence(der.Sequence(crl.OIDNumber().Marshal(), der.Element(asn1.BOOLEAN, []byte{0}), der.Element(asn1.OCTET_STRING, integer(1))))
	const extended, bad = crl.EntryExtensions, crl.EntryExtensions | crl.BadEntryExtension
	for name, c := range map[string]struct {
		tbs  []byte
		want crl.Oddity
	}{
		"none":                     {withEntries(entry(1)), 0},
		"padded serial":            {withEntries(der.Sequence(integer(0, 0, 1), clock)), crl.PaddedSerial},
		"GeneralizedTime too soon": {tbs(der.AppendGeneralizedTime(nil, now)), crl.OddTime},
		"the same in an entry":     {withEntries(der.Sequence(integer(1), der.AppendGeneralizedTime(nil, now))), crl.OddTime},
		"no entries in the field":  {withEntries(), crl.EmptyEntries},
		"no extensions in a list":  {tbs(der.Element(der.Explicit(0), der.Sequence())), crl.OddExtensions},
		"critical FALSE":           {tbs(der.Element(der.Explicit(0), spelledOut)), crl.OddExtensions},
		"a reason":                 {withEntries(entry(1, reason)), extended},
		"two reasons":              {withEntries(entry(1, reason, reason)), bad},
		"an INTEGER reason":        {withEntries(entry(1, cert.Extension{ID: oidReasonCode, Value: integer(1)})), bad},
		"a UTCTime invalidity":     {withEntries(entry(1, date(asn1.UTCTime, "300101000000Z"))), bad},
		"an offset invalidity":     {withEntries(entry(1, date(asn1.GeneralizedTime, "20300101000000+0100"))), extended | crl.OddTime},
		"an unknown extension":     {withEntries(entry(1, cert.Extension{ID: cert.OIDKeyUsage()})), extended},
		"a critical one":           {withEntries(entry(1, cert.Extension{ID: cert.OIDKeyUsage(), Critical: true})), extended | crl.CriticalEntryExtension},
		"an issuer":                {withEntries(entry(1, issuedBy("a"))), extended | crl.IndirectEntries},
		"an empty issuer":          {withEntries(entry(1, cert.Extension{ID: oidCertificateIssuer, Value: der.Sequence()})), bad | crl.IndirectEntries},
	} {
		l := must(crl.ParseTBS(c.tbs))
		for bit := crl.Oddity(1); bit != 0; bit <<= 1 {
			if l.Has(bit) != (c.want&bit != 0) {
				t.Errorf("%s: Has(%#x) is %v", name, bit, l.Has(bit))
			}
		}
		if _, found := l.Find(serial("01")); found != (l.Len() > 0) {
			t.Errorf("%s: the entry is lost", name)
		}
	}
}

func TestUnreadable(t *testing.T) {
	huge := cert.Extension{ID: cert.OIDKeyUsage(), Value: make([]byte, 64<<10)}
	algorithm := keys.P256.Algorithm().Marshal()
	for want, data := range map[string][]byte{
		"malformed tbsCertList":           integer(1),
		"malformed version":               der.Sequence(integer(0xFF)),
		"malformed signature algorithm":   der.Sequence(integer(1), der.Sequence()),
		"malformed issuer":                der.Sequence(algorithm, der.Sequence(integer(1))),
		"malformed thisUpdate":            der.Sequence(algorithm, issuer.Raw()),
		"malformed nextUpdate":            tbs(der.Element(asn1.UTCTime, []byte("soon"))),
		"malformed revokedCertificates":   tbs([]byte{0x30, 5}),
		"malformed entry number 2":        withEntries(entry(1), der.Sequence(integer(), clock)),
		"malformed entry number 1":        withEntries(der.Sequence(integer(1), clock, integer(1))),
		"entry number 1: larger than the": withEntries(entry(1, huge)),
		"malformed crlExtensions":         tbs(der.Element(der.Explicit(0), der.Sequence(integer(1)))),
		"crlExtensions: larger than the":  tbs(der.Element(der.Explicit(0), cert.Extensions{huge}.Marshal())),
		"unknown fields follow":           tbs(integer(1)),
	} {
		_, err := crl.ParseTBS(data)
		testenv.WantError(t, err, "not a readable CRL", want)
	}
	_, err := crl.Parse(make([]byte, 256<<20+1))
	testenv.WantError(t, err, "limit of 256 MiB")
}

func TestMalformedExtensionsAreLeftToTheirReaders(t *testing.T) {
	_, err := withExtension(crl.OIDNumber(), integer(0xFF)).Number()
	testenv.WantError(t, err, "malformed cRLNumber")
	_, err = withExtension(crl.OIDDeltaIndicator(), der.Sequence()).BaseNumber()
	testenv.WantError(t, err, "malformed deltaCRLIndicator")
	for _, value := range [][]byte{
		integer(1), der.Sequence(integer(1)), der.Sequence(der.Element(der.Implicit(3))),
		der.Sequence(der.Element(der.Explicit(0), der.Element(der.Explicit(0)))),
		der.Sequence(der.Element(der.Explicit(0), der.Element(der.Explicit(1)))),
	} {
		_, err = withExtension(crl.OIDIssuingDistributionPoint(), value).Scope()
		testenv.WantError(t, err, "malformed issuingDistributionPoint")
	}
}

func FuzzParseTBS(f *testing.F) {
	f.Add(must(draft(each(samples...)).Marshal()))
	f.Add(indirect().RawTBS())
	f.Add(withExtension(crl.OIDIssuingDistributionPoint(), der.Sequence(
		der.Element(der.Explicit(0), der.Element(der.Explicit(0), der.Element(der.Implicit(6), []byte("x:y")))),
		der.Element(der.Implicit(3), []byte{7, 0x80}))).RawTBS())
	f.Fuzz(func(t *testing.T, data []byte) {
		l, err := crl.Assemble(data, keys.P256.Algorithm(), []byte{1})
		if err != nil {
			return
		}
		_, _ = l.Number()
		_, _ = l.BaseNumber()
		_, _ = l.Scope()
		count := 0
		for e := range l.Entries() {
			count++
			same := func(other crl.Entry) bool {
				return describe(e) == describe(other) && fmt.Sprint(e.Issuer(), e.Extensions()) == fmt.Sprint(other.Issuer(), other.Extensions())
			}
			if count < 50 && !slices.ContainsFunc(slices.Collect(l.Lookup(e.Serial)), same) {
				t.Fatalf("entry %d cannot be looked up", count)
			}
		}
		if count != l.Len() {
			t.Fatalf("%d entries, but Len is %d", count, l.Len())
		}
	})
}
