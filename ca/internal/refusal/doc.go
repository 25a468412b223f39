// Package refusal is the error with which every part of the engine says no.
package refusal
