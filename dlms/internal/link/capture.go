package link

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
)

// A Framing is a kind of frame in a capture.
type Framing string

// The framings. No APDU begins with the same bytes as one of their frames.
const (
	WrapperFraming Framing = "wrapper"
	HDLCFraming    Framing = "hdlc"
	MBusFraming    Framing = "mbus"
)

// A Captured is one frame of a capture.
type Captured struct {
	Framing  Framing
	From, To string // the addresses, as sent
	// Data is an APDU or a segment of one. It is nil in a frame that only
	// controls the link.
	Data []byte
	More bool // another segment follows
	// Sequence numbers the segments in M-Bus, and the I-frames in HDLC.
	Sequence byte
	Numbered bool
	Resets   bool // the frame opens or closes an HDLC connection
}

// FramingOf returns the framing of the frame that b seems to begin with, or "".
func FramingOf(b []byte) Framing {
	switch {
	case bytes.HasPrefix(b, []byte{0, wrapperVersion}):
		return WrapperFraming
	case len(b) > 1 && b[0] == flag && uint16(b[1])<<8&formatMask == formatType3:
		return HDLCFraming
	case len(b) > 3 && b[0] == mbusStart && b[3] == mbusStart && b[1] == b[2]:
		return MBusFraming
	}
	return ""
}

// CutFrame reads the frame that b begins with, and returns its size. The size
// leaves out an HDLC frame's closing flag, which may also open the next frame.
func CutFrame(b []byte) (Captured, int, error) {
	switch FramingOf(b) {
	case WrapperFraming:
		return cutWrapper(b)
	case HDLCFraming:
		return cutHDLC(b)
	case MBusFraming:
		return cutMBus(b)
	}
	return Captured{}, 0, errors.New("no frame begins here")
}

// ErrWrapperLength reports a wrapper message that is truncated or too long.
var ErrWrapperLength = errors.New("the length in the wrapper header is not that of the APDU")

func cutWrapper(b []byte) (Captured, int, error) {
	const header = 8
	if len(b) < header {
		return Captured{}, 0, ErrWrapperLength
	}
	size := header + int(binary.BigEndian.Uint16(b[6:]))
	if size > len(b) {
		return Captured{}, 0, ErrWrapperLength
	}
	return Captured{Framing: WrapperFraming, From: string(b[2:4]), To: string(b[4:6]), Data: b[header:size]}, size, nil
}

func cutHDLC(b []byte) (Captured, int, error) {
	const unnumberedInformation control = 0x13
	f, size, err := parseFrame(b)
	if err != nil {
		return Captured{}, 0, errors.New("the HDLC frame is truncated, or its checksum is wrong")
	}
	c := Captured{Framing: HDLCFraming, From: string(f.from), To: string(f.to), More: f.segmented}
	switch kind := f.control | pollFinal; {
	case kind.isInformation():
		c.Data = f.info
		c.Sequence = kind.sent()
		c.Numbered = true
	case kind == unnumberedInformation:
		c.Data = f.info
	case kind == snrm, kind == disc:
		c.Resets = true
	}
	return c, size, nil
}

// The bytes that delimit the frames of EN 13757-2.
const (
	mbusStart      = 0x68
	mbusShortStart = 0x10
	mbusStop       = 0x16
	mbusAck        = 0xE5
)

// cutMBus reads a long frame: 68 L L 68, control, address, CI, the source and
// destination of the DLMS transport layer, data, checksum and 16.
func cutMBus(b []byte) (Captured, int, error) {
	const header, transportHeader, finalSegment, lastDLMSCI = 4, 5, 0x10, 0x1F
	// A frame of over 255 bytes has only the low byte of its length.
	for _, length := range []int{int(b[1]), int(b[1]) + 256} {
		end := header + length
		if length < 3 || end+2 > len(b) || b[end+1] != mbusStop || b[end] != sum(b[header:end]) {
			continue
		}
		body := b[header:end]
		ci := body[2]
		if ci > lastDLMSCI || length <= transportHeader {
			return Captured{}, 0, fmt.Errorf("the M-Bus frame has the CI field %02X, and holds no segment of a DLMS APDU", ci)
		}
		return Captured{
			Framing: MBusFraming, From: string(body[3:4]), To: string(body[4:5]), Data: body[transportHeader:],
			More: ci&finalSegment == 0, Sequence: ci &^ finalSegment, Numbered: true,
		}, end + 2, nil
	}
	return Captured{}, 0, errors.New("the M-Bus frame is truncated, or its checksum is wrong")
}

func sum(b []byte) (total byte) {
	for _, c := range b {
		total += c
	}
	return total
}

// CutLLC returns what follows the LLC header that b begins with, if it has one.
func CutLLC(b []byte) ([]byte, bool) {
	if rest, found := bytes.CutPrefix(b, llcCommand); found {
		return rest, true
	}
	return bytes.CutPrefix(b, llcResponse)
}

// FillerSize returns the number of bytes at the start of b that carry no APDU, or 0.
// They are an idle HDLC flag, an M-Bus acknowledgement or short frame, or a message of
// the IEC 62056-21 sign-on.
func FillerSize(b []byte) int {
	switch {
	case len(b) == 0:
		return 0
	case b[0] == flag && FramingOf(b) == "":
		return 1
	case b[0] == mbusAck && (len(b) == 1 || b[1] == mbusAck || b[1] == mbusStart || b[1] == mbusShortStart):
		return 1
	case len(b) >= 5 && b[0] == mbusShortStart && b[3] == sum(b[1:3]) && b[4] == mbusStop:
		return 5
	}
	return signOnLineSize(b)
}

// signOnLineSize measures a line of text that begins with "/" or ACK. Bit 7 may
// hold the parity.
func signOnLineSize(b []byte) int {
	const acknowledge, longest, parity = 0x06, 128, 0x80
	if first := b[0] &^ parity; first != '/' && first != acknowledge {
		return 0
	}
	for i := 1; i+1 < min(len(b), longest); i++ {
		c := b[i] &^ parity
		if c == '\r' && b[i+1]&^parity == '\n' && i > 2 {
			return i + 2
		}
		if c < ' ' {
			break
		}
	}
	return 0
}
