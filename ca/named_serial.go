package ca

import (
	"context"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/store"
)

// issuerSerialOf returns the serial of its issuer's certificate that c names in
// authorityKeyIdentifier (RFC 5280 4.2.1.1). easy-rsa writes one by default, and
// OpenSSL then accepts no other certificate of that issuer. dlmsca never writes one.
func issuerSerialOf(c *cert.Certificate) (serial cert.Serial, named bool) {
	extension, _ := c.Extensions().Find(cert.OIDAuthorityKeyID())
	body, ok := der.Whole(extension.Value, asn1.SEQUENCE)
	var number cryptobyte.String
	named = ok && body.SkipOptionalASN1(der.Implicit(0)) && body.SkipOptionalASN1(der.Explicit(1)) && body.ReadASN1(&number, der.Implicit(2))
	return cert.SerialFromBytes(number), named
}

// warnOfNamedSerial returns a warning if valid certificates of the named CA name
// another of its certificates than the renewed one. It reads all the CA's
// records, so it must not run under the store's write lock.
func (p *PKI) warnOfNamedSerial(ctx context.Context, name string, renewed *cert.Certificate) ([]string, error) {
	count := 0
	now := p.now()
	err := p.store.EachCertificate(ctx, store.Query{CA: name}, func(r *store.Certificate) error {
		if !r.Adopted || r.DER == nil || r.State == store.Revoked || r.NotAfter.Before(now) {
			return nil
		}
		c, err := cert.Parse(r.DER)
		if err != nil {
			return fmt.Errorf("certificate %v in the store: %w", r.Serial, err)
		}
		if serial, named := issuerSerialOf(c); named && serial != renewed.Serial() && !sameKey(c, renewed) {
			count++
		}
		return nil
	})
	if err != nil || count == 0 {
		return nil, err
	}
	return []string{fmt.Sprintf("OpenSSL rejects, under the new certificate of CA %q, the valid certificates that name the old one's serial (%d): "+
		"give relying parties both CA certificates (the old one is kept as %s.old-TIME), or renew those certificates", name, count, p.folder.certPath(name))}, nil
}
