package vault

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/cryptobyte"
)

const (
	format   = 1
	saltSize = 32
)

// The cost of Argon2id for a new vault is the second recommendation of RFC 9106
// section 4. The limits keep a foreign header from using up the machine.
const (
	argonPasses = 3
	argonKiB    = 64 << 10
	argonLanes  = 4

	maxArgonPasses = 32
	maxArgonKiB    = 1 << 20
)

// A header holds the data key, which encrypts the records, under a passphrase or an HSM's key.
type header struct {
	hsm string // the PKCS#11 URI of the key, or "" for a passphrase

	salt        []byte
	passes, kib uint32
	lanes       uint8

	wrapped []byte
}

// newHeader generates a data key and protects it. dir is the vault's folder.
func newHeader(dir string, p Protection) (h *header, dataKey []byte, err error) {
	if len(p.Secret) == 0 {
		return nil, nil, errors.New("a vault needs a passphrase, or an HSM and its PIN")
	}
	h = &header{salt: randomBytes(saltSize)}
	if p.HSM == "" {
		h.passes = argonPasses
		h.kib = argonKiB
		h.lanes = argonLanes
	} else {
		h.hsm, err = chooseHSMKey(dir, p)
		if err != nil {
			return nil, nil, err
		}
	}
	s, err := h.wrappingSealer(dir, p.Secret)
	if err != nil {
		return nil, nil, err
	}
	dataKey = randomBytes(dataKeySize)
	h.wrapped = s.seal(vaultBucket, headerKey, dataKey)
	return h, dataKey, nil
}

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // never fails
	return b
}

// wrappingSealer returns the sealer of the data key.
func (h *header) wrappingSealer(dir string, secret []byte) (sealer, error) {
	if h.hsm == "" {
		key := argon2.IDKey(secret, h.salt, h.passes, h.kib, h.lanes, dataKeySize)
		defer clear(key)
		return newSealer(key)
	}
	key, err := deriveInHSM(dir, h.hsm, h.salt, secret)
	if err != nil {
		return sealer{}, err
	}
	defer clear(key)
	return newSealer(key)
}

// unwrap returns the data key.
func (h *header) unwrap(dir string, secret []byte) ([]byte, error) {
	s, err := h.wrappingSealer(dir, secret)
	if err != nil {
		return nil, err
	}
	dataKey, ok := s.open(vaultBucket, headerKey, h.wrapped)
	switch {
	case ok:
		return dataKey, nil
	case h.hsm != "":
		return nil, fmt.Errorf("the key %s is not the one that protects this vault", h.hsm)
	}
	return nil, ErrPassphrase
}

// encode ends the header with a checksum, so that damage is not mistaken for a wrong passphrase.
func (h *header) encode() ([]byte, error) {
	var b cryptobyte.Builder
	b.AddUint16(format)
	addField(&b, []byte(h.hsm))
	addField(&b, h.salt)
	b.AddUint32(h.passes)
	b.AddUint32(h.kib)
	b.AddUint8(h.lanes)
	addField(&b, h.wrapped)
	body, err := b.Bytes()
	sum := sha256.Sum256(body)
	return slices.Concat(body, sum[:]), err
}

func decodeHeader(data []byte) (*header, error) {
	end := max(0, len(data)-sha256.Size)
	sum := sha256.Sum256(data[:end])
	s := cryptobyte.String(data[:end])
	var version uint16
	if !bytes.Equal(sum[:], data[end:]) || !s.ReadUint16(&version) || version == 0 {
		return nil, damaged("its header does not match its checksum")
	}
	if version > format {
		return nil, fmt.Errorf("the vault was written by a later dlmsca: it has format %d, and this program reads up to %d", version, format)
	}
	h := &header{}
	if !readText(&s, &h.hsm) || !readField(&s, &h.salt) || !s.ReadUint32(&h.passes) || !s.ReadUint32(&h.kib) ||
		!s.ReadUint8(&h.lanes) || !readField(&s, &h.wrapped) || !s.Empty() || len(h.salt) != saltSize {
		return nil, damaged("its header is malformed")
	}
	if h.hsm == "" && (h.passes == 0 || h.passes > maxArgonPasses || h.kib > maxArgonKiB || h.lanes == 0) {
		return nil, damaged("its header asks for %d passes over %d KiB in %d lanes, which is outside the limits", h.passes, h.kib, h.lanes)
	}
	return h, nil
}
