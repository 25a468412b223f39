// Package recovery backs up, checks and restores a PKI. It also notices a store
// that has gone back in time, and recovers the lost revocations.
package recovery
