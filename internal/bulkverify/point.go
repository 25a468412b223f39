package bulkverify

// A point is eight points in Jacobian coordinates: the affine point is (x/z², y/z³).
//
// The formulas here are not complete. If an addition meets equal or opposite points, its
// z is zero. Every formula multiplies by the z of its inputs, so z then stays zero. A
// result whose z is not zero is therefore correct, and any other must be discarded.
type point struct{ x, y, z vector }

// A workspace is the memory of one goroutine. The vectors come first, so that they are
// aligned with the cache's lines.
type workspace struct {
	key, sum, addend point
	multiples        [1 << (keyWidth - 1)]point // of the key: 1, 3, 5 and so on
	signedY          [2]vector                  // see setAddendY
	temporary        [5]vector

	*field
	scalars    scalars
	choices    [8 * maxSize / tableWidth][lanes]choice
	prefetched uint64 // It only keeps the compiler from removing the reads in lookUp.
}

func (w *workspace) setPoint(p, q *point) {
	w.set(&p.x, &q.x)
	w.set(&p.y, &q.y)
	w.set(&p.z, &q.z)
}

// isOnCurve reports for each lane whether y² = x³ − 3x + b. It ignores z.
func (w *workspace) isOnCurve(p *point) (ok [lanes]bool) {
	t := &w.temporary
	w.square(&t[0], &p.x)
	w.mul(&t[0], &t[0], &p.x)
	w.twiceAdd(&t[1], &p.x, &p.x)
	w.sub(&t[0], &t[0], &t[1])
	w.add(&t[0], &t[0], &w.b)
	w.square(&t[1], &p.y)
	w.sub(&t[0], &t[0], &t[1])
	for lane := range ok {
		ok[lane] = w.isZero(&t[0], lane)
	}
	return ok
}

// double sets p to 2p. With δ = z², γ = y², β = xγ and α = 3(x − δ)(x + δ):
//
//	x' = α² − 8β,  y' = α(4β − x') − 8γ²,  z' = 2yz.
//
// Steps that do not depend on each other stand together, so that the processor overlaps them.
func (w *workspace) double(p *point) {
	delta := &w.temporary[0]
	gamma := &w.temporary[1]
	beta := &w.temporary[2]
	alpha := &w.temporary[3]
	t := &w.temporary[4]

	w.square(delta, &p.z)
	w.square(gamma, &p.y)
	w.add(&p.y, &p.y, &p.y)
	w.sub(alpha, &p.x, delta)
	w.add(t, &p.x, delta)
	w.mul(beta, &p.x, gamma)
	w.mul(alpha, alpha, t)
	w.mul(&p.z, &p.y, &p.z)
	w.twiceAdd(alpha, alpha, alpha)
	w.square(gamma, gamma)
	w.square(t, alpha)
	w.subEight(&p.x, t, beta)
	w.fourSub(t, beta, &p.x)
	w.mul(t, alpha, t)
	w.subEight(&p.y, t, gamma)
}

// addPoint sets p to p + q. It first scales x by q.z² and y by q.z³. addAffine then scales
// q by the old z in the same way, so both points have the denominator z·q.z.
func (w *workspace) addPoint(p, q *point) {
	t := &w.temporary[2]
	w.square(t, &q.z)
	w.mul(&p.y, &p.y, &q.z)
	w.mul(&p.x, &p.x, t)
	w.mul(&p.y, &p.y, t)
	w.addAffine(p, q)
	w.mul(&p.z, &p.z, &q.z)
}

// addAffine sets p to p + q, and takes q's z to be 1. With h = q.x·z² − x and r = q.y·z³ − y:
//
//	x' = r² − h³ − 2xh²,  y' = r(xh² − x') − yh³,  z' = zh.
func (w *workspace) addAffine(p, q *point) {
	h := &w.temporary[0]
	r := &w.temporary[1]
	t := &w.temporary[2]
	hhh := &w.temporary[3]
	xhh := &w.temporary[4]

	w.square(t, &p.z)
	w.mul(r, &q.y, &p.z)
	w.mul(h, &q.x, t)
	w.mul(r, r, t)
	w.sub(h, h, &p.x)
	w.sub(r, r, &p.y)
	w.square(t, h)
	w.mul(&p.z, &p.z, h)
	w.mul(hhh, h, t)
	w.mul(xhh, &p.x, t)
	w.square(t, r)
	w.mul(&p.y, &p.y, hhh)
	w.sub(t, t, hhh)
	w.subTwice(&p.x, t, xhh)
	w.sub(t, xhh, &p.x)
	w.mul(t, r, t)
	w.sub(&p.y, t, &p.y)
}

// setOddMultiples sets multiples to p, 3p, 5p and so on. It overwrites w.addend.
func (w *workspace) setOddMultiples(multiples []point, p *point) {
	w.setPoint(&w.addend, p)
	w.double(&w.addend)
	w.setPoint(&multiples[0], p)
	for i := 1; i < len(multiples); i++ {
		w.setPoint(&multiples[i], &multiples[i-1])
		w.addPoint(&multiples[i], &w.addend)
	}
}

// setAddendY gives each lane of the addend its sign without a branch. The caller has put
// the lane's y into signedY[0] for plus or signedY[1] for minus, and the other is zero.
func (w *workspace) setAddendY() {
	w.sub(&w.addend.y, &w.signedY[0], &w.signedY[1])
	clear(w.signedY[0][:w.limbs])
	clear(w.signedY[1][:w.limbs])
}

// keyWidth is the width of a digit when a key has no table.
const keyWidth = 5

func (f *field) digits(width int) int { return (8*f.curve.size + width - 1) / width }

func (f *field) recodeAll(k *[lanes]*number) (all [lanes]recoded) {
	for lane := range all {
		all[lane] = recode(k[lane], &f.order)
	}
	return all
}

// multiply sets p to k·key, and sets key's z to 1 first.
func (w *workspace) multiply(p, key *point, k *[lanes]*number) {
	w.set(&key.z, &w.one)
	w.setOddMultiples(w.multiples[:], key)
	scalars := w.recodeAll(k)
	top := w.digits(keyWidth) - 1
	w.selectMultiple(&scalars, top)
	w.setPoint(p, &w.addend)
	for i := top - 1; i >= 0; i-- {
		w.selectMultiple(&scalars, i)
		for range keyWidth {
			w.double(p)
		}
		w.addPoint(p, &w.addend)
	}
}

// selectMultiple sets each lane of the addend to the key times that lane's digit i.
func (w *workspace) selectMultiple(scalars *[lanes]recoded, i int) {
	count := w.digits(keyWidth)
	for lane := range scalars {
		index, negative := scalars[lane].digit(i, count, keyWidth)
		multiple := &w.multiples[index]
		y := &w.signedY[negative]
		for limb := range y[:w.limbs] {
			w.addend.x[limb][lane] = multiple.x[limb][lane]
			y[limb][lane] = multiple.y[limb][lane]
			w.addend.z[limb][lane] = multiple.z[limb][lane]
		}
	}
	w.setAddendY()
}
