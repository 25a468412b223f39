package gostx509

import (
	"bytes"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var (
	key256, key512       = oid{1, 2, 643, 7, 1, 1, 1, 1}, oid{1, 2, 643, 7, 1, 1, 1, 2}
	digest256, digest512 = oid{1, 2, 643, 7, 1, 1, 2, 2}, oid{1, 2, 643, 7, 1, 1, 2, 3}
	setB, setC           = oid{1, 2, 643, 7, 1, 2, 1, 1, 2}, oid{1, 2, 643, 7, 1, 2, 1, 1, 3}
	cryptoProA, xchA     = oid{1, 2, 643, 2, 2, 35, 1}, oid{1, 2, 643, 2, 2, 36, 0}
	gost28147            = oid{1, 2, 643, 2, 2, 31, 1}
)

// The key d_sign_U of R 1323565.1.032 Annex A.4.1.
const (
	annexPrivate = "48494a4b4c4d4e4f4041424344454647bbbbaaaa999988884444555566667777"
	annexPublic  = "4317f72b8458cb1b76d6cb9191ae19f1ec202b243a4c3cb8975d6f395e6cf397" +
		"9de7576fd6d00dcd66902ea7bc3bf9ca0c017e010228e81b07736485259e2e08"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func element(kind tag.Tag, content ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(kind, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(content...)) })
	return b.BytesOrPanic()
}

func algorithm(name oid, params ...oid) []byte {
	var outer, inner cryptobyte.Builder
	outer.AddASN1ObjectIdentifier(name)
	for _, p := range params {
		inner.AddASN1ObjectIdentifier(p)
	}
	return element(tag.SEQUENCE, outer.BytesOrPanic(), element(tag.SEQUENCE, inner.BytesOrPanic()))
}

func spki(algorithm, xy []byte) []byte {
	return element(tag.SEQUENCE, algorithm, element(tag.BIT_STRING, []byte{0}, element(tag.OCTET_STRING, xy)))
}

func pkcs8(algorithm, number []byte, more ...byte) []byte {
	return element(tag.SEQUENCE, []byte{2, 1, 0}, algorithm, element(tag.OCTET_STRING, number), more)
}

func reversed(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}

func TestSignatureOfAnnexA3IsReversed(t *testing.T) {
	key := must(NewPublicKey(testenv.Hex(t, annexPublic)))
	message := testenv.Hex(t, "77006611552244338899aabbccddeeff001122334455667789abcdef")
	dlms := testenv.Hex(t, `d3b72bb12fb7da1a06f8e11acdec034ffcf14588301a3315bbe8cd611fc4545e
		a9fae88aeac47cd46a0858711d942223c523bfd53cbadff97e0eec1f69a3efca`)
	for range 2 {
		if !key.Verify(message, reversed(dlms)) || key.Verify(message, dlms) || key.Verify(message, nil) {
			t.Error("the signature must verify in X.509 order, and in that alone")
		}
		key.Precompute()
	}
}

func TestDepartures(t *testing.T) {
	xy := testenv.Hex(t, annexPublic)
	conforming := testenv.Hex(t, "305e301706082a85030701010101300b06092a85030701020101020343000440"+annexPublic)
	for _, c := range []struct {
		params []oid
		want   []Departure
	}{
		{[]oid{setB}, nil},
		{[]oid{setB, digest256}, []Departure{DigestForbidden}},
		{[]oid{setB, digest512}, []Departure{DigestForbidden, DigestWrong}},
		{[]oid{cryptoProA}, []Departure{DigestMissing, CryptoProName}},
		{[]oid{cryptoProA, digest256}, []Departure{CryptoProName}},
		{[]oid{xchA, digest512}, []Departure{DigestWrong, CryptoProName}},
		{[]oid{xchA, digest256, gost28147}, []Departure{ExtraParameter, CryptoProName}},
	} {
		key := must(ParsePublicKey(spki(algorithm(key256, c.params...), xy)))
		if got := key.Departures(); !slices.Equal(got, c.want) {
			t.Errorf("%v: departures %q, want %q", c.params, got, c.want)
		}
		if !key.IsParamSetB() || !bytes.Equal(key.Bytes(), xy) || !bytes.Equal(key.Marshal(), conforming) {
			t.Errorf("%v: read as %s and written as %x", c.params, key, key.Marshal())
		}
	}
	for d := DigestMissing; d <= CryptoProName; d++ {
		if strings.HasPrefix(d.String(), "Departure(") {
			t.Errorf("%s has no description", d)
		}
	}
}

