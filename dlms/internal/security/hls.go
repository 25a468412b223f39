package security

import (
	"bytes"
	"crypto/aes"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"slices"

	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/systitle"
)

// CheckPassword is the server's side of LLS.
func (p *Party) CheckPassword(password []byte) error {
	if len(p.Secrets.Password) == 0 {
		return Errorf(ErrMissing, "LLS needs a password, and none was given")
	}
	// Comparing digests hides the length too.
	got := sha256.Sum256(password)
	want := sha256.Sum256(p.Secrets.Password)
	if !hmac.Equal(got[:], want[:]) {
		return Errorf(ErrVerify, "the password is wrong")
	}
	return nil
}

// An HLS is passes 3 and 4 of one high-level authentication. The client calls
// Answer and then Verify; the server calls them in the other order.
type HLS struct {
	party     *Party
	role      Role
	mechanism Mechanism
	own, peer side
	// lowest is the peer's lowest acceptable counter at pass 2. An answer has a lower
	// counter than the APDU that carries it, so the ReplayWindow would reject it later.
	lowest   uint32
	verified bool
}

// A side is one party's system title and challenge.
type side struct {
	title     systitle.Title
	challenge []byte
}

// NewHLS checks what passes 1 and 2 exchanged, and that the party holds the
// secret that the mechanism needs.
func (p *Party) NewHLS(role Role, m Mechanism, peer systitle.Title, ownChallenge, peerChallenge []byte) (*HLS, error) {
	if !m.IsHLS() {
		return nil, fmt.Errorf("mechanism %v has no challenges", m)
	}
	for _, err := range []error{p.CheckMechanism(m), m.CheckChallenge(ownChallenge), m.CheckChallenge(peerChallenge)} {
		if err != nil {
			return nil, err
		}
	}
	// Either equality would let a peer send a party's own answer back to it.
	if bytes.Equal(ownChallenge, peerChallenge) {
		return nil, Errorf(ErrPolicy, "the two challenges are equal")
	}
	if m == HLSAESECB && haveCommonBlock(ownChallenge, peerChallenge) {
		return nil, Errorf(ErrPolicy, "the two challenges have an AES block in common")
	}
	noTitles := m.IsWeak() && peer == (systitle.Title{}) // the weak mechanisms do not use system titles
	if peer == p.Title && !noTitles {
		return nil, Errorf(ErrPolicy, "client and server have the same system title, %v", peer)
	}
	return &HLS{
		party: p, role: role, mechanism: m,
		own:    side{p.Title, bytes.Clone(ownChallenge)},
		peer:   side{peer, bytes.Clone(peerChallenge)},
		lowest: p.ReplayWindow.LowestAcceptable(peer, p.Secrets.GUEK),
	}, nil
}

// CheckMechanism returns an error unless m is allowed in the party's suite, and
// the party holds the secret or the key that m needs.
func (p *Party) CheckMechanism(m Mechanism) error {
	err := m.Check(p.Suite)
	switch {
	case err != nil, m == NoAuthentication:
	case m == LLS:
		err = p.CheckPassword(p.Secrets.Password)
	case m.Signs():
		_, err = p.ownKey(Signing)
	case m.ciphers():
		_, err = p.GlobalKey(GUEK)
	case len(p.Secrets.HLSSecret) == 0:
		err = Errorf(ErrMissing, "mechanism %v needs an hls_secret, and none was given", m)
	case m == HLSAESECB && len(p.Secrets.HLSSecret) > aes.BlockSize:
		err = fmt.Errorf("the hls_secret has %d bytes, but mechanism %v takes at most %d", len(p.Secrets.HLSSecret), m, aes.BlockSize)
	case m == HLSStreebog && len(p.Secrets.HLSSecret) < 16:
		err = fmt.Errorf("the hls_secret has %d bytes, but mechanism %v needs 16 or more (R 1323565.1.032, 7.5.2)", len(p.Secrets.HLSSecret), m)
	}
	return err
}

func (m Mechanism) ciphers() bool { return m == HLSGMAC || m == HLSCMAC }

// Answer returns the answer to the peer's challenge. GMAC and CMAC use an
// invocation counter for it.
func (h *HLS) Answer() ([]byte, error) {
	switch {
	case h.role == Server && !h.verified:
		return nil, errors.New("a server answers only after it has verified the client")
	case h.mechanism.Signs():
		return h.party.Sign(transcript(h.own, h.peer))
	case !h.mechanism.ciphers():
		return h.digest(h.own, h.peer), nil
	}
	header, err := h.party.NextHeader(NewControl(h.party.Suite, Authenticated))
	if err != nil {
		return nil, err
	}
	tag, err := h.cipher(header, h.own, h.peer).Seal(nil)
	if err != nil {
		return nil, err
	}
	return append(header.Append(nil), tag...), nil
}

