// Package sbox applies the substitution that Streebog and Kuznyechik share,
// without an index or a branch that depends on the data.
//
// The bytes are sliced into eight planes, one for each bit position, and the
// table is evaluated as a Boolean function of the planes, 64 bytes at once.
package sbox

// A Box is a byte substitution in sliced form. Box[b][h] is the truth table of
// output bit b over the low four input bits, when the high four are h.
type Box [8][16]uint16

var (
	// Forward is Pi.
	Forward = new(Box)
	// Inverse undoes it.
	Inverse = new(Box)
)

func init() {
	for in, out := range Pi {
		for b := range 8 {
			Forward[b][in>>4] |= uint16(out>>b&1) << (in & 15)
			Inverse[b][out>>4] |= uint16(in>>b&1) << (out & 15)
		}
	}
}

// Apply substitutes each of the 64 bytes of w.
func (box *Box) Apply(w *[8]uint64) {
	transpose(w)
	low := decode(w[0], w[1], w[2], w[3])
	high := decode(w[4], w[5], w[6], w[7])

	// anyOf[g][set] marks the bytes whose low half is 4g+i for an i in set.
	var anyOf [4][16]uint64
	for g := range anyOf {
		for i := range 4 {
			for set := range 1 << i {
				anyOf[g][1<<i|set] = anyOf[g][set] | low[4*g+i]
			}
		}
	}
	for b := range box {
		var plane uint64
		for h, t := range &box[b] {
			plane |= high[h] & (anyOf[0][t&15] | anyOf[1][t>>4&15] | anyOf[2][t>>8&15] | anyOf[3][t>>12])
		}
		w[b] = plane
	}
	transpose(w)
}

// decode returns, for each value of four bits, a mask of the bytes that have it.
func decode(b0, b1, b2, b3 uint64) (masks [16]uint64) {
	low := [4]uint64{^b1 &^ b0, b0 &^ b1, b1 &^ b0, b1 & b0}
	high := [4]uint64{^b3 &^ b2, b2 &^ b3, b3 &^ b2, b3 & b2}
	for i := range masks {
		masks[i] = high[i>>2] & low[i&3]
	}
	return masks
}

// transpose exchanges bit j of word i with bit i of word j, in every byte.
func transpose(w *[8]uint64) {
	for level, mask := range [3]uint64{0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f} {
		step := 1 << level
		for i := range w {
			if i&step == 0 {
				t := (w[i]>>step ^ w[i|step]) & mask
				w[i|step] ^= t
				w[i] ^= t << step
			}
		}
	}
}
