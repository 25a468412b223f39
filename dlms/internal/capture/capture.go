// Package capture finds the APDUs in recorded traffic. It takes them out of
// their frames and general blocks, and leaves their protection alone.
package capture

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/internal/input"
)

// MaxFrames limits the frames and unframed APDUs in one capture.
const MaxFrames = 200_000

// A Message is one APDU of a capture, or a sequence of unreadable bytes.
type Message struct {
	Line  int    // where it begins
	Label string // of that line
	// Link is the same for both directions between two addresses, and empty for
	// an APDU without a frame.
	Link     string
	Carriers []string // outermost first
	APDU     []byte
	Err      error
}

// Split returns the messages in the lines of a log, in the order in which they
// end. It also returns the numbers of the lines that it skipped as text although
// they hold enough hex for a ciphered APDU.
func Split(lines []input.LogLine) (messages []Message, skipped []int, err error) {
	lines, skipped = selectTraffic(lines)
	var items []item
	streams := map[string]*stream{}
	for _, line := range lines {
		if line.Err != nil {
			items = append(items, item{Message: Message{Line: line.Number, Label: line.Label, Err: line.Err}})
			continue
		}
		// A frame may arrive in parts, with lines from the other side between them.
		name := line.Direction + " " + line.Words
		if line.Label == "" && streams[""] != nil {
			streams[""].add(line)
			continue
		}
		if streams[name] == nil {
			streams[name] = &stream{direction: line.Direction}
		}
		streams[name].add(line)
		streams[""] = streams[name] // a line without a label continues the one before it
	}
	delete(streams, "")
	for _, s := range streams {
		for s.offset < len(s.data) {
			if len(items) >= MaxFrames {
				return nil, nil, fmt.Errorf("the capture has more than %d frames: split it", MaxFrames)
			}
			if p, found := s.next(); found {
				items = append(items, p)
			}
		}
	}
	slices.SortStableFunc(items, func(a, b item) int { return cmp.Compare(a.Line, b.Line) })
	return reassemble(items), skipped, nil
}

// selectTraffic drops the lines of ordinary text, and those that repeat an APDU without
// its protection. A label with unknown words marks traffic if the bytes after
// it are a frame or an APDU on any of its lines.
func selectTraffic(lines []input.LogLine) (traffic []input.LogLine, skipped []int) {
	const shortestCiphered = 16
	known := map[string]bool{"": true}
	for _, line := range lines {
		if !known[line.Words] && beginsTraffic(line.Bytes) {
			known[line.Words] = true
		}
	}
	for _, line := range lines {
		switch {
		case line.Words == "plain", line.Words == "decrypted":
		case known[line.Words]:
			traffic = append(traffic, line)
		case len(line.Bytes) >= shortestCiphered:
			skipped = append(skipped, line.Number)
		}
	}
	return traffic, skipped
}

func beginsTraffic(b []byte) bool {
	const shortestAPDU = 5
	for link.FillerSize(b) == 1 {
		b = b[1:]
	}
	switch link.FramingOf(b) {
	case link.HDLCFraming, link.MBusFraming:
		return true
	case link.WrapperFraming:
		_, _, err := link.CutFrame(b)
		return err == nil
	}
	b, _ = link.CutLLC(b)
	return len(b) >= shortestAPDU && isAPDU(b)
}
