package main

// multiply writes z = x·y/R mod p, by Montgomery's method.
//
// Row i adds x·y[i] at column i. Then reduce adds the multiple of p that makes the low b
// bits of column i zero. After n rows the columns hold x·y + m·p for some m < R, and the
// lower n of them are zero. The upper n are the result:
//
//	0 ≤ (x·y + m·p)/R < 2^(2k+2)/2^(k+4) + p < 2^(k+1).
//
// Nothing is stored before the last row, so z may be x or y.
func (r *routine) multiply() {
	factor := r.startProduct()
	for i := range r.n {
		r.comment("Add x·y[%d].", i)
		y := r.inRegister(limb("y", i), factor)
		for j := range r.n {
			r.addProduct(i+j, y, limb("x", j))
		}
		r.reduce(i, factor)
	}
	r.endProduct()
}

// square writes z = x·x/R mod p. The columns get the same sums as in multiply, but
// x[i]·x[j] is computed once and doubled.
func (r *routine) square() {
	factor := r.startProduct()
	if r.target == ifma {
		r.squareByDoublingColumns(factor)
	} else {
		r.squareByDoublingLimbs(factor)
	}
	r.endProduct()
}

// squareByDoublingLimbs is for AVX2, whose multiplier has room for a limb of 30 bits.
func (r *routine) squareByDoublingLimbs(factor operand) {
	for i := range r.n {
		r.comment("Add x[%d]², and twice its products with the higher limbs.", i)
		x := r.inRegister(limb("x", i), factor)
		r.addProduct(2*i, x, x)
		if i < r.n-1 {
			r.emit("VPADDQ", x, x, factor)
		}
		for j := i + 1; j < r.n; j++ {
			r.addProduct(i+j, factor, limb("x", j))
		}
		r.reduce(i, factor) // Later rows add nothing to column i.
	}
}

// squareByDoublingColumns is for IFMA, whose multiplier would drop a limb's 53rd bit.
func (r *routine) squareByDoublingColumns(factor operand) {
	r.comment("Add the products of different limbs, and double them.")
	r.halved = true
	for i := range r.n - 1 {
		x := r.inRegister(limb("x", i), factor)
		for j := i + 1; j < r.n; j++ {
			r.addProduct(i+j, x, limb("x", j))
		}
	}
	r.halved = false
	for i := range 2 * r.n {
		if column, ok := r.columns[i]; ok {
			r.emit("VPADDQ", column, column, column)
		}
	}
	r.comment("Add the squares.")
	for i := range r.n {
		x := r.inRegister(limb("x", i), factor)
		r.addProduct(2*i, x, x)
	}
	for i := range r.n {
		r.reduce(i, factor)
	}
}

// startProduct fills the registers that the columns do not need, and returns one for a
// row's common factor.
func (r *routine) startProduct() operand {
	factor := r.allocate()
	openColumns := r.n
	if r.target == ifma {
		openColumns = 2 * r.n
	}
	r.cache(openColumns, r.mask(), r.constant(r.upperBias()))
	for i := r.n - 1; i >= 0; i-- { // A square reads the high limbs most often.
		r.cache(openColumns, limb("x", i))
	}
	return factor
}

func (r *routine) endProduct() {
	r.comment("Store the upper columns.")
	for j := range r.n {
		r.store(r.n+j, j)
	}
	r.end()
}

// reduce adds m·p at column i, where m = −column/p mod 2^b, and ends that column.
func (r *routine) reduce(i int, m operand) {
	r.comment("Cancel column %d with a multiple of p.", i)
	digits := r.prime.digits(r.target)
	column := r.column(i)
	inverse := negatedInverse(digits[0], r.limbBits)
	switch {
	case digits[0] == -1:
		// m is the column's low b bits. The carry drops them, which subtracts m.
		r.emit(r.and, r.read(r.mask()), column, m)
		digits[0] = 0
	case r.target == ifma:
		r.emit("VPXORQ", m, m, m)
		r.emit("VPMADD52LUQ", r.constant(inverse), column, m)
	default:
		r.emit("VPMULUDQ", r.constant(inverse), column, m)
		r.emit(r.and, r.read(r.mask()), m, m)
	}
	for j, digit := range digits {
		switch {
		case digit == 0:
		case r.target == avx2:
			r.addScaled(r.column(i+j), m, digit)
		case digit > 0:
			r.addProduct(i+j, m, r.constant(digit))
		default:
			if j > 0 { // For j = 0, the low half is the column's low b bits, which the carry drops.
				r.subtractHalf("VPMADD52LUQ", i+j, m, -digit)
			}
			r.subtractHalf("VPMADD52HUQ", i+j+1, m, -digit)
		}
	}
	r.carry(i)
}

// subtractHalf subtracts one half of m·digit from column i. IFMA can only add a product.
func (r *routine) subtractHalf(mnemonic string, i int, m operand, digit int64) {
	column := r.column(i)
	r.emit("VPXORQ", r.scratch, r.scratch, r.scratch)
	r.emit(mnemonic, r.constant(digit), m, r.scratch)
	r.emit("VPSUBQ", r.scratch, column, column)
}
