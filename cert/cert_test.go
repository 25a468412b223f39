package cert_test

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func commonName(cn string) cert.Name {
	return cert.NewName(cert.NewAttribute(cert.OIDCommonName(), cn))
}

func selfSigned(t testing.TB, change func(*cert.Draft)) *cert.Certificate {
	t.Helper()
	key, _ := keys.Generate(keys.P256)
	draft := cert.Draft{
		Serial: cert.SerialFromBytes([]byte{0, 0x80}), Algorithm: keys.P256.Algorithm(),
		Issuer: commonName("CA"), Subject: commonName("4D4D4D0000BC614E"),
		NotBefore: time.Date(2049, 12, 31, 23, 59, 59, 0, time.UTC), NotAfter: cert.Indefinite(),
		PublicKey:  key.Public().Marshal(),
		Extensions: cert.Extensions{{ID: cert.OIDKeyUsage(), Critical: true, Value: der.Flags(uint16(cert.KeyAgreement | cert.DecipherOnly))}},
	}
	change(&draft)
	tbs, err := draft.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	signature, _ := key.Sign(tbs)
	c, err := cert.Assemble(tbs, draft.Algorithm, signature)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestGoReadsWhatWeWrite(t *testing.T) {
	c := selfSigned(t, func(*cert.Draft) {})
	theirs, err := x509.ParseCertificate(c.Raw())
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(theirs.SerialNumber, theirs.Subject, theirs.NotBefore.Year(), theirs.NotAfter.Year(), int(theirs.KeyUsage))
	if want := "128 CN=4D4D4D0000BC614E 2049 9999 272"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if err := theirs.CheckSignature(theirs.SignatureAlgorithm, theirs.RawTBSCertificate, theirs.Signature); err != nil {
		t.Error(err)
	}
	if !bytes.Contains(c.Raw(), []byte("\x17\x0d491231235959Z\x18\x0f99991231235959Z")) {
		t.Error("the validity is not UTCTime, then GeneralizedTime")
	}
}

// Wherever crypto/x509 can read a corpus certificate too, it must see the same.
func TestCorpusParses(t *testing.T) {
	compared := 0
	for _, pattern := range []string{"pkits/certs/*", "smki/[cdo][aer]*.der", "gost/russian-ca/*", "gost/rfc9215/*.crt.pem"} {
		for _, file := range testenv.CorpusFiles(t, pattern) {
			all, err := cert.Decode(testenv.ReadFile(t, file))
			if err != nil {
				t.Errorf("%s: %v", file, err)
				continue
			}
			c := all[0]
			if _, err := c.PublicKey(); err != nil && (!errors.Is(err, keys.ErrUnsupported) ||
				!strings.Contains(err.Error(), "34.10-2001") && !strings.Contains(err.Error(), "DSA")) {
				t.Errorf("%s: %v", file, err)
			}
			if theirs, err := x509.ParseCertificate(c.Raw()); err == nil {
				compare(t, filepath.Base(file), c, theirs)
				compared++
			}
		}
	}
	if compared < 400 {
		t.Errorf("only %d certificates were compared", compared)
	}
}

func compare(t *testing.T, name string, ours *cert.Certificate, theirs *x509.Certificate) {
	e := ours.Extensions()
	subjectID, err1 := e.SubjectKeyID()
	authorityID, err2 := e.AuthorityKeyID()
	policies, err3 := e.Policies()
	constraints, err4 := e.BasicConstraints()
	_, err5 := e.SubjectAltNames()
	_, err6 := e.CRLDistributionPoints()
	if err := errors.Join(err1, err2, err3, err4, err5, err6); err != nil {
		t.Errorf("%s: %v", name, err)
	}
	got := fmt.Sprint(ours.Version(), strings.TrimLeft(ours.Serial().String(), "0"), ours.NotBefore(), ours.NotAfter(), int(ours.KeyUsage()),
		ours.IsCA(), constraints.PathLen, hex.EncodeToString(subjectID), hex.EncodeToString(authorityID),
		policies, ours.Subject().Text(cert.OIDCommonName()), hex.EncodeToString(ours.Issuer().Raw()))
	want := fmt.Sprint(theirs.Version, strings.TrimLeft(fmt.Sprintf("%X", theirs.SerialNumber), "0"), theirs.NotBefore, theirs.NotAfter, int(theirs.KeyUsage),
		theirs.IsCA, max(theirs.MaxPathLen, 0), hex.EncodeToString(theirs.SubjectKeyId), hex.EncodeToString(theirs.AuthorityKeyId),
		theirs.Policies, theirs.Subject.CommonName, hex.EncodeToString(theirs.RawIssuer))
	if got != want {
		t.Errorf("%s:\n got %s\nwant %s", name, got, want)
	}
}

func TestCorpusGOSTSignaturesVerify(t *testing.T) {
	var all []*cert.Certificate
	for _, file := range append(testenv.CorpusFiles(t, "gost/russian-ca/*"), testenv.CorpusFiles(t, "gost/rfc9215/*.crt.pem")...) {
		certificates, err := cert.Decode(testenv.ReadFile(t, file))
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, certificates...)
	}
	verified := 0
	for _, c := range all {
		if c.Algorithm().String() == "GOST R 34.10-2001" {
			continue
		}
		if !slices.ContainsFunc(all, func(issuer *cert.Certificate) bool {
			key, err := issuer.PublicKey()
			return err == nil && issuer.Subject().Equal(c.Issuer()) && c.CheckSignature(key) == nil
		}) {
			t.Errorf("no issuer's key verifies %v", c.Subject())
		}
		verified++
	}
	if verified != 20 {
		t.Errorf("%d certificates are signed with GOST 2012, want 20", verified)
	}
}