// Verify checks the peer's answer to this party's challenge.
func (h *HLS) Verify(answer []byte) (err error) {
	switch {
	case h.mechanism.Signs():
		err = h.party.Verify(h.peer.title, transcript(h.peer, h.own), answer)
	case h.mechanism.ciphers():
		err = h.verifyTag(answer)
	case !hmac.Equal(answer, h.digest(h.peer, h.own)):
		err = Errorf(ErrVerify, "the digest is wrong: the hls_secret differs")
	}
	h.verified = err == nil
	if err != nil {
		return fmt.Errorf("the answer to the %v challenge: %w", h.mechanism, err)
	}
	return nil
}

func (h *HLS) verifyTag(answer []byte) error {
	if len(answer) != HeaderSize+TagSize {
		return Errorf(ErrVerify, "it has %d bytes, not %d", len(answer), HeaderSize+TagSize)
	}
	if want := NewControl(h.party.Suite, Authenticated); Control(answer[0]) != want {
		return Errorf(ErrPolicy, "its security control byte is %02X, but suite %d has %02X", answer[0], h.party.Suite, byte(want))
	}
	header, tag, err := ParseHeader(answer)
	if err != nil {
		return err
	}
	if _, err := h.cipher(header, h.peer, h.own).Open(tag); err != nil {
		return err
	}
	if err := checkCounter(header.Counter, h.lowest); err != nil {
		return err
	}
	h.party.ReplayWindow.RaiseLowest(h.peer.title, h.party.Secrets.GUEK, header.Counter+1)
	return nil
}

// transcript is what the prover signs or hashes in mechanisms 6, 7, 9 and 10.
func transcript(prover, verifier side) []byte {
	return slices.Concat(prover.title[:], verifier.title[:], verifier.challenge, prover.challenge)
}

func (h *HLS) cipher(header Header, prover, verifier side) Cipher {
	fields := verifier.challenge
	if h.mechanism == HLSCMAC {
		fields = slices.Concat(fields, prover.challenge)
	}
	return Cipher{Header: header, Sender: prover.title, Key: h.party.Secrets.GUEK, AuthKey: h.party.Secrets.GAK, Fields: fields}
}

var digests = map[Mechanism]func() hash.Hash{
	HLSMD5: md5.New, HLSSHA1: sha1.New, HLSSHA256: sha256.New, HLSStreebog: streebog.NewSecret256,
}

func (h *HLS) digest(prover, verifier side) []byte {
	secret := h.party.Secrets.HLSSecret
	if h.mechanism == HLSAESECB {
		return encryptChallenge(secret, verifier.challenge)
	}
	d := digests[h.mechanism]()
	if h.mechanism.IsWeak() {
		d.Write(slices.Concat(verifier.challenge, secret))
	} else {
		d.Write(slices.Concat(secret, transcript(prover, verifier)))
	}
	return d.Sum(nil)
}

// zeroPadded returns a copy of b that fills whole AES blocks.
func zeroPadded(b []byte) []byte {
	padded := make([]byte, (len(b)+aes.BlockSize-1)/aes.BlockSize*aes.BlockSize)
	copy(padded, b)
	return padded
}

// encryptChallenge is the answer of mechanism 2: the challenge under AES-128-ECB,
// with the secret as the key and both padded with zeros.
func encryptChallenge(secret, challenge []byte) []byte {
	cipher, err := aes.NewCipher(zeroPadded(secret))
	if err != nil {
		panic(err) // CheckMechanism allows only secrets of 1 to 16 bytes.
	}
	answer := zeroPadded(challenge)
	for block := range slices.Chunk(answer, aes.BlockSize) {
		cipher.Encrypt(block, block)
	}
	return answer
}

// haveCommonBlock reports whether two challenges have an AES block in common. ECB
// encrypts each block separately, so a peer without the secret could put our
// challenge inside a longer one, and cut its own answer out of ours.
func haveCommonBlock(a, b []byte) bool {
	for blockA := range slices.Chunk(zeroPadded(a), aes.BlockSize) {
		for blockB := range slices.Chunk(zeroPadded(b), aes.BlockSize) {
			if bytes.Equal(blockA, blockB) {
				return true
			}
		}
	}
	return false
}
