// Package curve implements the signatures of GOST R 34.10-2012 (RFC 7091) and
// the key agreement VKO (RFC 7836). Numbers are little-endian, as in DLMS
// suite 9.
//
// It guarantees the following.
//
//   - A [PublicKey] lies on its curve and in the subgroup of order q. That is
//     checked once, by [NewPublicKey].
//   - A [PrivateKey] is on paramSetB, and between 1 and q-1.
//   - No branch, memory index or loop count depends on a private key, a nonce
//     or a shared secret, and none of them is passed to math/big. Functions
//     that are safe only for public values have "Public" in their names, or are
//     in generic.go.
//   - A nonce depends on the key, the digest and fresh randomness, so a broken
//     random generator does not repeat it for another digest.
//
// Arithmetic on paramSetB uses four 64-bit limbs, with assembly on amd64 unless
// the build tag purego is set. The other eight parameter sets only verify.
package curve
