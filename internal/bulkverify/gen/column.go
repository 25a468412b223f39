package main

import "math/bits"

// A result is built in columns. Column i is a register that collects the sum of
// everything with the weight 2^(b·i). Carries are propagated once, from column 0 upwards.
//
// A column's sum may be negative, because p has negative digits and routines subtract.
// AVX2 cannot shift a signed 64-bit word, so each column starts from a bias:
//
//	column 0:        2^62
//	other columns:   2^62 − 2^(62−b)
//
// The carry from the column below brings the missing 2^(62−b). So when its own carry is
// taken, every column holds 2^62 + v, where v is its true value. If |v| < 2^62, that is
// positive and fits the word. Its low b bits are then v mod 2^b, and shifting it right
// gives 2^(62−b) + floor(v / 2^b), as the next column needs.
//
// The largest |v| occurs in a product:
//
//	AVX2:  14 products below 2^58, 5 multiples of p's digits below 2^54, and a carry
//	       below 2^33. The sum is below 15·2^58.
//	IFMA:  16 halves of products and 8 halves of multiples of p's digits, each below 2^52,
//	       and a carry below 2^10. The sum is below 2^57.
const bias = 1 << 62

func (r *routine) upperBias() int64 { return bias - bias>>r.limbBits }

// topBits returns how many of p's k bits are in the top limb.
func (r *routine) topBits() int { return r.prime.bits - (r.n-1)*r.limbBits }

func (r *routine) mask() operand { return r.constant(1<<r.limbBits - 1) }

// column returns the register of column i, and starts the column if it is new.
func (r *routine) column(i int) operand {
	if register, ok := r.columns[i]; ok {
		return register
	}
	start := r.upperBias()
	if i == 0 {
		start = bias
	}
	if r.halved {
		start /= 2
	}
	r.columns[i] = r.allocate()
	r.emit(r.move, r.read(r.constant(start)), r.columns[i])
	return r.columns[i]
}

// carry adds all but the low b bits of column i to the next column, and ends column i.
func (r *routine) carry(i int) {
	column := r.column(i)
	next := r.column(i + 1)
	r.emit("VPSRLQ", immediate(r.limbBits), column, column)
	r.emit("VPADDQ", column, next, next)
	r.release(column)
	delete(r.columns, i)
}

// store writes the low b bits of column i to limb j of z, and passes the rest on. The top
// limb has no rest but the bias, because the result is not negative and is below 2^(k+1).
func (r *routine) store(i, j int) {
	r.emit(r.and, r.read(r.mask()), r.column(i), r.scratch)
	r.emit(r.move, r.scratch, limb("z", j))
	if j < r.n-1 {
		r.carry(i)
	}
}

// addProduct adds x·y at the weight of column i. Both must be limbs, and x a register.
func (r *routine) addProduct(i int, x, y operand) {
	y = r.read(y)
	if r.target == ifma {
		r.emit("VPMADD52LUQ", y, x, r.column(i))
		// P-384's top limbs are so short that their product has no high half.
		ofTopLimbs := i == 2*r.n-2 && !y.isConstant()
		if !ofTopLimbs || 2*(r.topBits()+1) > r.limbBits {
			r.emit("VPMADD52HUQ", y, x, r.column(i+1))
		}
		return
	}
	column := r.column(i)
	r.emit("VPMULUDQ", y, x, r.scratch)
	r.emit("VPADDQ", r.scratch, column, column)
}

// addScaled adds factor·x to a register, modulo 2^64. Unless the factor is plus or minus a
// power of two, it and x must be signed 32-bit numbers.
func (r *routine) addScaled(sum, x operand, factor int64) {
	mnemonic := "VPADDQ"
	if factor < 0 {
		mnemonic = "VPSUBQ"
		factor = -factor
	}
	switch {
	case factor == 1:
		r.emit(mnemonic, r.read(x), sum, sum)
		return
	case bits.OnesCount64(uint64(factor)) == 1:
		r.emit("VPSLLQ", immediate(bits.TrailingZeros64(uint64(factor))), r.inRegister(x, r.scratch), r.scratch)
	default:
		r.emit("VPMULDQ", r.constant(factor), r.inRegister(x, r.scratch), r.scratch)
	}
	r.emit(mnemonic, r.scratch, sum, sum)
}
