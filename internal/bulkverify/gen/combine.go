package main

// combine writes z = a·x + b·y − q·p, with a small q that restores the invariant.
//
// Let v = a·x + b·y. The factors' magnitudes add up to at most 9, so |v| < 18·2^k. The
// top limbs alone give an estimate e of v/2^k. They have s ≥ 7 bits below 2^k, so the lower
// limbs change it by less than 9/2^s < 0.08. With q = floor(e − 1/2),
//
//	0.42·2^k < v − q·2^k < 1.58·2^k.
//
// Since |q| < 20 and 2^k − p < 2^(k−31), subtracting q·p in place of q·2^k makes a
// difference of less than 2^(k−26). So the result is positive and below 2^(k+1).
//
// A column's true value stays below 2^57. Limb i of z is stored after limb i of x and y
// has been read for the last time, so z may be x or y.
func (r *routine) combine(c combination) {
	r.cache(0, r.mask(), r.constant(r.upperBias()))

	r.comment("Estimate q from the top limbs.")
	const offset = 32 // It keeps the word positive while it is shifted.
	top := r.n - 1
	s := r.topBits()
	q := r.allocate()
	r.emit(r.move, r.constant(offset<<s-1<<(s-1)), q)
	r.addScaled(q, limb("x", top), c.a)
	r.addScaled(q, limb("y", top), c.b)
	r.emit("VPSRLQ", immediate(s), q, q)
	r.emit("VPSUBQ", r.constant(offset), q, q)

	r.comment("Store %d·x %+d·y − q·p.", c.a, c.b)
	for i := range r.n {
		column := r.column(i)
		r.addScaled(column, limb("x", i), c.a)
		r.addScaled(column, limb("y", i), c.b)
		for _, term := range r.prime.terms {
			if term.shift/r.limbBits == i {
				r.addScaled(column, q, -term.factor<<(term.shift%r.limbBits))
			}
		}
		r.store(i, i)
	}
	r.end()
}
