package protect

import (
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// decipherUnverified returns what a ciphered layer holds, and ignores its tag.
func (o *opener) decipherUnverified(f *wireLayer, report *Opened, body []byte) ([]byte, error) {
	if report.Protection.Has(security.Authenticated) {
		body = body[:len(body)-security.TagSize]
	}
	if !report.Protection.Has(security.Encrypted) {
		return body, nil
	}
	if !report.HasOriginator {
		return nil, errNoSender
	}
	keys, err := o.receiveKeys(f)
	if err != nil {
		return nil, err
	}
	// Both cipher families encrypt in the same way with a tag and without one.
	c := security.Cipher{Header: report.Header, Sender: f.originator}
	c.Control = security.NewControl(report.Suite, security.Encrypted)
	plain, _, err := openWithAny(c, keys, body)
	return plain, err
}

// verifiedProtection returns the part of a layer's protection that the reader can rely on.
func (o *opener) verifiedProtection(p security.Protection) security.Protection {
	if o.want.Unverified {
		return p & security.Encrypted
	}
	return p
}
