package curve

import "sync"

// multiples fills out with a, 2a, 3a and so on.
func (a *affine) multiples(out []point) {
	out[0] = a.point()
	for i := 1; i < len(out); i++ {
		if i%2 == 1 {
			out[i] = out[i/2]
			out[i].double()
		} else {
			out[i] = out[i-1]
			out[i].addDistinct(a)
		}
	}
}

// mul returns k·a in constant time.
func (a *affine) mul(k *scalar) (p point) {
	const width = 4
	var points [1<<width - 1]point
	var row [len(points)]affine
	a.multiples(points[:])
	normalise(row[:], points[:])
	// The digits are unsigned, so p is 16m·a with 16m + digit ≤ k < q. It can
	// equal digit·a only when both are infinity.
	for position := 256 - width; position >= 0; position -= width {
		for range width {
			p.double()
		}
		p.addDigit(row[:], int64(k.v.window(uint(position), width)))
	}
	return p
}

// mulPublic returns k·a for a point that has no table.
func (a *affine) mulPublic(k *scalar) (p point) {
	const width = 5
	var points [1<<(width-1) - 1]point
	var odd [1 << (width - 2)]affine // a, 3a, 5a and so on
	a.multiples(points[:])
	for i := range odd {
		points[i] = points[2*i]
	}
	normalise(odd[:], points[:len(odd)])

	// The non-adjacent form: odd digits below 16 in size, at least five apart.
	var digits [257]int8
	var carry uint64
	for i := uint(0); i < uint(len(digits)); {
		w := k.v.window(i, width) + carry
		if w&1 == 0 {
			i++
			continue
		}
		carry = w >> (width - 1)
		digits[i] = int8(w - carry<<width)
		i += width
	}
	for i := len(digits) - 1; i >= 0; i-- {
		p.double()
		if d := digits[i]; d != 0 {
			p.addPublic(&odd[max(d, -d)/2], d < 0)
		}
	}
	return p
}

// A table multiplies one point P without doublings: entry j of row i is
// (j+1)·128ⁱ·P. It takes 148 KiB, and about as long to build as fifteen
// verifications.
type table [tableRows][1 << (tableWidth - 1)]affine

const (
	tableWidth = 7
	tableRows  = 256/tableWidth + 1
)

var generatorTable = sync.OnceValue(func() *table { return newTable(generator) })

func newTable(a affine) *table {
	t := new(table)
	// The last point is 128 times the first, and so starts the next row.
	var points [len(t[0]) + 1]point
	var row [len(points)]affine
	const last = len(points) - 1
	for i := range t {
		a.multiples(points[:last])
		points[last] = points[last-1]
		points[last].double()
		normalise(row[:], points[:])
		copy(t[i][:], row[:])
		a = row[last]
	}
	return t
}

// tableDigits writes z in base 128 with digits from -63 to 64, lowest first.
func (z *scalar) tableDigits() (digits [tableRows]int8) {
	var carry uint64
	for i := range digits {
		w := z.v.window(uint(i)*tableWidth, tableWidth) + carry
		carry = (w + 1<<(tableWidth-1) - 1) >> tableWidth
		digits[i] = int8(w - carry<<tableWidth)
	}
	return digits
}

// mul returns k·P in constant time.
func (t *table) mul(k *scalar) (p point) {
	// The sum s of the rows before row i is less than 128ⁱ in size, so it is
	// not the next term. It could be congruent to the last term, d·2²⁵² with
	// d ≤ 16, only as d·2²⁵² - q. For d = 16 that makes k exceed q, and for a
	// smaller d it is out of reach of s.
	for i, d := range k.tableDigits() {
		p.addDigit(t[i][:], int64(d))
	}
	return p
}

// addMulPublic adds k·P to p.
func (t *table) addMulPublic(p *point, k *scalar) {
	for i, d := range k.tableDigits() {
		if d != 0 {
			p.addPublic(&t[i][max(d, -d)-1], d < 0)
		}
	}
}