func TestOdditiesAreNotedNotRefused(t *testing.T) {
	tbs := selfSigned(t, func(*cert.Draft) {}).RawTBS()
	for _, c := range []struct {
		old, replacement string
		want             cert.Oddity
	}{
		{"\x02\x02\x00\x80", "\x02\x02\x00\x7F", cert.PaddedSerial},
		{"99991231235959Z", "20491231235959Z", cert.OddTime},
		{"\x01\x01\xFF\x04", "\x01\x01\x01\x04", cert.OddExtensions},
	} {
		parsed, err := cert.ParseTBS(bytes.Replace(tbs, []byte(c.old), []byte(c.replacement), 1))
		if err != nil || !parsed.Has(c.want) || parsed.Has(^c.want) {
			t.Errorf("%q: wrong oddities, or %v", c.replacement, err)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	raw := selfSigned(t, func(*cert.Draft) {}).Raw()
	for want, data := range map[string][]byte{
		"cut short":          raw[:len(raw)-1],
		"1 bytes follow":     append(slices.Clone(raw), 0),
		"malformed validity": bytes.Replace(raw, []byte("491231"), []byte("490231"), 1),
		"malformed issuer":   bytes.Replace(raw, []byte("\x0C\x02CA"), []byte("\x0C\x03CA"), 1),
		"limit of 64 KiB":    der.Signed{TBS: der.Sequence(make([]byte, 65<<10)), Algorithm: keys.P256.Algorithm().Marshal()}.Marshal(),
	} {
		_, err := cert.Parse(data)
		testenv.WantError(t, err, want)
	}
}

func TestBothAlgorithmsMustAgree(t *testing.T) {
	c := selfSigned(t, func(*cert.Draft) {})
	key, _ := c.PublicKey()
	other, _ := cert.Assemble(c.RawTBS(), keys.P384.Algorithm(), c.Signature())
	testenv.WantError(t, other.CheckSignature(key), "two different signature algorithms")
}

func TestTitleOf(t *testing.T) {
	const title = "4D4D4D0000BC614E"
	hardware := func(serial string) cert.Extensions {
		name := cert.HardwareModule{Type: cert.OIDAnyPolicy(), Serial: testenv.Hex(t, serial)}.Name()
		return cert.Extensions{{ID: cert.OIDSubjectAltName(), Value: der.Sequence(name.Marshal())}}
	}
	organisation := cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "Supplier"),
		cert.Attribute{Type: cert.OIDUniqueIdentifier(), Tag: 3, Value: testenv.Hex(t, "00"+title)})
	for _, c := range []struct {
		subject    cert.Name
		extensions cert.Extensions
		want       string
	}{
		{commonName(strings.ToLower(title)), nil, title},
		{cert.Name{}, hardware(title), title},
		{commonName(title), hardware(title), title},
		{organisation, nil, title},
		{commonName(title), hardware("4D4D4D0000000001"), "two system titles"},
		{commonName("meter 1"), hardware(title), `CN "meter 1" is not a system title`},
		{commonName("4D4D4D00 00BC614E"), nil, "is not a system title"},
		{cert.Name{}, hardware("01"), "names no system title"},
	} {
		got, err := cert.TitleOf(c.subject, c.extensions)
		if c.want != title {
			testenv.WantError(t, err, c.want)
		} else if err != nil || got.String() != title {
			t.Errorf("%v: %v, %v", c.subject, got, err)
		}
	}
}

