// Package bulk proves the signatures of many CSRs or new certificates at a time. It is
// the only user of package bulkverify, and serves only end entities.
//
// A result of true means that CheckSignature would succeed. A result of false means
// nothing, and the caller must then call CheckSignature.
package bulk

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/bulkverify"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

var curves = map[keys.Suite]func() *bulkverify.Curve{
	keys.P256: bulkverify.P256,
	keys.P384: bulkverify.P384,
	keys.GOST: bulkverify.GOST,
}

// Pays reports whether n signatures are verified faster here than one by one.
func Pays(n int) bool { return n >= bulkverify.MinClaims && bulkverify.Instructions() != "" }

// PaysForOneKey is [Pays] for [ProveSigned], once that has built the issuer's table.
func PaysForOneKey(n int) bool { return n >= 2 && bulkverify.Instructions() != "" }

// ProvePossession reports for each CSR whether its own key is proven to have signed it.
// A CSR may be nil.
func ProvePossession(requests []*csr.Request) []bool {
	proven := make([]bool, len(requests))
	if !Pays(len(requests)) {
		return proven
	}
	for suite, curve := range curves {
		var some claims
		for i, request := range requests {
			if request == nil {
				continue
			}
			key, err := request.PublicKey()
			if err != nil || key.Suite() != suite {
				continue
			}
			signed, ok := signedWith(suite, request.Raw())
			if !ok {
				continue
			}
			if request.Has(csr.UnsignedSignature) {
				signed.Signature, _ = der.UnsignedSignature(signed.Signature)
			}
			some.add(i, key.Point(), curve().Digest(signed.TBS), signed.Signature)
		}
		if Pays(len(some.claims)) {
			some.record(curve().Verify(some.claims), proven)
		}
	}
	return proven
}

// ProveSigned reports for each certificate whether the issuer's key is proven to have signed it.
func ProveSigned(issuer *keys.PublicKey, certificates []*cert.Certificate) []bool {
	proven := make([]bool, len(certificates))
	curve := curves[issuer.Suite()]
	if curve == nil || !PaysForOneKey(len(certificates)) {
		return proven
	}
	point := issuer.Point()
	var some claims
	for i, c := range certificates {
		signed, ok := signedWith(issuer.Suite(), c.Raw())
		if ok && c.Algorithm() == c.OuterAlgorithm() && !c.IsCA() {
			some.add(i, point, curve().Digest(signed.TBS), signed.Signature)
		}
	}
	some.record(curve().VerifyOneKey(point, some.claims), proven)
	return proven
}

// signedWith splits a CSR or certificate, if its algorithm is that of the suite. Like
// package keys, it tolerates the NULL parameters that OpenSSL's GOST engine writes.
func signedWith(suite keys.Suite, raw []byte) (der.Signed, bool) {
	signed, err := der.ParseSigned(raw)
	if err != nil {
		return signed, false
	}
	algorithm, err := keys.ParseAlgorithm(signed.Algorithm)
	if err != nil || algorithm.Suite() != suite {
		return signed, false
	}
	if !algorithm.HasParameters() {
		return signed, true
	}
	element := cryptobyte.String(signed.Algorithm)
	_, parameters, _ := der.ReadAlgorithm(&element)
	return signed, string(parameters) == "\x05\x00"
}

// claims holds the claims of some of the caller's objects, with their indexes.
type claims struct {
	claims  []bulkverify.Claim
	indexes []int
}

func (c *claims) add(index int, key, digest, signature []byte) {
	c.claims = append(c.claims, bulkverify.Claim{Key: key, Digest: digest, Signature: signature})
	c.indexes = append(c.indexes, index)
}

// record copies each claim's result to its object's place in proven.
func (c *claims) record(results, proven []bool) {
	for i, index := range c.indexes {
		proven[index] = results[i]
	}
}
