// Package hierarchy describes the CAs of a PKI at one moment. It alone decides
// whether a CA can issue, or sign a CRL.
package hierarchy
