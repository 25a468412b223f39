// Package refusal defines the error with which the engine refuses a call.
package refusal
