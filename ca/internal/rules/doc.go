// Package rules decides requests, confirmations and revocations. It does no I/O:
// package ca reads the store into a State, and writes what was decided.
package rules
