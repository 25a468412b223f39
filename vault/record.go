package vault

import (
	"crypto/aes"
	"crypto/cipher"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/systitle"
)

// This file encodes and encrypts the records of format 1, which docs/vault.md describes.

const dataKeySize = 32

// A sealer encrypts with AES-256-GCM, and puts a random nonce before the ciphertext.
type sealer struct{ aead cipher.AEAD }

func newSealer(key []byte) (sealer, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return sealer{}, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return sealer{aead}, err
}

// associatedData binds a value to its place in the file.
func associatedData(bucket, key []byte) []byte { return slices.Concat(bucket, []byte{0}, key) }

func (s sealer) seal(bucket, key, plain []byte) []byte {
	return s.aead.Seal(nil, nil, plain, associatedData(bucket, key))
}

func (s sealer) open(bucket, key, sealed []byte) ([]byte, bool) {
	plain, err := s.aead.Open(nil, nil, sealed, associatedData(bucket, key))
	return plain, err == nil
}

// openMeter decrypts the record under a key of the meters' bucket.
func (s sealer) openMeter(key, sealed []byte) (*Meter, error) {
	title, err := systitle.FromBytes(key)
	if err != nil {
		return nil, damaged("a record is not filed under a system title")
	}
	plain, ok := s.open(metersBucket, key, sealed)
	m := &Meter{Title: title}
	if !ok || !decodeMeter(plain, m) {
		return nil, damaged("the record of meter %v was altered, or belongs to another meter or vault", title)
	}
	return m, nil
}

func encodeMeter(m *Meter) ([]byte, error) {
	b := cryptobyte.NewBuilder(make([]byte, 0, 512))
	addField(b, []byte(m.Lot))
	addField(b, []byte(m.Supplier.Name))
	b.AddBytes(m.Supplier.Key[:])
	for _, k := range m.Keys {
		addField(b, []byte(k.Name))
		addField(b, k.Value)
		addField(b, []byte(k.Origin))
		var since int64
		if !k.Since.IsZero() {
			since = k.Since.UnixMilli()
		}
		b.AddUint64(uint64(since))
		addList(b, k.Candidates)
		addList(b, k.Earlier)
	}
	return b.Bytes()
}

func addField(b *cryptobyte.Builder, value []byte) {
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(value) })
}

func addList(b *cryptobyte.Builder, values [][]byte) {
	b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) {
		for _, value := range values {
			addField(b, value)
		}
	})
}

func decodeMeter(s cryptobyte.String, m *Meter) bool {
	if !readText(&s, &m.Lot) || !readText(&s, &m.Supplier.Name) || !s.CopyBytes(m.Supplier.Key[:]) {
		return false
	}
	for !s.Empty() {
		var k Key
		var since uint64
		if !readText(&s, &k.Name) || !readField(&s, &k.Value) || !readText(&s, &k.Origin) ||
			!s.ReadUint64(&since) || !readList(&s, &k.Candidates) || !readList(&s, &k.Earlier) {
			return false
		}
		if since != 0 {
			k.Since = time.UnixMilli(int64(since)).UTC()
		}
		m.Keys = append(m.Keys, k)
	}
	return true
}

// readField leaves an empty value nil.
func readField(s *cryptobyte.String, value *[]byte) bool {
	var field cryptobyte.String
	ok := s.ReadUint16LengthPrefixed(&field)
	if len(field) > 0 {
		*value = slices.Clip(field)
	}
	return ok
}

func readText[T ~string](s *cryptobyte.String, text *T) bool {
	var value []byte
	ok := readField(s, &value)
	*text = T(value)
	return ok
}

func readList(s *cryptobyte.String, values *[][]byte) bool {
	var list cryptobyte.String
	if !s.ReadUint24LengthPrefixed(&list) {
		return false
	}
	for !list.Empty() {
		var value []byte
		if !readField(&list, &value) {
			return false
		}
		*values = append(*values, value)
	}
	return true
}
