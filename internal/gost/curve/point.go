package curve

// An affine is a point of paramSetB other than infinity.
type affine struct{ x, y element }

// A point is (x/z², y/z³) on paramSetB, or infinity when z is zero. The zero
// value is infinity.
type point struct{ x, y, z element }

var (
	generator = affine{element{constant(paramSetB.x)}, element{constant(paramSetB.y)}}
	curveB    = element{constant(paramSetB.b)}
)

// decode reads 64 bytes and reports whether they are a point of the curve,
// y² = x³ - 3x + b. The cofactor is 1, so that puts it in the subgroup.
func (a *affine) decode(xy []byte) bool {
	a.x.v, a.y.v = loadLimbs(xy), loadLimbs(xy[limbsSize:])
	var left, right element
	left.square(&a.y)
	right.square(&a.x)
	right.sub(&right, &element{limbs{3}})
	right.mul(&right, &a.x)
	right.add(&right, &curveB)
	return a.x.v.less(&prime.limbs)&a.y.v.less(&prime.limbs) != 0 && left.equal(&right)
}

func (a *affine) encode() []byte {
	x, y := a.x.canonical(), a.y.canonical()
	return y.appendTo(x.appendTo(make([]byte, 0, 2*limbsSize)))
}

func (a *affine) point() point { return point{a.x, a.y, one} }

// scale sets a to p, given 1/p.z.
func (a *affine) scale(p *point, inverse *element) {
	var t element
	t.square(inverse)
	a.x.mul(&p.x, &t)
	t.mul(&t, inverse)
	a.y.mul(&p.y, &t)
}

// affine returns p, which must not be infinity.
func (p *point) affine() (a affine) {
	var inverse element
	inverse.invert(&p.z)
	a.scale(p, &inverse)
	return a
}

// normalise converts points, none of them infinity, with one inversion.
func normalise(out []affine, in []point) {
	product := one
	for i := range in {
		out[i].x = product // of every z before this one
		product.mul(&product, &in[i].z)
	}
	product.invert(&product)
	for i := len(in) - 1; i >= 0; i-- {
		var inverse element
		inverse.mul(&product, &out[i].x)
		product.mul(&product, &in[i].z)
		out[i].scale(&in[i], &inverse)
	}
}

// doubleGo doubles p, infinity included. It is the usual formula for a = -3
// with z halved, which avoids the multiplications by 4 and 8.
func (p *point) doubleGo() {
	var slope, yy, xyy, t element
	t.square(&p.z)
	slope.add(&p.x, &t)
	t.sub(&p.x, &t)
	slope.mul(&slope, &t)
	t.half(&slope)
	slope.add(&slope, &t) // 3(x² - z⁴)/2
	yy.square(&p.y)
	xyy.mul(&p.x, &yy)
	p.z.mul(&p.y, &p.z)

	p.x.square(&slope)
	p.x.sub(&p.x, &xyy)
	p.x.sub(&p.x, &xyy)

	t.sub(&xyy, &p.x)
	t.mul(&t, &slope)
	yy.square(&yy)
	p.y.sub(&t, &yy)
}

// addDistinctGo adds a to p, which must be neither a nor infinity. If it is
// either, z becomes zero, and for p = a so does x.
func (p *point) addDistinctGo(a *affine) {
	var h, r, hhh, v, t element
	t.square(&p.z)
	h.mul(&a.x, &t)
	h.sub(&h, &p.x)
	t.mul(&t, &p.z)
	r.mul(&a.y, &t)
	r.sub(&r, &p.y)
	p.z.mul(&p.z, &h)
	t.square(&h)
	hhh.mul(&t, &h)
	v.mul(&t, &p.x)

	p.x.square(&r)
	p.x.sub(&p.x, &hhh)
	p.x.sub(&p.x, &v)
	p.x.sub(&p.x, &v)

	t.sub(&v, &p.x)
	t.mul(&t, &r)
	hhh.mul(&hhh, &p.y)
	p.y.sub(&t, &hhh)
}

// addPublic adds a to any p, or subtracts it.
func (p *point) addPublic(a *affine, subtract bool) {
	if subtract {
		negated := affine{x: a.x}
		negated.y.negate(&a.y)
		a = &negated
	}
	if p.z.isZero() != 0 {
		*p = a.point()
		return
	}
	p.addDistinct(a)
	if p.z.isZero() != 0 && p.x.isZero() != 0 {
		*p = a.point()
		p.double()
	}
}

// addDigit adds digit·P to p in constant time, where multiples holds P, 2P and
// so on. The digit may be zero or negative and p may be infinity, but the
// caller must rule out that p is digit·P.
func (p *point) addDigit(multiples []affine, digit int64) {
	negative := digit >> 63
	size := uint64(digit ^ negative - negative)
	var a affine
	var negated element
	a.lookup(multiples, size)
	negated.negate(&a.y)
	a.y.v.setIf(uint64(negative), &negated.v)

	sum := *p
	alone := a.point()
	sum.addDistinct(&a)
	sum.setIf(p.z.isZero(), &alone)
	p.setIf(^zeroMask(size), &sum)
}

func (p *point) setIf(mask uint64, q *point) {
	p.x.v.setIf(mask, &q.x.v)
	p.y.v.setIf(mask, &q.y.v)
	p.z.v.setIf(mask, &q.z.v)
}

// lookupGo sets a to entries[n-1], or to zeros if n is zero. It reads every
// entry.
func (a *affine) lookupGo(entries []affine, n uint64) {
	var x0, x1, x2, x3, y0, y1, y2, y3 uint64
	for i := range entries {
		x := &entries[i].x.v
		y := &entries[i].y.v
		mask := zeroMask(uint64(i+1) ^ n)
		x0, x1, x2, x3 = x0|x[0]&mask, x1|x[1]&mask, x2|x[2]&mask, x3|x[3]&mask
		y0, y1, y2, y3 = y0|y[0]&mask, y1|y[1]&mask, y2|y[2]&mask, y3|y[3]&mask
	}
	a.x.v, a.y.v = limbs{x0, x1, x2, x3}, limbs{y0, y1, y2, y3}
}