func TestNamesPrintAsText(t *testing.T) {
	name := cert.NewName(
		cert.NewAttribute(cert.OIDOrganization(), "A, CN=B\x1b[2J"),
		cert.Attribute{Type: cert.OIDCommonName(), Tag: 30, Value: []byte{4, 0x23, 4, 0x26}},
		cert.Attribute{Type: cert.OIDUniqueIdentifier(), Tag: 3, Value: []byte{0, 1}, Joined: true})
	parsed, err := cert.ParseName(name.Raw())
	if want := `O=A\, CN=B\x1B[2J, CN=УЦ + x500UniqueIdentifier=#03020001`; err != nil || parsed.String() != want {
		t.Errorf("got %s, %v", parsed, err)
	}
}

func TestSerials(t *testing.T) {
	for _, c := range []struct{ typed, content, printed string }{
		{"1", "01", "01"}, {"00:ff", "00FF", "FF"}, {"0x0100", "0100", "0100"}, {"0", "00", "00"},
		{"-1", "FF", "-01"}, {"-80", "80", "-80"}, {"-81", "FF7F", "-81"},
	} {
		serial, err := cert.ParseSerial(c.typed)
		if err != nil || serial != cert.SerialFromBytes(testenv.Hex(t, c.content)) || serial.String() != c.printed {
			t.Errorf("%s: %X prints as %v, %v", c.typed, serial.Bytes(), serial, err)
		}
	}
	for _, typed := range []string{"", "foobar", "meter.pem", "-", strings.Repeat("1", 121)} {
		_, err := cert.ParseSerial(typed)
		testenv.WantError(t, err, "not a serial number")
	}
}

func TestReasons(t *testing.T) {
	for typed, want := range map[string]cert.Reason{"key-compromise": 1, "CACompromise": 2, "hold": 6, "privilege_withdrawn": 9} {
		if got, err := cert.ParseReason(typed); err != nil || got != want {
			t.Errorf("%s: %v, %v", typed, got, err)
		}
	}
	_, err := cert.ParseReason("")
	testenv.WantError(t, err, "invalid revocation reason")
}

func FuzzParse(f *testing.F) {
	f.Add(selfSigned(f, func(*cert.Draft) {}).Raw())
	files, _ := filepath.Glob("../testdata/certs/*/*.pem")
	for _, file := range files {
		if certificates, err := cert.Decode(testenv.ReadFile(f, file)); err == nil {
			f.Add(certificates[0].Raw())
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := cert.Parse(data)
		if err != nil {
			return
		}
		e := c.Extensions()
		names, _ := e.SubjectAltNames()
		points, _ := e.CRLDistributionPoints()
		policies, _ := e.Policies()
		title, _ := c.Title()
		key, _ := c.PublicKey()
		text := fmt.Sprint(c.Subject(), c.Issuer(), c.Serial(), c.KeyUsage(), c.IsCA(), c.Algorithm(), names, points, policies, title, key)
		if strings.ContainsAny(text, "\x1b\n\r") {
			t.Errorf("a control character gets through: %q", text)
		}
		if again := cert.NewName(c.Subject().Attributes()...); !again.Equal(c.Subject()) {
			t.Errorf("the subject's attributes encode as %X", again.Raw())
		}
	})
}
