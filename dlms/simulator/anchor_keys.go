package simulator

import (
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// anchorsFor returns the trust anchors for validating c. A directly trusted key has no
// name, so it is the anchor for whichever issuer the certificates that it signed name.
func (m *Meter) anchorsFor(c *cert.Certificate) ([]*cert.Certificate, error) {
	anchors := slices.Clone(m.config.Anchors)
	for _, key := range m.config.AnchorKeys {
		for _, signed := range slices.Concat(m.state.certificates, []*cert.Certificate{c}) {
			if signed.CheckSignature(key) != nil {
				continue
			}
			anchor, err := keyAsAnchor(key, signed)
			if err != nil {
				return nil, err
			}
			anchors = append(anchors, anchor)
		}
	}
	if len(anchors) == 0 {
		return nil, errors.New("no directly trusted key has signed the certificate or one of its issuers")
	}
	return anchors, nil
}

// keyAsAnchor returns a CA certificate without limits for the key that signed a
// certificate. Path validation never checks an anchor's own signature, so it has no valid one.
func keyAsAnchor(key *keys.PublicKey, signed *cert.Certificate) (*cert.Certificate, error) {
	isCA := []byte{0x30, 0x03, 0x01, 0x01, 0xFF} // SEQUENCE { cA TRUE }
	draft := cert.Draft{
		Serial: cert.SerialFromBytes([]byte{1}), Algorithm: signed.Algorithm(),
		Issuer: signed.Issuer(), Subject: signed.Issuer(),
		NotBefore: time.Unix(0, 0), NotAfter: cert.Indefinite(),
		PublicKey:  key.Marshal(),
		Extensions: cert.Extensions{{ID: cert.OIDBasicConstraints(), Critical: true, Value: isCA}},
	}
	tbs, err := draft.Marshal()
	if err != nil {
		return nil, err
	}
	return cert.Assemble(tbs, draft.Algorithm, signed.Signature())
}
