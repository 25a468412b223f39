package curve

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"testing"
)

// BenchmarkOperations has Go's P-256 beside paramSetB as a yardstick.
func BenchmarkOperations(b *testing.B) {
	// Distinct signatures keep the branch predictor from learning one.
	const samples = 256
	key, p256 := must(GenerateKey()), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	key.Public().Precompute()
	xy, digest := key.Public().Bytes(), must(GenerateKey()).Bytes()
	var sigs, p256Sigs [samples][]byte
	for i := range samples {
		sigs[i], p256Sigs[i] = must(key.Sign(digest)), must(ecdsa.SignASN1(rand.Reader, p256, digest))
	}
	for _, op := range []struct {
		name string
		run  func(i int) bool
	}{
		{"sign", func(int) bool { return must(key.Sign(digest)) != nil }},
		{"verify", func(i int) bool { return must(NewPublicKey(paramSetB, xy)).Verify(digest, sigs[i]) }},
		{"verify-precomputed", func(i int) bool { return key.Public().Verify(digest, sigs[i]) }},
		{"precompute", func(int) bool { return newTable(generator) != nil }},
		{"vko", func(int) bool { return must(key.VKO(key.Public(), digest)) != nil }},
		{"verify-math-big", func(i int) bool { return paramSetB.verifyGeneric(xy, digest, sigs[i]) }},
		{"p256-sign", func(int) bool { return must(ecdsa.SignASN1(rand.Reader, p256, digest)) != nil }},
		{"p256-verify", func(i int) bool { return ecdsa.VerifyASN1(&p256.PublicKey, digest, p256Sigs[i]) }},
	} {
		b.Run(op.name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				if !op.run(i % samples) {
					b.Fatal("failed")
				}
			}
		})
	}
}
