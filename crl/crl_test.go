package crl_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

var (
	now    = time.Date(2030, 6, 1, 12, 0, 0, 0, time.UTC)
	issuer = cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "Test CA"))
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func serial(hex string) cert.Serial { return must(cert.ParseSerial(hex)) }

func each(entries ...crl.Entry) iter.Seq2[crl.Entry, error] {
	return func(yield func(crl.Entry, error) bool) {
		for _, e := range entries {
			if !yield(e, nil) {
				return
			}
		}
	}
}

// nth returns a serial of 16 bytes, as dlmsca issues them.
func nth(i int) cert.Serial {
	b := [16]byte{0x40}
	binary.BigEndian.PutUint64(b[8:], uint64(i)*0x9E3779B97F4A7C15)
	return cert.SerialFromBytes(b[:])
}

func many(n int) iter.Seq2[crl.Entry, error] {
	return func(yield func(crl.Entry, error) bool) {
		for i := 0; i < n && yield(crl.Entry{Serial: nth(i), Time: now, Reason: cert.Superseded}, nil); i++ {
		}
	}
}

func draft(entries iter.Seq2[crl.Entry, error]) crl.Draft {
	return crl.Draft{
		Algorithm: keys.P256.Algorithm(), Issuer: issuer, ThisUpdate: now, NextUpdate: now.AddDate(0, 1, 0),
		AuthorityKeyID: []byte{1, 2, 3, 4}, Number: big.NewInt(128), Entries: entries,
	}
}

func sign(key *keys.PrivateKey, d crl.Draft) *crl.List {
	d.Algorithm = key.Suite().Algorithm()
	tbs := must(d.Marshal())
	return must(crl.Assemble(tbs, d.Algorithm, must(key.Sign(tbs))))
}

// samples has each form of serial, time and entry extension.
var samples = []crl.Entry{
	{Serial: serial("01"), Time: time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC)},
	{Serial: serial("80"), Time: time.Date(2049, 12, 31, 23, 59, 59, 0, time.UTC), Reason: cert.CertificateHold},
	{Serial: serial("-80"), Time: time.Date(2050, 1, 1, 0, 0, 0, 0, time.UTC), InvalidSince: now},
	{Serial: serial("7F0102030405060708090A0B0C0D0E0F10111213"), Time: now, Reason: cert.KeyCompromise, InvalidSince: now.AddDate(0, 0, -1)},
}

func describe(e crl.Entry) string { return fmt.Sprint(e.Serial, e.Time, e.Reason, e.InvalidSince) }

func TestEverySuiteSignsACRL(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		key := must(keys.Generate(suite))
		l := sign(key, draft(each(samples...)))
		if err := l.CheckSignature(key.Public()); err != nil {
			t.Errorf("%v: %v", suite, err)
		}
		if err := l.CheckSignature(must(keys.Generate(suite)).Public()); !errors.Is(err, keys.ErrSignature) {
			t.Errorf("%v with another key: %v", suite, err)
		}
		altered := must(crl.Parse(bytes.Replace(l.Raw(), []byte("491231"), []byte("491230"), 1)))
		if err := altered.CheckSignature(key.Public()); !errors.Is(err, keys.ErrSignature) {
			t.Errorf("%v after a change: %v", suite, err)
		}
		if !slices.EqualFunc(slices.Collect(l.Entries()), samples, func(a, b crl.Entry) bool { return describe(a) == describe(b) }) {
			t.Errorf("%v: entries %v", suite, slices.Collect(l.Entries()))
		}
		if l.Has(^crl.EntryExtensions) {
			t.Errorf("%v: our own list has an oddity", suite)
		}
	}
}

func TestSignatureNeedsTheWholeEnvelope(t *testing.T) {
	key := must(keys.Generate(keys.P256))
	l := sign(key, draft(nil))
	testenv.WantError(t, must(crl.ParseTBS(l.RawTBS())).CheckSignature(key.Public()), "not signed yet")
	mixed := must(crl.Assemble(l.RawTBS(), keys.P384.Algorithm(), l.Signature()))
	testenv.WantError(t, mixed.CheckSignature(key.Public()), "two different signature algorithms")
}

