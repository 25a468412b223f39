//go:build cgo && !nopkcs11

package hsm

import (
	"crypto"
	"crypto/aes"
	"crypto/elliptic"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/ThalesGroup/crypto11"
)

const hsmSupported = true

// A session is a connection to one token. It is the only code that needs cgo.
type session struct{ context *crypto11.Context }

// openSession logs in to a token. Without a PIN it only finds the token.
func openSession(u URI, pin []byte) (*session, error) {
	config := &crypto11.Config{
		Path: u.library(), TokenLabel: u.token, TokenSerial: u.serial,
		Pin: string(pin), LoginNotSupported: pin == nil,
	}
	if u.slot != "" {
		slot, err := strconv.Atoi(u.slot)
		if err != nil {
			return nil, errors.New("slot-id is not a number")
		}
		config.SlotNumber = &slot
	}
	context, err := crypto11.Configure(config)
	if err != nil {
		return nil, err
	}
	return &session{context}, nil
}

func (s *session) close() { _ = s.context.Close() } // nothing is left to save

// find returns nil if there is no such key pair.
func (s *session) find(id, label string) (crypto.Signer, error) {
	found, err := s.context.FindKeyPairs([]byte(id), []byte(label))
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return found[0], nil
}

// generate makes a key pair whose private key is sensitive and not extractable.
func (s *session) generate(id, label string, curve elliptic.Curve) error {
	_, err := s.context.GenerateECDSAKeyPairWithLabel([]byte(id), []byte(label), curve)
	return err
}

// extractable reads a key's CKA_EXTRACTABLE.
func (s *session) extractable(key crypto.Signer) (bool, error) {
	attribute, err := s.context.GetAttribute(key, crypto11.CkaExtractable)
	if err != nil || attribute == nil {
		return false, err
	}
	return slices.ContainsFunc(attribute.Value, func(b byte) bool { return b != 0 }), nil
}

// generateSecret makes an AES-256 key that is sensitive and not extractable.
func (s *session) generateSecret(id, label string) error {
	_, err := s.context.GenerateSecretKeyWithLabel([]byte(id), []byte(label), 256, crypto11.CipherAES)
	return err
}

// encryptCBC encrypts whole blocks with a zero IV. It returns nil if there is no such key.
func (s *session) encryptCBC(id, label string, plain []byte) (encrypted []byte, err error) {
	found, err := s.context.FindKeys([]byte(id), []byte(label))
	if err != nil || len(found) == 0 {
		return nil, err
	}
	if len(found) > 1 {
		return nil, errors.New("the URI names several keys")
	}
	mode, err := found[0].NewCBCEncrypterCloser(make([]byte, aes.BlockSize))
	if err != nil {
		return nil, err
	}
	// A cipher.BlockMode cannot return an error, so crypto11 panics with the token's.
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
	}()
	defer mode.Close()
	encrypted = make([]byte, len(plain))
	mode.CryptBlocks(encrypted, plain)
	return encrypted, nil
}
