// Package v44 is the packet method of ITU-T V.44 (annex B.1), with which DLMS
// compresses an APDU. Each packet starts with an empty table of codewords.
//
// Start with [Compress] and [Expand].
package v44

// The control codes. The codewords follow them.
const (
	codeETM       = 0 // enter transparent mode: the rest is not compressed
	codeFlush     = 1
	codeStepUp    = 2
	codeReinit    = 3
	firstCodeword = 4
)

// Widths in bits.
const (
	firstCodeWidth    = 6
	maxCodeWidth      = 16
	firstOrdinalWidth = 7
	maxOrdinalWidth   = 8
)

// maxString is the parameter N7: the most bytes that a codeword and its extension stand for.
const maxString = 255

// transparent is the first byte of a packet that is not compressed: ETM and its padding.
const transparent = 1 | codeETM<<1

// Overhead is the most bytes by which a packet is longer than its data.
const Overhead = 1

// A span is a run of bytes in the uncompressed data.
type span struct{ start, length int }

func (s span) end() int { return s.start + s.length }
