package bulkverify

import "math/big"

const (
	// tableWidth is the width of a digit when a point has a table.
	tableWidth = 8
	rowLength  = 1 << (tableWidth - 1)
)

// A table holds multiples of one point P, so that multiplying P needs no doubling.
// Entry j of row i is (2j + 1)·2^(tableWidth·i)·P. It never changes.
type table struct {
	key   string   // P, encoded as in a claim
	limbs []uint64 // of each entry's affine x, and then of its y
}

// offset returns where an entry's limbs begin.
func (f *field) offset(row, index int) int { return 2 * f.limbs * (row*rowLength + index) }

func (f *field) entry(t *table, offset int) (x, y []uint64) {
	return t.limbs[offset:][:f.limbs], t.limbs[offset+f.limbs:][:f.limbs]
}

// newTable returns the table of a key, or nil if the key is not a point on the curve.
// Such a point has the prime order n, so no addition here meets equal or opposite points.
func (f *field) newTable(key []byte) *table {
	var x, y number
	if !f.curve.decodePoint(&x, &y, key, new(big.Int)) {
		return nil
	}
	w := &workspace{field: f}
	power := &w.key // 2^(tableWidth·row)·P, in all lanes
	w.load(&power.x, &[lanes]*number{&x, &x, &x, &x, &x, &x, &x, &x})
	w.load(&power.y, &[lanes]*number{&y, &y, &y, &y, &y, &y, &y, &y})
	w.set(&power.z, &f.one)
	if !w.isOnCurve(power)[0] {
		return nil
	}

	rows := f.digits(tableWidth) // a multiple of the number of lanes
	t := &table{key: string(key), limbs: make([]uint64, 2*f.limbs*rows*rowLength)}
	multiples := make([]point, rowLength)
	products := make([]vector, rowLength)
	for first := 0; first < rows; first += lanes { // Each lane computes one row.
		for lane := range lanes {
			w.copyLane(&w.sum.x, &power.x, lane)
			w.copyLane(&w.sum.y, &power.y, lane)
			w.copyLane(&w.sum.z, &power.z, lane)
			for range tableWidth {
				w.double(power)
			}
		}
		w.setOddMultiples(multiples, &w.sum)
		w.makeAffine(multiples, products)
		for lane := range lanes {
			for index := range multiples {
				x, y := f.entry(t, f.offset(first+lane, index))
				for limb := range x {
					x[limb] = multiples[index].x[limb][lane]
					y[limb] = multiples[index].y[limb][lane]
				}
			}
		}
	}
	return t
}

// makeAffine sets each point's x and y to its affine coordinates, with one inversion for
// all (Montgomery's trick). It overwrites earlier, which has a vector for each point.
func (w *workspace) makeAffine(points []point, earlier []vector) {
	all := &w.temporary[0]
	inverse := &w.temporary[1]
	reciprocal := &w.temporary[2]
	squared := &w.temporary[3]

	w.set(all, &w.one)
	for i := range points {
		w.set(&earlier[i], all)
		w.mul(all, all, &points[i].z)
	}
	w.invert(inverse, all)
	for i := len(points) - 1; i >= 0; i-- {
		p := &points[i]
		w.mul(reciprocal, inverse, &earlier[i])
		w.mul(inverse, inverse, &p.z)
		w.square(squared, reciprocal)
		w.mul(&p.y, &p.y, reciprocal)
		w.mul(&p.x, &p.x, squared)
		w.mul(&p.y, &p.y, squared)
	}
}

// multiplyByTable sets p to k times the table's point.
func (w *workspace) multiplyByTable(p *point, t *table, k *[lanes]*number) {
	rows := w.lookUp(t, k)
	w.selectEntries(t, &rows[0])
	w.set(&w.addend.z, &w.one)
	w.setPoint(p, &w.addend)
	w.addRows(p, t, rows[1:])
}

// addMultiple adds k times the table's point to p.
func (w *workspace) addMultiple(p *point, t *table, k *[lanes]*number) {
	w.addRows(p, t, w.lookUp(t, k))
}

func (w *workspace) addRows(p *point, t *table, rows [][lanes]choice) {
	for i := range rows {
		w.selectEntries(t, &rows[i])
		w.addAffine(p, &w.addend)
	}
}

// A choice is the entry of a table that one digit selects.
type choice struct {
	offset   int    // of its limbs
	negative uint64 // 1 or 0
}

// lookUp returns the choices of each lane's scalar, row by row.
func (w *workspace) lookUp(t *table, k *[lanes]*number) [][lanes]choice {
	scalars := w.recodeAll(k)
	rows := w.choices[:w.digits(tableWidth)]
	for row := range rows {
		for lane := range scalars {
			index, negative := scalars[lane].digit(row, len(rows), tableWidth)
			rows[row][lane] = choice{w.offset(row, int(index)), negative}
		}
	}
	// A table is larger than the nearest caches. Reading a word from each cache line now
	// lets the processor wait for many lines at once.
	const wordsPerLine = 8
	var sum uint64
	last := 2*w.limbs - 1
	for row := range rows {
		for _, c := range &rows[row] {
			for i := 0; i < last; i += wordsPerLine {
				sum += t.limbs[c.offset+i]
			}
			sum += t.limbs[c.offset+last]
		}
	}
	w.prefetched = sum
	return rows
}

// selectEntries sets x and y in each lane of the addend to that lane's choice.
func (w *workspace) selectEntries(t *table, choices *[lanes]choice) {
	for lane := range choices {
		x, y := w.entry(t, choices[lane].offset)
		signedY := &w.signedY[choices[lane].negative]
		for limb := range x {
			w.addend.x[limb][lane] = x[limb]
			signedY[limb][lane] = y[limb]
		}
	}
	w.setAddendY()
}
