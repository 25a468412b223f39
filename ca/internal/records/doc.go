// Package records converts between X.509 and the rows of the store, and merges
// the revocations of a CRL into it.
package records
