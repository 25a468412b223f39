package link

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	flag         = 0x7E
	formatType3  = 0xA000
	formatMask   = 0xF000
	segmentedBit = 0x0800
	lengthMask   = 0x07FF

	// The information field's size: the default, and what can be negotiated.
	defaultInfo = 128
	minInfo     = 32
	maxInfo     = 2030
)

// A control is the control field of a frame. The poll/final bit is always set,
// because the window size is 1.
type control byte

const (
	pollFinal control = 0x10

	snrm control = 0x93 // set normal response mode
	disc control = 0x53 // disconnect
	ua   control = 0x73 // unnumbered acknowledgement
	dm   control = 0x1F // disconnected mode
	frmr control = 0x97 // frame reject
	ui   control = 0x03 // unnumbered information; it polls nobody, so it lacks the poll/final bit
)

func information(sent, received byte) control { return control(received<<5|sent<<1) | pollFinal }
func receiveReady(received byte) control      { return control(received<<5|0x01) | pollFinal }

func (c control) isInformation() bool { return c&0x01 == 0 }
func (c control) isSupervisory() bool { return c&0x03 == 0x01 } // RR or RNR
func (c control) isNotReady() bool    { return c&0x0F == 0x05 } // RNR
func (c control) sent() byte          { return byte(c>>1) & 7 } // N(S)
func (c control) received() byte      { return byte(c >> 5) }   // N(R)

func next(sequence byte) byte { return (sequence + 1) & 7 }

// The LLC headers that begin an APDU's first segment.
var (
	llcCommand  = []byte{0xE6, 0xE6, 0x00}
	llcResponse = []byte{0xE6, 0xE7, 0x00}
)

// An address is an HDLC address as it is sent. Each byte carries seven bits, and
// the lowest bit is set in the last byte.
type address string

func newAddress(upper, lower uint16, size int) (address, error) {
	if size == 0 {
		switch {
		case upper > 0x7F || lower > 0x7F:
			size = 4
		case lower > 0:
			size = 2
		default:
			size = 1
		}
	}
	var b []byte
	switch {
	case size == 1 && upper <= 0x7F && lower == 0:
		b = []byte{byte(upper << 1)}
	case size == 2 && upper <= 0x7F && lower <= 0x7F:
		b = []byte{byte(upper << 1), byte(lower << 1)}
	case size == 4 && upper <= 0x3FFF && lower <= 0x3FFF:
		b = []byte{byte(upper >> 7 << 1), byte(upper << 1), byte(lower >> 7 << 1), byte(lower << 1)}
	default:
		return "", fmt.Errorf("the HDLC address %d/%d does not fit in %d bytes", upper, lower, size)
	}
	b[len(b)-1] |= 1
	return address(b), nil
}

// upper returns the logical device or the client.
func (a address) upper() uint16 {
	if len(a) == 4 {
		return uint16(a[0]>>1)<<7 | uint16(a[1]>>1)
	}
	return uint16(a[0] >> 1)
}

type frame struct {
	to, from  address
	control   control
	segmented bool
	info      []byte
}

func (f frame) equal(g frame) bool {
	return f.to == g.to && f.from == g.from && f.control == g.control && f.segmented == g.segmented && bytes.Equal(f.info, g.info)
}

// checksum is the frame check sequence of ISO/IEC 13239.
func checksum(b []byte) uint16 {
	crc := uint16(0xFFFF)
	for _, c := range b {
		c ^= byte(crc)
		c ^= c << 4
		crc = crc>>8 ^ uint16(c)<<8 ^ uint16(c)<<3 ^ uint16(c>>4)
	}
	return ^crc
}

func endsInChecksum(b []byte) bool {
	n := len(b) - 2
	return binary.LittleEndian.Uint16(b[n:]) == checksum(b[:n])
}

func (f frame) marshal() []byte {
	length := 2 + len(f.to) + len(f.from) + 1 + 2
	if len(f.info) > 0 {
		length += len(f.info) + 2
	}
	format := uint16(formatType3 | length)
	if f.segmented {
		format |= segmentedBit
	}
	b := binary.BigEndian.AppendUint16(append(make([]byte, 0, length+2), flag), format)
	b = append(append(append(b, f.to...), f.from...), byte(f.control))
	b = binary.LittleEndian.AppendUint16(b, checksum(b[1:]))
	if len(f.info) > 0 {
		b = append(b, f.info...)
		b = binary.LittleEndian.AppendUint16(b, checksum(b[1:]))
	}
	return append(b, flag)
}

var (
	errPartial  = errors.New("the frame is incomplete")
	errNotFrame = errors.New("not an HDLC frame")
)

