package signing

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// glitching signs another digest than it was given, as failing hardware might.
type glitching struct{ *ecdsa.PrivateKey }

func (g glitching) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	digest[0] ^= 1
	return g.PrivateKey.Sign(random, digest, opts)
}

func TestAFaultySignatureIsDiscarded(t *testing.T) {
	inner, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	key, _ := keys.FromSigner(glitching{inner})
	root, _ := templates.Builtin("root")
	now := time.Now()
	built, err := root.Build(templates.Input{Key: key.Public(), CommonName: "Root CA", Serial: cert.SerialFromBytes([]byte{1}), Now: now})
	if err != nil {
		t.Fatal(err)
	}
	approved, err := profiles.Approve(built.TBS, profiles.Root, nil)
	if err != nil {
		t.Fatal(err)
	}
	if c, err := (Signer{key}).SignCertificate(approved); c != nil || !errors.Is(err, keys.ErrSignature) {
		t.Errorf("got %v, %v", c, err)
	}
	if c, err := (Signer{key}).SignCertificate(profiles.Approved{}); c != nil || err == nil {
		t.Error("signed without approval")
	}
}