func TestBadPublicKeys(t *testing.T) {
	xy, good := testenv.Hex(t, annexPublic), algorithm(key256, setB)
	for _, c := range []struct {
		der    []byte
		reason string
	}{
		{nil, "malformed SubjectPublicKeyInfo"},
		{append(spki(good, xy), 0), "malformed SubjectPublicKeyInfo"},
		{spki(element(tag.SEQUENCE), xy), "malformed key algorithm"},
		{spki(algorithm(key256), xy), "malformed GOST key parameters"},
		{spki(algorithm(key256, setB, digest256, gost28147, gost28147), xy), "malformed GOST key parameters"},
		{spki(algorithm(key256, oid{1, 2, 3}), xy), "unknown GOST parameter set 1.2.3"},
		{spki(algorithm(key512, setB), xy), "512-bit GOST key names a curve of the other size"},
		{element(tag.SEQUENCE, good, element(tag.BIT_STRING, []byte{0}, xy)), "not an OCTET STRING"},
		{spki(good, xy[1:]), "64 bytes, not 63"},
		{spki(good, reversed(xy)), "not on the curve paramSetB"},
		{spki(algorithm(key256, setC), xy), "not on the curve paramSetC"},
	} {
		_, err := ParsePublicKey(c.der)
		testenv.WantError(t, err, c.reason)
	}
}

func TestOtherAlgorithms(t *testing.T) {
	for _, c := range []struct {
		name oid
		want error
		says string
	}{
		{oid{1, 2, 840, 10045, 2, 1}, ErrNotGOST, "not a GOST key"},
		{oid{1, 2, 643, 2, 2, 19}, ErrLegacy, "unsupported legacy algorithm GOST R 34.10-2001"},
		{oid{1, 2, 643, 2, 2, 20}, ErrLegacy, "unsupported legacy algorithm GOST R 34.10-94"},
	} {
		_, public := ParsePublicKey(spki(algorithm(c.name, cryptoProA), testenv.Hex(t, annexPublic)))
		_, private := ParsePrivateKey(pkcs8(algorithm(c.name, cryptoProA), testenv.Hex(t, annexPrivate)))
		for _, err := range []error{public, private} {
			if testenv.WantError(t, err, c.says); !errors.Is(err, c.want) {
				t.Errorf("%v does not wrap %v", err, c.want)
			}
		}
	}
}

// forms returns the ways in which software stores the little-endian number d.
func forms(d []byte) map[string][]byte {
	q, _ := new(big.Int).SetString("ffffffffffffffffffffffffffffffff6c611070995ad10045841b09b761b893", 16)
	n := new(big.Int).SetBytes(reversed(d))
	var integer cryptobyte.Builder
	integer.AddASN1BigInt(n)
	masked := func(masks ...[]byte) []byte {
		rest := new(big.Int).Set(n)
		for _, m := range masks {
			rest.Mul(rest, new(big.Int).ModInverse(new(big.Int).SetBytes(reversed(m)), q)).Mod(rest, q)
		}
		return append(reversed(rest.FillBytes(make([]byte, 32))), slices.Concat(masks...)...)
	}
	return map[string][]byte{
		"bare":         d,
		"octet string": element(tag.OCTET_STRING, d),
		"integer":      integer.BytesOrPanic(),
		"one mask":     masked(bytes.Repeat([]byte{0x5a}, 32)),
		"two masks":    masked(bytes.Repeat([]byte{0xff}, 32), bytes.Repeat([]byte{7}, 32)),
	}
}

