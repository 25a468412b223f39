package security

import (
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// Usage is the set of key usages that a certificate allows.
type Usage byte

// The uses.
const (
	Signing Usage = 1 << iota
	KeyAgreement
)

// String returns "signing" or "key-agreement".
func (u Usage) String() string {
	if u == Signing {
		return "signing"
	}
	return "key-agreement"
}

// A Certified is a certificate's public key, with its system title and key usage.
type Certified struct {
	Title systitle.Title
	Usage Usage
	Key   *keys.PublicKey
}

// A KeyRing holds private keys and trusted certificates, and selects among them by
// system title and key usage. It validates no certificate: the caller must do that.
// A private key without a certificate may be used for any system title and usage.
type KeyRing struct {
	Private   []*keys.PrivateKey
	Certified []Certified
}

// NewKeyRing returns a ring of these keys and certificates. The certificate of a
// CA or of a TLS key allows no use here, and nor does one without a system title.
func NewKeyRing(private []*keys.PrivateKey, certs []*cert.Certificate) KeyRing {
	r := KeyRing{Private: private}
	for _, c := range certs {
		r.AddCertificate(c)
	}
	return r
}

// AddCertificate trusts one more certificate.
func (r *KeyRing) AddCertificate(c *cert.Certificate) {
	r.Certified = append(r.Certified, newCertified(c))
}
func newCertified(c *cert.Certificate) Certified {
	key, keyErr := c.PublicKey()
	title, titleErr := c.Title()
	_, tls := c.Extensions().Find(cert.OIDExtendedKeyUsage())
	certified := Certified{Title: title, Key: key}
	if keyErr != nil || titleErr != nil || tls || c.IsCA() {
		return certified
	}
	if c.KeyUsage().Has(cert.DigitalSignature) {
		certified.Usage |= Signing
	}
	if c.KeyUsage().Has(cert.KeyAgreement) {
		certified.Usage |= KeyAgreement
	}
	return certified
}

// publicKeys returns the keys that are certified for a system title and a usage.
// There may be several, after a change of key or for different roles.
func (p *Party) publicKeys(title systitle.Title, use Usage) ([]*keys.PublicKey, error) {
	curve, err := p.Suite.Curve()
	if err != nil {
		return nil, err
	}
	var found []*keys.PublicKey
	var otherCurve, otherUse bool
	for _, c := range p.Ring.Certified {
		switch {
		case c.Title != title:
		case c.Usage&use == 0:
			otherUse = true
		case c.Key.Suite() != curve:
			otherCurve = true
		case !slices.ContainsFunc(found, func(k *keys.PublicKey) bool { return k.Equal(c.Key) }):
			found = append(found, c.Key)
		}
	}
	switch {
	case found != nil:
		return found, nil
	case otherCurve:
		return nil, Errorf(ErrPolicy, "the %v certificate of %v is not of suite %d", use, title, p.Suite)
	case otherUse:
		return nil, Errorf(ErrPolicy, "the %v certificate of %v is needed: the key usage of the one given does not allow that", use, title)
	}
	return nil, Errorf(ErrMissing, "the %v certificate of %v is needed and was not given", use, title)
}

// privateKeys returns the private keys that are certified for a system title and
// a usage or, if there are none, those that have no certificate.
func (p *Party) privateKeys(title systitle.Title, use Usage) ([]*keys.PrivateKey, error) {
	curve, err := p.Suite.Curve()
	if err != nil {
		return nil, err
	}
	certified, uncertified := p.Ring.classifyPrivateKeys(curve, func(c Certified) bool { return c.Title == title && c.Usage&use != 0 })
	switch {
	case certified != nil:
		return certified, nil
	case uncertified != nil:
		return uncertified, nil
	case len(p.Ring.Private) > 0:
		return nil, Errorf(ErrMissing, "the private %v key of %v is needed: those given are of another system title, key usage or suite", use, title)
	}
	return nil, Errorf(ErrMissing, "the private %v key of %v is needed and was not given", use, title)
}

// classifyPrivateKeys returns, of the private keys on a curve, those with a
// certificate that fits and those with no certificate at all.
func (r KeyRing) classifyPrivateKeys(curve keys.Suite, fits func(Certified) bool) (certified, uncertified []*keys.PrivateKey) {
	for i, k := range r.Private {
		public := k.Public()
		repeated := slices.ContainsFunc(r.Private[:i], func(o *keys.PrivateKey) bool { return public.Equal(o.Public()) })
		if repeated || public.Suite() != curve {
			continue
		}
		names := func(c Certified) bool { return c.Key != nil && c.Key.Equal(public) }
		if slices.ContainsFunc(r.Certified, func(c Certified) bool { return names(c) && fits(c) }) {
			certified = append(certified, k)
		} else if !slices.ContainsFunc(r.Certified, names) {
			uncertified = append(uncertified, k)
		}
	}
	return certified, uncertified
}

func (p *Party) ownKey(use Usage) (*keys.PrivateKey, error) {
	found, err := p.privateKeys(p.Title, use)
	if err != nil {
		return nil, err
	}
	if len(found) > 1 {
		return nil, Errorf(ErrMissing, "%d private keys could be the %v key of %v: give only one, or the certificate that tells them apart", len(found), use, p.Title)
	}
	return found[0], nil
}

func (p *Party) peerKey(title systitle.Title, use Usage) (*keys.PublicKey, error) {
	found, err := p.publicKeys(title, use)
	if err != nil {
		return nil, err
	}
	if len(found) > 1 {
		return nil, Errorf(ErrMissing, "%v has %d %v certificates with different keys: give only the one in use", title, len(found), use)
	}
	return found[0], nil
}

// SigningSuites returns the suites in which a system title has a signing certificate.
// A signed APDU does not name its suite.
func (r KeyRing) SigningSuites(title systitle.Title) []Suite {
	var found []Suite
	for _, c := range r.Certified {
		if c.Title != title || c.Usage&Signing == 0 {
			continue
		}
		if s := SuiteOf(c.Key.Suite()); s.Check() == nil && !slices.Contains(found, s) {
			found = append(found, s)
		}
	}
	return found
}

// Sign returns the party's signature of a message: r and s at fixed length.
func (p *Party) Sign(message []byte) ([]byte, error) {
	key, err := p.ownKey(Signing)
	if err != nil {
		return nil, err
	}
	return key.SignRaw(message)
}

// Verify checks a signature against the signer's signing certificates.
func (p *Party) Verify(signer systitle.Title, message, signature []byte) error {
	found, err := p.publicKeys(signer, Signing)
	if err != nil {
		return err
	}
	if len(signature) != p.Suite.PointSize() {
		return Errorf(ErrVerify, "the signature of %v has %d bytes, but in suite %d it has %d", signer, len(signature), p.Suite, p.Suite.PointSize())
	}
	for _, key := range found {
		if key.VerifyRaw(message, signature) == nil {
			return nil
		}
	}
	return Errorf(ErrVerify, "the signature of %v is wrong", signer)
}
