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

	"github.com/dlmsca/dlmsca/ca/internal/bulk"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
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

func TestFaultySignaturesAreDiscardedInBulk(t *testing.T) {
	inner, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	key, _ := keys.FromSigner(inner)
	faulty := &switchable{PrivateKey: inner}
	sometimesFaulty, _ := keys.FromSigner(faulty)
	now := time.Now()
	approve := func(name string, in templates.Input) profiles.Approved {
		template, _ := templates.Builtin(name)
		in.Serial = cert.SerialFromBytes([]byte{1})
		in.Now = now
		built, err := template.Build(in)
		if err != nil {
			t.Fatal(err)
		}
		approved, err := profiles.Approve(built.TBS, template.Profile(), in.Issuer)
		if err != nil {
			t.Fatal(err)
		}
		return approved
	}
	root, err := Signer{key}.SignCertificate(approve("root", templates.Input{Key: key.Public(), CommonName: "Root CA"}))
	if err != nil {
		t.Fatal(err)
	}
	meter, _ := keys.Generate(keys.P256)
	approved := approve("meter-datasign", templates.Input{Key: meter.Public(), Title: systitle.Title{'M', 'M', 'M', 1}, Issuer: root})

	// Every ninth signature is faulty, which is once in each lane.
	all := make([]*Unverified, 72)
	for i := range all {
		faulty.on = i%9 == 0
		if all[i], err = (Signer{sometimesFaulty}).SignUnverified(approved); err != nil {
			t.Fatal(err)
		}
	}
	Prove(all)
	for i, u := range all {
		c, err := u.Verify()
		if i%9 == 0 && (c != nil || !errors.Is(err, keys.ErrSignature)) {
			t.Errorf("faulty signature %d: got %v, %v", i, c, err)
		}
		if i%9 != 0 && (c == nil || err != nil || u.proven != bulk.Pays(len(all))) {
			t.Errorf("signature %d: got %v, %v, and proven is %v", i, c, err, u.proven)
		}
	}
}

// switchable is glitching while it is on.
type switchable struct {
	*ecdsa.PrivateKey
	on bool
}

func (s *switchable) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if s.on {
		return glitching{s.PrivateKey}.Sign(random, digest, opts)
	}
	return s.PrivateKey.Sign(random, digest, opts)
}
