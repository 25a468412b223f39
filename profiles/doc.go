// Package profiles holds what the standards require of a certificate, CSR or
// CRL, as one table of named rules.
//
// Start with [Lint] to check a certificate, [Verify] to validate it with its
// path, and [Rules] to see the table. An issuer takes a profile's extensions
// from that same table with [Profile.Extensions], and has [Approve] check the
// bytes before it signs them.
//
// A [Spec] is a company profile, which narrows the standards. A [Verifier]
// validates many certificates, and a [Set] finds the keys and serials that they
// repeat.
//
// The Green Book profiles follow its clause 9.2.6.4, and GOST keys RFC 9215.
// The SMKI profiles describe the UK's public test certificates; its policy
// documents were not consulted.
package profiles
