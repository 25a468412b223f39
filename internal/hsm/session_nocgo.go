//go:build !cgo || nopkcs11

package hsm

import (
	"crypto"
	"crypto/elliptic"
)

const hsmSupported = false

// A session cannot be opened in this build.
type session struct{}

func openSession(URI, []byte) (*session, error)                { return nil, errNotBuilt }
func (*session) close()                                        {}
func (*session) find(string, string) (crypto.Signer, error)    { return nil, errNotBuilt }
func (*session) generate(string, string, elliptic.Curve) error { return errNotBuilt }
func (*session) extractable(crypto.Signer) (bool, error)       { return false, errNotBuilt }

func (*session) generateSecret(string, string) error               { return errNotBuilt }
func (*session) encryptCBC(string, string, []byte) ([]byte, error) { return nil, errNotBuilt }