// parseFrame reads the frame that b begins with, and returns its length without
// the closing flag, which may also open the next frame. The header is checked
// first, so that the reader never waits for the bytes of a damaged length.
func parseFrame(b []byte) (f frame, n int, err error) {
	if len(b) < 3 {
		return f, 0, errPartial
	}
	format := binary.BigEndian.Uint16(b[1:])
	if b[0] != flag || format&formatMask != formatType3 {
		return f, 0, errNotFrame
	}
	head := 3
	for _, a := range []*address{&f.to, &f.from} {
		if *a, err = parseAddress(b[head:]); err != nil {
			return f, 0, err
		}
		head += len(*a)
	}
	head += 3 // control and header checksum
	n = 1 + int(format&lengthMask)
	switch {
	case len(b) < head:
		return f, 0, errPartial
	case !endsInChecksum(b[1:head]), n != head && n < head+3:
		return f, 0, errNotFrame
	case len(b) <= n:
		return f, 0, errPartial
	case b[n] != flag || !endsInChecksum(b[1:n]):
		return f, 0, errNotFrame
	}
	f.control = control(b[head-3])
	f.segmented = format&segmentedBit != 0
	if n > head {
		f.info = bytes.Clone(b[head : n-2])
	}
	return f, n, nil
}

func parseAddress(b []byte) (address, error) {
	for i := range 4 {
		if i == len(b) {
			return "", errPartial
		}
		if b[i]&1 == 1 && i != 2 {
			return address(b[:i+1]), nil
		}
	}
	return "", errNotFrame
}

// maxGap is the longest silence inside a frame. After it, the frame is discarded.
const maxGap = 900 * time.Millisecond

// A frameReader finds frames in a stream, and skips noise and damaged frames.
type frameReader struct {
	r     io.Reader
	buf   []byte
	noise int       // the number of bytes skipped
	last  time.Time // when bytes last came
}

func (r *frameReader) read() (frame, error) {
	for {
		f, n, err := parseFrame(r.buf)
		switch {
		case err == nil:
			r.buf = r.buf[n:]
			return f, nil
		case errors.Is(err, errNotFrame):
			r.skip()
			continue
		}
		var chunk [512]byte
		n, err = r.r.Read(chunk[:])
		if err != nil && n == 0 {
			return frame{}, err
		}
		if len(r.buf) > 1 && time.Since(r.last) > maxGap { // one byte is a shared flag
			r.flush()
		}
		r.buf = append(r.buf, chunk[:n]...)
		r.last = time.Now()
	}
}

func (r *frameReader) skip() {
	if r.buf[0] != flag {
		r.noise++
	}
	r.buf = r.buf[1:]
}

// flush discards an incomplete frame.
func (r *frameReader) flush() {
	for len(r.buf) > 0 {
		r.skip()
	}
}

// parameters are the longest information fields that the sender of an SNRM or
// UA frame transmits and receives.
type parameters struct{ transmit, receive int }

func (p parameters) marshal() []byte {
	var list []byte
	for i, size := range []int{p.transmit, p.receive} {
		if size > 0xFF {
			list = append(list, byte(5+i), 2, byte(size>>8), byte(size))
		} else {
			list = append(list, byte(5+i), 1, byte(size))
		}
	}
	list = append(list, 7, 4, 0, 0, 0, 1, 8, 4, 0, 0, 0, 1) // both windows
	return append([]byte{0x81, 0x80, byte(len(list))}, list...)
}

func parseParameters(info []byte) (parameters, error) {
	p := parameters{defaultInfo, defaultInfo}
	if len(info) == 0 {
		return p, nil
	}
	bad := fmt.Errorf("malformed HDLC parameters %X", info)
	if len(info) < 3 || info[0] != 0x81 || info[1] != 0x80 {
		return p, bad
	}
	for list := info[3:]; len(list) > 0; list = list[2+list[1]:] {
		if len(list) < 2 || list[1] > 4 || len(list) < 2+int(list[1]) {
			return p, bad
		}
		value := 0
		for _, c := range list[2 : 2+list[1]] {
			value = min(value<<8|int(c), maxInfo)
		}
		switch list[0] {
		case 5:
			p.transmit = value
		case 6:
			p.receive = value
		}
	}
	if min(p.transmit, p.receive) < minInfo {
		return p, fmt.Errorf("an HDLC information field of under %d bytes", minInfo)
	}
	return p, nil
}

// segments splits an APDU into information fields. The first is three bytes shorter
// than the limit. The standard allows that, and Gurux does it, against which meters
// are commonly tested.
func segments(llc, apdu []byte, limit int) [][]byte {
	rest := append(bytes.Clone(llc), apdu...)
	var list [][]byte
	for n := limit - len(llc); len(rest) > n; n = limit {
		list = append(list, rest[:n])
		rest = rest[n:]
	}
	return append(list, rest)
}
