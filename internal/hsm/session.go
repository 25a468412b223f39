//go:build cgo && !nopkcs11

package hsm

import (
	"crypto"
	"crypto/elliptic"
	"errors"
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
