package v44

// V.44 sends each field from its lowest bit, and fills each byte from its lowest bit.

type bitWriter struct {
	bytes []byte
	count int // of bits
}

func (w *bitWriter) write(value, width int) {
	for i := range width {
		if w.count%8 == 0 {
			w.bytes = append(w.bytes, 0)
		}
		w.bytes[w.count/8] |= byte(value>>i&1) << (w.count % 8)
		w.count++
	}
}

// A bitReader returns zero after the end of its bytes, and sets overrun.
type bitReader struct {
	bytes   []byte
	count   int // of bits read
	overrun bool
}

func (r *bitReader) left() int { return 8*len(r.bytes) - r.count }

func (r *bitReader) read(width int) int {
	if width > r.left() {
		r.overrun = true
		return 0
	}
	value := 0
	for i := range width {
		value |= int(r.bytes[r.count/8]>>(r.count%8)&1) << i
		r.count++
	}
	return value
}