func TestPrivateKeyForms(t *testing.T) {
	annex := testenv.Hex(t, annexPrivate)
	for _, d := range [][]byte{
		annex,
		slices.Concat([]byte{4, 30}, annex[2:]), // bare, these two look nested
		slices.Concat([]byte{2, 30}, annex[2:]),
		slices.Concat(annex[:31], []byte{0x80}), // an INTEGER gains a byte
		slices.Concat(annex[:31], []byte{0}),    // or loses one
	} {
		want := pkcs8(algorithm(key256, setB), d)
		for name, number := range forms(d) {
			key, err := ParsePrivateKey(pkcs8(algorithm(key256, cryptoProA, digest256), number, 0xa0, 0))
			if err != nil || !bytes.Equal(key.Marshal(), want) {
				t.Errorf("%x as %s is misread (%v)", d, name, err)
			}
		}
	}
}

func TestBadPrivateKeys(t *testing.T) {
	d, good := testenv.Hex(t, annexPrivate), algorithm(key256, setB)
	for _, c := range []struct {
		der    []byte
		reason string
	}{
		{nil, "malformed PKCS#8"},
		{spki(good, d), "malformed PKCS#8"},
		{pkcs8(good, nil), "malformed GOST private key"},
		{pkcs8(good, d[1:]), "malformed GOST private key"},
		{pkcs8(good, element(tag.OCTET_STRING, d, d)), "64 bytes, not 32"},
		{pkcs8(good, make([]byte, 32)), "is zero"},
		{pkcs8(good, element(tag.INTEGER)), "is zero"},
		{pkcs8(good, bytes.Repeat([]byte{0xff}, 32)), "not below the order"},
	} {
		_, err := ParsePrivateKey(c.der)
		testenv.WantError(t, err, c.reason)
	}
	_, err := ParsePrivateKey(pkcs8(algorithm(key256, setC), d))
	if testenv.WantError(t, err, "on GOST paramSetC"); !strings.Contains(hint.Of(err), "paramset:TCB") {
		t.Errorf("hint %q does not name OpenSSL's option", hint.Of(err))
	}
}

func TestPrintingAKeyShowsNoSecret(t *testing.T) {
	key := must(NewPrivateKey(testenv.Hex(t, annexPrivate)))
	for _, verb := range []string{"%v", "%+v", "%#v", "%x", "%d", "%s", "%q"} {
		// The lowest word of the number, in hex and in decimal.
		got := fmt.Sprintf(verb+verb, key, *key)
		if strings.Contains(got, "4f4e4d4c4b4a4948") || strings.Contains(got, fmt.Sprint(uint64(0x4f4e4d4c4b4a4948))) {
			t.Errorf("%s prints the key", verb)
		}
	}
}

func FuzzParsePublicKey(f *testing.F) {
	f.Add(spki(algorithm(key256, setB), testenv.Hex(f, annexPublic)))
	f.Add(spki(algorithm(key256, cryptoProA, digest256, gost28147), testenv.Hex(f, annexPublic)))
	f.Fuzz(func(t *testing.T, der []byte) {
		key, err := ParsePublicKey(der)
		if err != nil {
			return
		}
		again, err := ParsePublicKey(key.Marshal())
		if err != nil || again.String() != key.String() || !bytes.Equal(again.Bytes(), key.Bytes()) {
			t.Fatalf("the key changes when written (%v)", err)
		}
	})
}

func FuzzParsePrivateKey(f *testing.F) {
	for _, number := range forms(testenv.Hex(f, annexPrivate)) {
		f.Add(pkcs8(algorithm(key256, setB), number))
	}
	f.Fuzz(func(t *testing.T, der []byte) {
		key, err := ParsePrivateKey(der)
		if err != nil {
			return
		}
		if again := must(ParsePrivateKey(key.Marshal())); !key.Public().Verify(der, must(again.Sign(der))) {
			t.Fatal("the key changes when written")
		}
	})
}
