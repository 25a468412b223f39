package chain_test

import (
	"crypto/x509"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
)

// BenchmarkVerify parses a meter's P-256 certificate and validates it through a
// Sub-CA, beside crypto/x509.
func BenchmarkVerify(b *testing.B) {
	root := newRoot("Root")
	sub := root.ca("Sub")
	leaf := sub.leaf().Raw()
	b.Run("dlmsca", func(b *testing.B) {
		for b.Loop() {
			must(chain.Verify(must(cert.Parse(leaf)), under(root, sub.cert)))
		}
	})
	b.Run("x509", func(b *testing.B) {
		opts := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: now}
		opts.Roots.AddCert(must(x509.ParseCertificate(root.cert.Raw())))
		opts.Intermediates.AddCert(must(x509.ParseCertificate(sub.cert.Raw())))
		for b.Loop() {
			must(must(x509.ParseCertificate(leaf)).Verify(opts))
		}
	})
}
