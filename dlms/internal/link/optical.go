package link

import (
	"errors"
	"math/bits"
	"os"
	"time"
)

// The sign-on of IEC 62056-21 mode E, which switches an optical port to HDLC:
//
//	client: /?!CRLF
//	meter:  /XXXZ\2NAME CRLF, where XXX is the manufacturer and Z the baud rate
//	client: ACK 2Z2 CRLF, after which both sides change to that rate
//	meter:  ACK 2Z2 CRLF
const (
	signOnRequest = "/?!\r\n"
	ack           = "\x06"
	modeEMark     = `\2`

	// Each side waits this long before it answers. The short time applies if the
	// manufacturer's third letter is lower case.
	reactionTime      = 200 * time.Millisecond
	shortReactionTime = 20 * time.Millisecond
	// answerTimeout is the longest reaction time, 1.5 s, with a margin.
	answerTimeout = 2200 * time.Millisecond

	// maxSignOnLine is how much of a line is kept. An identification should have
	// under 30 characters, but longer ones occur.
	maxSignOnLine = 128
)

// baudOf returns the rate that a character from '0' to '6' stands for.
func baudOf(z byte) int { return 300 << (z - '0') }

// modeEChoice returns the message that selects HDLC at the rate z.
func modeEChoice(z byte) string { return ack + "2" + string(rune(z)) + "2\r\n" }

// transmissionTime returns how long n characters of ten bits take.
func transmissionTime(n, baud int) time.Duration {
	return time.Duration(n) * 10 * time.Second / time.Duration(baud)
}

// encodeText returns the bytes that put text on a line at 8N1. With parity they
// look like 7E1, which the sign-on calls for but not every port can be set to.
func encodeText(text string, parity bool) []byte {
	b := []byte(text)
	for i, c := range b {
		if parity && bits.OnesCount8(c)%2 == 1 {
			b[i] |= 0x80
		}
	}
	return b
}

// readCharacter reads one byte, so that it never takes any of the HDLC frames
// that follow the sign-on.
func readCharacter(s Stream) (c byte, parityBit bool, err error) {
	var b [1]byte
	for {
		n, err := s.Read(b[:])
		if n == 1 {
			return b[0] & 0x7F, b[0]&0x80 != 0, nil
		}
		if err != nil {
			return 0, false, err
		}
	}
}

// readLine reads through the next line feed, and returns the end of that line.
// It also reports whether the line's last slash had its parity bit set.
func readLine(s Stream) (line string, parity bool, err error) {
	for {
		c, parityBit, err := readCharacter(s)
		if err != nil {
			return line, parity, err
		}
		if c == '/' {
			parity = parityBit
		}
		line = line[max(0, len(line)+1-maxSignOnLine):] + string(rune(c))
		if c == '\n' {
			return line, parity, nil
		}
	}
}

// discardUntil waits, and drops all that arrives meanwhile. Unlike a sleep, it
// ends when the stream is closed.
func discardUntil(s Stream, end time.Time) error {
	err := s.SetDeadline(end)
	for err == nil {
		_, _, err = readCharacter(s)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}