func TestFind(t *testing.T) {
	for _, n := range []int{0, 1, 2, 5000} { // the last spans several of a draft's chunks
		l := must(crl.ParseTBS(must(draft(many(n)).Marshal())))
		if l.Len() != n || l.Has(crl.EmptyEntries) {
			t.Fatalf("%d entries, want %d and no empty field", l.Len(), n)
		}
		for i := range 2*n + 1 {
			if e, found := l.Find(nth(i)); found != (i < n) || found && e.Serial != nth(i) {
				t.Fatalf("of %d, serial %d: %v, %v", n, i, e, found)
			}
		}
	}
	l := must(crl.ParseTBS(must(draft(each(samples...)).Marshal())))
	for text, want := range map[string]bool{"80": true, "-80": true, "-01": false, "FF": false, "00": false} {
		if _, found := l.Find(serial(text)); found != want {
			t.Errorf("serial %s: found is %v", text, found)
		}
	}
}

func TestParsingKeepsNothingForEachEntry(t *testing.T) {
	allocations := func(n int) float64 {
		tbs := must(draft(many(n)).Marshal())
		return testing.AllocsPerRun(3, func() { must(crl.ParseTBS(tbs)) })
	}
	if few, lots := allocations(1), allocations(2000); lots > few {
		t.Errorf("%v allocations for 2,000 entries, %v for one", lots, few)
	}
}

func TestDraftRefusals(t *testing.T) {
	late := time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)
	for want, change := range map[string]func(*crl.Draft){
		"needs a signature algorithm": func(d *crl.Draft) { d.Algorithm = keys.Algorithm{} },
		"a time of issue":             func(d *crl.Draft) { d.ThisUpdate = time.Time{} },
		"cannot pass the year 9999":   func(d *crl.Draft) { d.NextUpdate = late },
		"cannot be negative":          func(d *crl.Draft) { d.Number = big.NewInt(-1) },
		"needs a serial":              func(d *crl.Draft) { d.Entries = each(crl.Entry{Time: now}) },
		"serial 05 needs a time":      func(d *crl.Draft) { d.Entries = each(crl.Entry{Serial: serial("05")}) },
		"none after the year 9999":    func(d *crl.Draft) { d.Entries = each(crl.Entry{Serial: nth(1), Time: now, InvalidSince: late}) },
		"has reason 7":                func(d *crl.Draft) { d.Entries = each(crl.Entry{Serial: nth(1), Time: now, Reason: 7}) },
		"would lose its issuer":       func(d *crl.Draft) { d.Entries = each(slices.Collect(indirect().Entries())...) },
		"the disk is gone": func(d *crl.Draft) {
			d.Entries = func(yield func(crl.Entry, error) bool) {
				_ = yield(samples[0], nil) && yield(crl.Entry{}, errors.New("the disk is gone"))
			}
		},
	} {
		d := draft(nil)
		change(&d)
		_, err := d.Marshal()
		testenv.WantError(t, err, want)
	}
}

func TestDecode(t *testing.T) {
	l := sign(must(keys.Generate(keys.P256)), draft(each(samples...)))
	for form, data := range map[string][]byte{
		"DER": l.Raw(), "PEM": l.PEM(), "base64": []byte(base64.StdEncoding.EncodeToString(l.Raw())), "hex": fmt.Appendf(nil, "% X\r\n", l.Raw()),
	} {
		if lists, err := crl.Decode(data); err != nil || len(lists) != 1 || !bytes.Equal(lists[0].Raw(), l.Raw()) {
			t.Errorf("%s: %d lists, %v", form, len(lists), err)
		}
	}
	if lists, err := crl.Decode(slices.Concat(l.PEM(), l.PEM())); len(lists) != 2 {
		t.Errorf("a bundle: %d lists, %v", len(lists), err)
	}
	damaged := bytes.Replace(l.Raw(), []byte("491231"), []byte("491331"), 1)
	_, err := crl.Decode(fmt.Appendf(l.PEM(), "-----BEGIN X509 CRL-----\n%s\n-----END X509 CRL-----\n", base64.StdEncoding.EncodeToString(damaged)))
	testenv.WantError(t, err, "CRL 2 of 2", "malformed entry number 2")
}
