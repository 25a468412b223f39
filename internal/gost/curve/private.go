package curve

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

var errKeyRange = errors.New("the number is zero, or not below the order of paramSetB")

// A PrivateKey is a key on paramSetB. It is safe for concurrent use.
type PrivateKey struct {
	// d is a pointer so that fmt, given a struct that holds the key, prints an
	// address whatever the verb.
	d      *scalar
	public *PublicKey
}

// GenerateKey returns a new key, drawn from crypto/rand.
func GenerateKey() (*PrivateKey, error) {
	var seed [2 * limbsSize]byte
	if _, err := rand.Read(seed[:]); err != nil {
		return nil, err
	}
	return newPrivateKey(uniformScalar(seed[:]))
}

// uniformScalar reduces 64 uniform bytes, which leaves a bias below 2⁻²⁵⁶.
func uniformScalar(b []byte) (k scalar) {
	k.setWide(loadLimbs(b), loadLimbs(b[limbsSize:]))
	return k
}

// NewPrivateKey returns the key whose number is the 32 little-endian bytes d.
func NewPrivateKey(d []byte) (*PrivateKey, error) {
	if len(d) != limbsSize {
		return nil, fmt.Errorf("the number has %d bytes, not %d", len(d), limbsSize)
	}
	k, valid := nonZeroScalar(d)
	if !valid {
		return nil, errKeyRange
	}
	return newPrivateKey(k)
}

// Unmask returns the key that is stored as several numbers of 32 little-endian
// bytes, to be multiplied modulo q.
func Unmask(factors []byte) (*PrivateKey, error) {
	if len(factors) == 0 || len(factors)%limbsSize != 0 {
		return nil, fmt.Errorf("a masked key has a multiple of %d bytes, not %d", limbsSize, len(factors))
	}
	d := scalar{limbs{1}}
	for b := range slices.Chunk(factors, limbsSize) {
		factor := reduced(loadLimbs(b))
		d.mul(&d, &factor)
	}
	return newPrivateKey(d)
}

func newPrivateKey(d scalar) (*PrivateKey, error) {
	if d.isZero() {
		return nil, errKeyRange
	}
	p := generatorTable().mul(&d)
	a := p.affine()
	return &PrivateKey{&d, &PublicKey{curve: paramSetB, xy: a.encode(), point: a}}, nil
}

// Public returns the public key, the same one each time.
func (k *PrivateKey) Public() *PublicKey { return k.public }

// Bytes returns LE(d).
func (k *PrivateKey) Bytes() []byte { return k.d.v.appendTo(make([]byte, 0, limbsSize)) }

// Sign returns LE(r) || LE(s) for a digest as Streebog-256 returns it. This is
// algorithm I of RFC 7091 section 6.1.
func (k *PrivateKey) Sign(digest []byte) ([]byte, error) {
	if len(digest) != limbsSize {
		return nil, fmt.Errorf("a digest for paramSetB has %d bytes, not %d", limbsSize, len(digest))
	}
	for {
		var noise [32]byte
		if _, err := rand.Read(noise[:]); err != nil {
			return nil, err
		}
		nonce := k.nonce(digest, noise[:])
		if sig, ok := k.signWithNonce(digest, &nonce); ok {
			return sig, nil
		}
	}
}

// nonce returns a hedged nonce. It is secret if either the key or the noise is
// secret, and it changes when either the digest or the noise changes.
func (k *PrivateKey) nonce(digest, noise []byte) scalar {
	mac := hmac.New(sha512.New, k.Bytes())
	mac.Write(noise)
	mac.Write(digest)
	return uniformScalar(mac.Sum(nil))
}

// signWithNonce fails if r or s is zero, as r is for a nonce of zero.
func (k *PrivateKey) signWithNonce(digest []byte, nonce *scalar) (sig []byte, ok bool) {
	p := generatorTable().mul(nonce)
	c := p.affine()
	r := reduced(c.x.canonical())
	e := digestScalar(digest)
	var s scalar
	s.mul(&r, k.d)
	e.mul(&e, nonce)
	s.add(&s, &e)
	return s.v.appendTo(r.v.appendTo(make([]byte, 0, 2*limbsSize))), !r.isZero() && !s.isZero()
}

// VKO returns the 32 bytes of VKO_GOSTR3410_2012_256, RFC 7836 section 4.3.1.
// The user keying material ukm is a little-endian number of 1 to 32 bytes.
func (k *PrivateKey) VKO(peer *PublicKey, ukm []byte) ([]byte, error) {
	if peer.curve != paramSetB {
		return nil, fmt.Errorf("the peer's key is on %s, but key agreement needs %s", peer.curve, paramSetB)
	}
	if len(ukm) == 0 || len(ukm) > limbsSize {
		return nil, fmt.Errorf("the UKM has %d bytes, not 1 to %d", len(ukm), limbsSize)
	}
	var padded [limbsSize]byte
	copy(padded[:], ukm)
	n := reduced(loadLimbs(padded[:]))
	if n.isZero() {
		return nil, errors.New("the UKM is zero modulo the order of the curve (RFC 7836 section 4.3.1)")
	}
	n.mul(&n, k.d)
	p := peer.point.mul(&n)
	shared := p.affine()
	h := streebog.NewSecret256()
	h.Write(shared.encode())
	return h.Sum(nil), nil
}
