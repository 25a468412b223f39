package bulkverify

import (
	"encoding/binary"
	"math/big"
	"math/bits"
)

// maxSize is the size in bytes of the largest curve's numbers.
const maxSize = 48

// A number is an integer below 2^448, lowest word first.
type number [maxSize/8 + 1]uint64

func newNumber(x *big.Int) (n number) {
	var buffer [8 * len(n)]byte
	x.FillBytes(buffer[:])
	for i := range n {
		n[i] = binary.BigEndian.Uint64(buffer[len(buffer)-8*(i+1):])
	}
	return n
}

// bits returns count bits, fewer than 64, from the bit at offset upwards. The offset is below 384.
func (n *number) bits(offset, count int) uint64 {
	word := offset / 64
	shift := uint(offset) % 64
	return (n[word]>>shift | n[word+1]<<(64-shift)) & (1<<uint(count) - 1)
}

// A recoded is a scalar as the sum of digit(i)·2^(width·i), where each digit is odd and
// below 2^width in magnitude. No digit is zero, so all lanes take the same steps.
//
// An odd k has such digits. Let k(i) be k >> (width·i) with its lowest bit set, so that
// k(0) = k. Then k(i) = d + 2^width·k(i+1), where d = (k(i) mod 2^(width+1)) − 2^width.
// The top digit is the last k(i) itself. An even k is replaced by −(n − k), and n − k is odd.
type recoded struct {
	odd     number
	negated uint64 // 1 or 0
}

// recode takes a scalar k below n.
func recode(k, n *number) recoded {
	if k[0]&1 == 1 {
		return recoded{odd: *k}
	}
	r := recoded{negated: 1}
	var borrow uint64
	for i := range k {
		r.odd[i], borrow = bits.Sub64(n[i], k[i], borrow)
	}
	return r
}

// digit returns digit i of count digits. Its magnitude is 2·index + 1, and negative is 1 or 0.
func (r *recoded) digit(i, count, width int) (index, negative uint64) {
	window := r.odd.bits(width*i, width+1) >> 1
	if i == count-1 {
		return window, r.negated
	}
	// d = 2·window + 1 − 2^width. If that is negative, its index is the complement of window.
	negative = window>>uint(width-1) ^ 1
	index = (window ^ -negative) & (1<<uint(width-1) - 1)
	return index, negative ^ r.negated
}
