package hierarchy

import "github.com/dlmsca/dlmsca/profiles"

// KeyID returns the CA's key identifier. RFC 5280 4.2.1.1 and 5.2.1 require one
// in all that a CA signs, even if its own certificate has none.
func (a *Authority) KeyID() []byte {
	if id, _ := a.Cert.Extensions().SubjectKeyID(); id != nil {
		return id
	}
	return profiles.LongKeyID.Of(a.Cert.RawPublicKey())
}
