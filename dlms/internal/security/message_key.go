package security

import (
	"bytes"
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Scheme agrees the key of a single message. Its value is the key-parameters
// of a general-ciphering APDU.
type Scheme byte

// The schemes.
const (
	OnePass Scheme = 1 // C(1e,1s)
	Static  Scheme = 2 // C(0e,2s)
)

// MaxPairs limits the pairs of keys that are tried on one message.
const MaxPairs = 100

// A Message is the fields of a general-ciphering APDU that enter a key
// agreement.
type Message struct {
	Originator, Recipient systitle.Title
	TransactionID         []byte
	// MaySignScheme also accepts a C(1e,1s) signature that covers the byte 01
	// before the ephemeral key, as Gurux makes it.
	MaySignScheme bool
}

const gostNonceSize = 16

// NewTransactionID returns a random transaction-id that every scheme of the
// suite accepts.
func (s Suite) NewTransactionID() []byte {
	if s.IsGOST() {
		return random(gostNonceSize)
	}
	return random(8)
}

// AgreedSize returns the size of a scheme's key-ciphered-data.
func (s Suite) AgreedSize(scheme Scheme) (size int) {
	if scheme == OnePass {
		size = 2 * s.PointSize()
	}
	if s.IsGOST() {
		size += TagSize
	}
	return size
}

func (m Message) derivation(s Suite, scheme Scheme) (derivation, error) {
	_, err := s.Curve()
	switch n := len(m.TransactionID); {
	case err != nil:
	case scheme != OnePass && scheme != Static:
		err = fmt.Errorf("key agreement scheme %d is unknown", scheme)
	case m.Originator == m.Recipient:
		err = Errorf(ErrPolicy, "originator and recipient have the same system title, %v", m.Recipient)
	case s.IsGOST() && (n != gostNonceSize || bytes.Count(m.TransactionID, []byte{0}) == n):
		err = fmt.Errorf("to agree a key in suite %d, the transaction-id must have %d bytes, not all zero", s, gostNonceSize)
	case scheme == Static && (n == 0 || n > 255):
		err = errors.New("to agree a key between static keys, the transaction-id must have 1 to 255 bytes")
	}
	return derivation{
		suite: s, algorithm: s.algorithmID(false), u: m.Originator, v: m.Recipient,
		nonce: m.TransactionID, hasNonce: s.IsGOST() || scheme == Static,
	}, err
}

// SendKey agrees a key as the originator. It returns the key, and the
// key-ciphered-data that lets the recipient agree it too.
func (p *Party) SendKey(scheme Scheme, m Message) (key, data []byte, err error) {
	if _, err := m.derivation(p.Suite, scheme); err != nil {
		return nil, nil, err
	}
	var own *keys.PrivateKey
	if scheme == OnePass {
		own, err = p.Suite.generate()
	} else {
		own, err = p.ownKey(KeyAgreement)
	}
	if err != nil {
		return nil, nil, err
	}
	return p.sendKey(scheme, m, own)
}

func (p *Party) sendKey(scheme Scheme, m Message, own *keys.PrivateKey) (key, data []byte, err error) {
	d, err := m.derivation(p.Suite, scheme)
	if err != nil {
		return nil, nil, err
	}
	peer, err := p.peerKey(m.Recipient, KeyAgreement)
	if err != nil {
		return nil, nil, err
	}
	k, err := d.agree(own, peer)
	if err != nil {
		return nil, nil, err
	}
	u := keyShare{m.Originator, own.Public()}
	v := keyShare{m.Recipient, peer}
	if scheme == OnePass {
		signature, err := p.Sign(p.Suite.signedEphemeral(u, v))
		if err != nil {
			return nil, nil, err
		}
		data = slices.Concat(u.key.Point(), signature)
	}
	if p.Suite.IsGOST() {
		data = append(data, k.tag(m.TransactionID, u, v)...)
	}
	return k.key, data, nil
}

// signedEphemeral is what the originator signs in C(1e,1s).
func (s Suite) signedEphemeral(u, v keyShare) []byte {
	if s.IsGOST() {
		return signedShares(nil, u, v)
	}
	return u.key.Point()
}

// A keyPair is a private key and a peer's public key that may have agreed a key.
type keyPair struct {
	own  *keys.PrivateKey
	peer *keys.PublicKey
	// sent is true if own is the originator's key, as in a capture of a message
	// that this party sent.
	sent bool
}

func (c keyPair) shares(m Message) (u, v keyShare) {
	if c.sent {
		return keyShare{m.Originator, c.own.Public()}, keyShare{m.Recipient, c.peer}
	}
	return keyShare{m.Originator, c.peer}, keyShare{m.Recipient, c.own.Public()}
}

func pairs(own []*keys.PrivateKey, peers []*keys.PublicKey, sent bool) (all []keyPair) {
	for _, o := range own {
		for _, p := range peers {
			if !p.Equal(o.Public()) {
				all = append(all, keyPair{o, p, sent})
			}
		}
	}
	return all
}

// staticPairs pairs a private key of either party with a certificate of the
// other.
func (p *Party) staticPairs(m Message) ([]keyPair, error) {
	between := func(own, peer systitle.Title) ([]keyPair, error) {
		private, err := p.privateKeys(own, KeyAgreement)
		if err != nil {
			return nil, err
		}
		public, err := p.publicKeys(peer, KeyAgreement)
		return pairs(private, public, own == m.Originator), err
	}
	received, err := between(m.Recipient, m.Originator)
	sent, _ := between(m.Originator, m.Recipient)
	if len(sent)+len(received) > 0 {
		return append(received, sent...), nil
	}
	return nil, err
}

// ReceiveKey agrees a key from a message's key-ciphered-data, and checks the
// signature and the confirmation in it. Where the ring has several keys that
// fit it may return several results, and the message's tag shows which is right.
func (p *Party) ReceiveKey(scheme Scheme, m Message, data []byte) ([][]byte, error) {
	d, err := m.derivation(p.Suite, scheme)
	if err != nil {
		return nil, err
	}
	if want := p.Suite.AgreedSize(scheme); len(data) != want {
		return nil, fmt.Errorf("the key-ciphered-data has %d bytes, but this scheme of suite %d has %d", len(data), p.Suite, want)
	}
	var candidates []keyPair
	if scheme == OnePass {
		candidates, err = p.onePassPairs(m, data[:p.Suite.PointSize()])
	} else {
		candidates, err = p.staticPairs(m)
	}
	if err != nil {
		return nil, err
	}
	return agreeAll(candidates, func(c keyPair) ([]byte, error) {
		u, v := c.shares(m)
		if n := p.Suite.PointSize(); scheme == OnePass {
			signed := p.Suite.signedEphemeral(u, v)
			err := p.Verify(m.Originator, signed, data[n:2*n])
			if err != nil && m.MaySignScheme {
				err = p.Verify(m.Originator, slices.Concat([]byte{byte(OnePass)}, signed), data[n:2*n])
			}
			if err != nil {
				return nil, fmt.Errorf("the ephemeral key: %w", err)
			}
		}
		k, err := d.agree(c.own, c.peer)
		if err == nil && p.Suite.IsGOST() {
			err = k.checkTag(data[len(data)-TagSize:], m.TransactionID, u, v)
		}
		return k.key, err
	})
}

func (p *Party) onePassPairs(m Message, point []byte) ([]keyPair, error) {
	ephemeral, err := p.Suite.parsePoint(point)
	if err != nil {
		return nil, err
	}
	private, err := p.privateKeys(m.Recipient, KeyAgreement)
	return pairs(private, []*keys.PublicKey{ephemeral}, false), err
}

// agreeAll returns the distinct keys of the pairs that agree accepts, or its
// last error if it accepts none.
func agreeAll(candidates []keyPair, agree func(keyPair) ([]byte, error)) (found [][]byte, err error) {
	if len(candidates) > MaxPairs {
		return nil, fmt.Errorf("%d pairs of keys fit the message, and the limit is %d: give fewer keys and certificates", len(candidates), MaxPairs)
	}
	last := Errorf(ErrMissing, "key agreement needs a private key of one party and the public key of the other")
	for _, c := range candidates {
		key, err := agree(c)
		if err != nil {
			last = err
		} else if !slices.ContainsFunc(found, func(k []byte) bool { return hmac.Equal(k, key) }) {
			found = append(found, key)
		}
	}
	if found == nil {
		return nil, last
	}
	return found, nil
}
