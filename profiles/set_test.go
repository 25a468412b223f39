package profiles_test

import (
	"crypto/elliptic"
	"math/big"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

type fileName string

func (f fileName) String() string { return string(f) }

func TestSet(t *testing.T) {
	serial := func(s *sample) { s.serial = []byte{9} }
	key := func(s *sample) { s.spki = issuerKeys[keys.P256].Public().Marshal() }
	title := setSubject(cn("4D4D4D0000000001"))
	agreement := setCritical(cert.OIDKeyUsage(), der.Flags(uint16(cert.KeyAgreement)))
	issuer := func(s *sample) { s.issuerName = []cert.Attribute{cn("Other CA")} }
	compressed := func(s *sample) {
		point := holderKeys[keys.P256].Public().Point()
		short := elliptic.MarshalCompressed(elliptic.P256(), new(big.Int).SetBytes(point[:32]), new(big.Int).SetBytes(point[32:]))
		algorithm := der.Sequence(dotted("1.2.840.10045.2.1").Marshal(), dotted("1.2.840.10045.3.1.7").Marshal())
		s.spki = der.Sequence(algorithm, der.Element(asn1.BIT_STRING, append([]byte{0}, short...)))
	}
	for _, test := range []struct {
		name    string
		profile profiles.Profile
		changes []mutation
		revoked bool
		want    string
	}{
		{"a second copy", profiles.DataSign, nil, false, ""},
		{"a renewal", profiles.DataSign, []mutation{serial}, false, ""},
		{"another meter", profiles.DataSign, []mutation{serial, key, title}, false, ""},
		{"the meter's other key", profiles.DataSign, []mutation{serial, key, agreement}, false, ""},
		{"one key in two meters", profiles.DataSign, []mutation{serial, title}, false, "set-key-repeated"},
		{"one key in two encodings", profiles.DataSign, []mutation{serial, title, compressed}, false, "set-key-repeated"},
		{"one key for two uses", profiles.DataSign, []mutation{serial, agreement}, true, "set-key-repeated"},
		{"one serial", profiles.DataSign, []mutation{key, title}, true, "set-serial-repeated"},
		{"one serial under two issuers", profiles.DataSign, []mutation{key, title, issuer}, false, ""},
		{"a cloned meter", profiles.DataSign, []mutation{serial, key}, false, "set-title-keys"},
		{"a replaced key", profiles.DataSign, []mutation{serial, key}, true, ""},
		{"an organisation's other role", profiles.SMKIOrgDataSign, []mutation{serial, key, setSubject(ou("03"), uniqueIdentifier())}, false, ""},
		{"a root's cross-certificate", profiles.Root, []mutation{issuer}, false, ""},
		{"a CA's new key", profiles.SubCA, []mutation{serial, key}, false, ""},
		{"one key in two CAs", profiles.SubCA, []mutation{serial, setSubject(cn("Other CA"))}, false, "set-key-repeated"},
	} {
		var set profiles.Set[fileName]
		s := newSample(test.profile, keys.P256)
		if got := set.Add(s.certificate(), "first.pem", true); got != nil {
			t.Errorf("%s: the first: %v", test.name, got)
		}
		for _, change := range test.changes {
			change(s)
		}
		got := set.Add(s.certificate(), "second.pem", !test.revoked)
		if strings.Join(ruleNames(got), " ") != test.want || got != nil && !strings.Contains(got[0].Found, "first.pem") {
			t.Errorf("%s: %v", test.name, got)
		}
	}
}
