package security

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"slices"

	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// algorithmID returns the name of the algorithm that an agreed key is for:
// 2.16.756.5.8.3.n. The worked examples of IEC 62056-5-3 encode the 5 as 05. The
// Green Book's table 18 misprints it as 06, which the GOST suites and GBCS keep.
func (s Suite) algorithmID(master bool) []byte {
	arc := byte(5)
	cipher := byte(0) // AES-GCM-128
	wrap := byte(2)   // AES-WRAP-128
	switch {
	case s == Suite2:
		cipher = 1 // AES-GCM-256
		wrap = 3   // AES-WRAP-256
	case s.IsGOST():
		arc = 6
		cipher = 4
		wrap = 5
	}
	if master {
		return []byte{0x60, 0x85, 0x74, arc, 8, 3, wrap}
	}
	return []byte{0x60, 0x85, 0x74, arc, 8, 3, cipher}
}

// knownAlgorithmIDs returns every AlgorithmID that a peer is known to use for a
// global key, the standard's first. The Green Book does not say which one a master
// key takes, Gurux takes AES-GCM-128 for every key, and table 18 misprints them all.
func (s Suite) knownAlgorithmIDs(master bool) [][]byte {
	ids := [][]byte{s.algorithmID(master)}
	if s.IsGOST() {
		return ids // key confirmation shows that both sides derived the same key
	}
	ids = append(ids, s.algorithmID(false), Suite1.algorithmID(false))
	ids = slices.CompactFunc(ids, bytes.Equal)
	misprinted := s.algorithmID(master)
	misprinted[3] = 6
	return append(ids, misprinted)
}

// A derivation is the public input of a key agreement.
type derivation struct {
	suite     Suite
	algorithm []byte
	u, v      systitle.Title
	// nonce comes from party U: NonceU in suites 1 and 2, and r_U in suite 9.
	nonce []byte
	// hasNonce is false in the schemes that have no nonce.
	hasNonce bool
}

// derived holds an agreed key and, in suite 9, the key that confirms it.
type derived struct{ key, confirm []byte }

// agree runs ECDH and the concatenation KDF (Green Book 9.2.3.4.6.5), or VKO
// and KDF_TREE (R 1323565.1.032, 7.4).
func (d derivation) agree(own *keys.PrivateKey, peer *keys.PublicKey) (derived, error) {
	var ukm []byte
	if d.suite.IsGOST() {
		ukm = []byte{1}
		if d.hasNonce {
			ukm = d.nonce
		}
	}
	secret, err := own.Agree(peer, ukm)
	if err != nil {
		return derived{}, err
	}
	defer clear(secret)
	if d.suite.IsGOST() {
		t := kdfTree(secret, d.algorithm, slices.Concat(d.u[:], d.v[:]), gostHalfKey+d.suite.KeySize())
		return derived{confirm: t[:gostHalfKey], key: t[gostHalfKey:]}, nil
	}
	// One block of the hash is longer than any key.
	h := sha256.New()
	if d.suite == Suite2 {
		h = sha512.New384()
	}
	h.Write([]byte{0, 0, 0, 1})
	h.Write(secret)
	h.Write(d.otherInfo())
	return derived{key: h.Sum(nil)[:d.suite.KeySize()]}, nil
}

// otherInfo returns the OtherInfo of the KDF (Green Book table 17).
func (d derivation) otherInfo() []byte {
	info := slices.Concat(d.algorithm, d.u[:])
	if d.hasNonce {
		info = append(append(info, byte(len(d.nonce))), d.nonce...)
	}
	return append(info, d.v[:]...)
}

// A keyShare is one party's contribution to a key agreement in suite 9.
type keyShare struct {
	title systitle.Title
	key   *keys.PublicKey
}

func (s keyShare) x() []byte {
	point := s.key.Point()
	return point[:len(point)/2]
}

// signedShares is what the prover signs in suite 9 (tables 8 and 9).
func signedShares(prefix []byte, prover, verifier keyShare) []byte {
	return slices.Concat(prefix, prover.x(), verifier.x(), verifier.title[:])
}

// tag is the prover's key confirmation in suite 9 (tables 8 to 10).
func (k derived) tag(nonce []byte, prover, verifier keyShare) []byte {
	return cmac(k.confirm, nonce, prover.x(), verifier.x(), prover.title[:], verifier.title[:])[:TagSize]
}

func (k derived) checkTag(tag, nonce []byte, prover, verifier keyShare) error {
	if !hmac.Equal(tag, k.tag(nonce, prover, verifier)) {
		return Errorf(ErrVerify, "the key confirmation tag of %v is wrong", prover.title)
	}
	return nil
}

// parsePoint validates a peer's ephemeral key.
func (s Suite) parsePoint(point []byte) (*keys.PublicKey, error) {
	curve, err := s.Curve()
	if err != nil {
		return nil, err
	}
	key, err := keys.NewPublicKey(curve, point)
	if err != nil {
		return nil, Errorf(ErrVerify, "the ephemeral key is invalid: %w", err)
	}
	return key, nil
}

func (s Suite) generate() (*keys.PrivateKey, error) {
	curve, err := s.Curve()
	if err != nil {
		return nil, err
	}
	return keys.Generate(curve)
}
