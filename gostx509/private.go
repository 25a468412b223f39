package gostx509

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/internal/hint"
)

const privateKeySize = 32

// A PrivateKey is a key on paramSetB.
type PrivateKey struct {
	key *curve.PrivateKey
}

func newPrivateKey(key *curve.PrivateKey, err error) (*PrivateKey, error) {
	if err != nil {
		return nil, fmt.Errorf("invalid GOST private key: %w", err)
	}
	return &PrivateKey{key}, nil
}

// GenerateKey returns a new key, drawn from crypto/rand.
func GenerateKey() (*PrivateKey, error) { return newPrivateKey(curve.GenerateKey()) }

// NewPrivateKey returns the key whose number is the 32 little-endian bytes d.
func NewPrivateKey(d []byte) (*PrivateKey, error) { return newPrivateKey(curve.NewPrivateKey(d)) }

// ParsePrivateKey reads an unencrypted DER PKCS#8 key. The number may be bare
// (OpenSSL), a nested OCTET STRING (GnuTLS), a nested INTEGER, or masked. It
// returns [ErrNotGOST] for another algorithm and wraps [ErrLegacy] for an older
// GOST.
func ParsePrivateKey(pkcs8 []byte) (*PrivateKey, error) {
	der := cryptobyte.String(pkcs8)
	var info, algorithm, number cryptobyte.String
	var version uint8
	// Attributes and a public key may follow (RFC 5958). Neither is needed.
	if !der.ReadASN1(&info, tag.SEQUENCE) || !der.Empty() ||
		!info.ReadASN1Integer(&version) || version > 1 ||
		!info.ReadASN1(&algorithm, tag.SEQUENCE) || !info.ReadASN1(&number, tag.OCTET_STRING) {
		return nil, errors.New("malformed PKCS#8 private key")
	}
	c, _, err := parseAlgorithm(algorithm)
	if err != nil {
		return nil, err
	}
	if c != curve.ParamSetB() {
		return nil, hint.With(fmt.Errorf("the private key is on GOST %s, but DLMS signs on the 256-bit paramSetB only", c),
			"generate a key on that curve: OpenSSL calls it paramset:TCB, and GnuTLS TC26-256-B")
	}
	return parseNumber(number)
}

func parseNumber(der cryptobyte.String) (*PrivateKey, error) {
	// The length decides first, because a bare key may begin like a tag.
	switch {
	case len(der) == privateKeySize:
		return NewPrivateKey(der)
	case len(der) > 0 && len(der)%privateKeySize == 0:
		return newPrivateKey(curve.Unmask(der))
	}
	var nested cryptobyte.String
	var kind tag.Tag
	if !der.ReadAnyASN1(&nested, &kind) || !der.Empty() || kind != tag.OCTET_STRING && kind != tag.INTEGER {
		return nil, errors.New("malformed GOST private key: not 32 bytes, a masked key, an OCTET STRING or an INTEGER")
	}
	d := slices.Clone(nested)
	if kind == tag.INTEGER {
		slices.Reverse(d)
	}
	// Writers add a sign byte, and drop high bytes that are zero.
	if len(d) == privateKeySize+1 && d[privateKeySize] == 0 {
		d = d[:privateKeySize]
	}
	for len(d) < privateKeySize {
		d = append(d, 0)
	}
	return NewPrivateKey(d)
}

// Public returns the public key. Every result shares the table that
// [PublicKey.Precompute] builds.
func (k *PrivateKey) Public() *PublicKey { return &PublicKey{key: k.key.Public()} }

// Marshal returns the key as unencrypted PKCS#8, the way OpenSSL writes it.
func (k *PrivateKey) Marshal() []byte {
	var b cryptobyte.Builder
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(0)
		addAlgorithm(b, curve.ParamSetB())
		b.AddASN1OctetString(k.key.Bytes())
	})
	return b.BytesOrPanic()
}

// Sign hashes message with Streebog-256 and returns the 64-byte signature. Its
// timing depends on the message, but not on the key or the nonce.
func (k *PrivateKey) Sign(message []byte) ([]byte, error) {
	digest := streebog.Sum256(message)
	sig, err := k.key.Sign(digest[:])
	slices.Reverse(sig)
	return sig, err
}

// VKO returns the 32-byte secret that the key shares with peer, by
// VKO_GOSTR3410_2012_256 of RFC 7836 section 4.3.1. The user keying material
// ukm is a little-endian number of 1 to 32 bytes, and not zero.
func (k *PrivateKey) VKO(peer *PublicKey, ukm []byte) ([]byte, error) {
	return k.key.VKO(peer.key, ukm)
}
