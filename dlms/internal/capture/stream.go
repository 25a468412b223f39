package capture

import (
	"sort"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/internal/input"
)

// An item is a frame, an APDU without a frame, or an error.
type item struct {
	Message
	direction string
	frame     link.Captured
}

// A stream is the bytes of one direction of a log. Line breaks do not delimit frames:
// a frame may run over several lines, and a line may hold several frames.
type stream struct {
	direction string
	data      []byte
	lines     []input.LogLine
	ends      []int // of each line, in data
	offset    int
}

func (s *stream) add(line input.LogLine) {
	s.data = append(s.data, line.Bytes...)
	s.lines = append(s.lines, line)
	s.ends = append(s.ends, len(s.data))
}

// lineAt returns the index of the line that holds a byte.
func (s *stream) lineAt(offset int) int { return sort.SearchInts(s.ends, offset+1) }

func (s *stream) isLineEnd(offset int) bool {
	return offset > 0 && offset <= len(s.data) && s.ends[s.lineAt(offset-1)] == offset
}

// next reads the next item. It returns false if it has only skipped filler.
func (s *stream) next() (item, bool) {
	start := s.offset
	rest := s.data[start:]
	if n := link.FillerSize(rest); n > 0 {
		s.offset += n
		return item{}, false
	}
	line := s.lines[s.lineAt(start)]
	p := item{Message: Message{Line: line.Number, Label: line.Label}, direction: s.direction}
	if link.FramingOf(rest) != "" {
		p.frame, s.offset, p.Err = s.frameAt(start)
		if p.Err != nil {
			s.offset = s.resynchronise(start)
		}
		return p, true
	}
	s.offset = s.apduEnd(start)
	if s.offset == 0 {
		s.offset = s.resynchronise(start) // the caller reports what is wrong with these bytes
	}
	var hasLLC bool
	p.APDU, hasLLC = link.CutLLC(s.data[start:s.offset])
	if hasLLC {
		p.Carriers = []string{"llc"}
	}
	return p, true
}

// frameAt returns a frame and its end.
func (s *stream) frameAt(start int) (link.Captured, int, error) {
	frame, size, err := link.CutFrame(s.data[start:])
	end := start + size
	// The wrapper has no checksum, so only what follows confirms its length.
	if err == nil && frame.Framing == link.WrapperFraming && !s.isLineEnd(end) && link.FramingOf(s.data[end:]) != link.WrapperFraming {
		err = link.ErrWrapperLength
	}
	return frame, end, err
}

// apduEnd returns the end of the APDU without a frame that begins at start, or 0.
func (s *stream) apduEnd(start int) int {
	body, _ := link.CutLLC(s.data[start:])
	start = len(s.data) - len(body)
	if len(body) == 0 {
		return 0
	}
	size := apduSize(body)
	lineEnd := s.ends[s.lineAt(start)]
	switch {
	case size > 0 && s.isLineEnd(start+size):
		return start + size
	case isAPDU(s.data[start:lineEnd]):
		return lineEnd
	case size == 0:
		return 0
	}
	following, _ := link.CutLLC(body[size:])
	if body[0] == apdu.TagGeneralBlock || apduSize(following) > 0 {
		return start + size
	}
	return 0
}

// resynchronise returns where reading continues after unreadable bytes at start: at a
// frame whose checksum is right, or at a line that begins a frame or an APDU.
func (s *stream) resynchronise(start int) int {
	line := s.lineAt(start)
	for offset := start + 1; offset < len(s.data); offset++ {
		beginsLine := offset == s.ends[line]
		if beginsLine {
			line++
		}
		framing := link.FramingOf(s.data[offset:])
		if framing != "" && (beginsLine || framing != link.WrapperFraming) {
			if _, _, err := s.frameAt(offset); err == nil || beginsLine && s.lines[line].Label != "" {
				return offset
			}
		}
		if beginsLine && beginsTraffic(s.data[offset:s.ends[line]]) {
			return offset
		}
	}
	return len(s.data)
}

func isACSE(b []byte) bool { return len(b) > 0 && b[0] >= apdu.TagAARQ && b[0] <= apdu.TagRLRE }

// apduSize returns the size of the APDU at the start of b according to its own length
// fields, or 0.
func apduSize(b []byte) int {
	if !isACSE(b) {
		return protect.Size(b)
	}
	r := axdr.NewReader(b[1:])
	r.Octets("content")
	if r.Err() != nil {
		return 0
	}
	return len(b) - r.Len()
}

// isAPDU reports whether b is exactly one APDU.
func isAPDU(b []byte) bool {
	if !isACSE(b) {
		return protect.WellFormed(b)
	}
	_, err := ParseACSE(b)
	return err == nil
}

// An ACSE is an APDU that opens or releases an association.
type ACSE struct {
	apdu.Party
	Name     string // aarq, aare, rlrq or rlre
	Rejected bool
}

// ParseACSE reads an ACSE APDU. For any other APDU the Name is empty, and User
// is that APDU.
func ParseACSE(b []byte) (ACSE, error) {
	if !isACSE(b) {
		return ACSE{Party: apdu.Party{User: b}}, nil
	}
	switch b[0] {
	case apdu.TagAARQ:
		a, err := apdu.ParseAARQ(b)
		return ACSE{Party: a.Party, Name: "aarq"}, err
	case apdu.TagAARE:
		a, err := apdu.ParseAARE(b)
		return ACSE{Party: a.Party, Name: "aare", Rejected: a.Rejected}, err
	}
	user, err := apdu.ParseRelease(b[0], b)
	release := ACSE{Party: apdu.Party{User: user}, Name: "rlre"}
	if b[0] == apdu.TagRLRQ {
		release.Name = "rlrq"
	}
	return release, err
}
