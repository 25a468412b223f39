package v44

import (
	"bytes"
	"math/bits"
	"slices"
)

// Parameters are an encoder's limits. DLMS neither fixes nor negotiates them.
type Parameters struct {
	codewords int // N2, which counts the control codes
	// history is N8. If it is not 0, the encoder sends REINIT when the history or
	// the table is full. Otherwise it goes on with the full table.
	history int
}

// The known parameters. They give the same packet until a limit of Gurux is reached.
var (
	Default = Parameters{codewords: 1525}
	Gurux   = Parameters{codewords: 1024, history: 3072}
)

// Compress returns data as one packet. Data that would grow is sent in transparent mode.
func Compress(data []byte, p Parameters) []byte {
	packet := encode(data, p)
	if len(packet) > len(data)+Overhead {
		return slices.Concat([]byte{transparent}, data)
	}
	return packet
}

func encode(data []byte, p Parameters) []byte {
	w := new(bitWriter)
	for {
		e := encoder{Parameters: p, w: w, data: data, next: firstCodeword, codeWidth: firstCodeWidth, ordinalWidth: firstOrdinalWidth}
		data = data[e.run():]
		if len(data) == 0 {
			e.writeCode(codeFlush)
			return w.bytes
		}
		e.writeCode(codeReinit)
	}
}

// A node is a codeword. It stands for its parent's string, followed by its segment.
type node struct {
	codeword int
	segment  span
	children []*node
}

// An encoder writes the codes from one empty table to the next.
type encoder struct {
	Parameters
	w     *bitWriter
	data  []byte
	roots [256]node // one for each first byte
	next  int       // the next free codeword

	codeWidth, ordinalWidth int
	afterCodeword           bool
}

// run returns how many bytes it encoded before the table had to be emptied.
func (e *encoder) run() int {
	restarts := e.history > 0
	if restarts {
		e.data = e.data[:min(len(e.data), e.history)]
	}
	position := 0
	for position < len(e.data) {
		position = e.encodeString(position)
		if restarts && e.next == e.codewords {
			break
		}
	}
	return position
}

// encodeString encodes the longest known string at start, and returns the position after it.
func (e *encoder) encodeString(start int) int {
	root := &e.roots[e.data[start]]
	last, end := e.longestMatch(root, start+1)
	if last == root {
		e.writeOrdinal(e.data[start])
		e.addChild(root, span{end, 1})
		return end
	}
	e.writeCode(last.codeword)
	room := maxString - (end - start)
	extension := 0
	for extension < room && end+extension < len(e.data) && e.data[end+extension] == e.data[last.segment.end()+extension] {
		extension++
	}
	if extension > 0 {
		e.writeExtension(extension)
	}
	if room > 0 {
		e.addChild(last, span{end, max(extension, 1)})
	}
	return end + extension
}

// longestMatch descends from n as long as a child's segment matches the data at position.
func (e *encoder) longestMatch(n *node, position int) (last *node, end int) {
	for {
		var best *node
		for _, child := range n.children {
			isLonger := best == nil || child.segment.length > best.segment.length
			if isLonger && bytes.HasPrefix(e.data[position:], e.data[child.segment.start:child.segment.end()]) {
				best = child
			}
		}
		if best == nil {
			return n, position
		}
		n = best
		position += best.segment.length
	}
}

func (e *encoder) addChild(parent *node, segment span) {
	if e.next < e.codewords {
		parent.children = append(parent.children, &node{codeword: e.next, segment: segment})
		e.next++
	}
}

// writeCode writes a codeword or a control code.
func (e *encoder) writeCode(code int) {
	for bits.Len(uint(code)) > e.codeWidth {
		e.writeCode(codeStepUp)
		e.codeWidth++
	}
	e.w.write(1, 1)
	e.w.write(code, e.codeWidth)
	e.afterCodeword = code >= firstCodeword
}

func (e *encoder) writeOrdinal(b byte) {
	if bits.Len8(b) > e.ordinalWidth {
		e.writeCode(codeStepUp)
		e.ordinalWidth++
	}
	e.w.write(0, 1)
	if e.afterCodeword {
		e.w.write(0, 1)
	}
	e.w.write(int(b), e.ordinalWidth)
	e.afterCodeword = false
}

func (e *encoder) writeExtension(length int) {
	e.w.write(0b10, 2)
	switch {
	case length == 1:
		e.w.write(1, 1)
	case length <= 4:
		e.w.write(0, 1)
		e.w.write(length-1, 2)
	case length <= 12:
		e.w.write(0, 4)
		e.w.write(length-5, 3)
	default:
		e.w.write(0b1000, 4)
		e.w.write(length-13, 8)
	}
	e.afterCodeword = false
}
