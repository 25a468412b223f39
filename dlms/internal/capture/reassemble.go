package capture

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
)

var (
	errSegmentMissing = errors.New("the frames hold no whole APDU: give all its segments, in order")
	errBlockMissing   = errors.New("general-block-transfer: its last block is missing")
)

// A route is one direction of one link. The log's direction tells the two apart
// where client and server have the same address.
type route struct{ link, from, direction string }

// A partialAPDU is an APDU whose segments or blocks are still arriving.
type partialAPDU struct {
	Message
	number int // of the last segment or block
	last   []byte
}

type reassembler struct {
	messages []Message
	segments map[route]*partialAPDU
	blocks   map[route]*partialAPDU
	// previous is each HDLC link's latest I-frames, to recognise a repeat or an echo.
	previous map[string][]link.Captured
}

// reassemble puts segments and general blocks together.
func reassemble(items []item) []Message {
	j := reassembler{segments: map[route]*partialAPDU{}, blocks: map[route]*partialAPDU{}, previous: map[string][]link.Captured{}}
	for _, p := range items {
		switch {
		case p.Err != nil:
			j.messages = append(j.messages, p.Message)
		case p.frame.Framing == "":
			j.addAPDU(route{direction: p.direction}, p.Message)
		default:
			j.addFrame(p)
		}
	}
	finished := len(j.messages)
	for r := range j.segments {
		j.reportIncomplete(j.segments, r, errSegmentMissing)
	}
	for r := range j.blocks {
		j.reportIncomplete(j.blocks, r, errBlockMissing)
	}
	slices.SortFunc(j.messages[finished:], func(a, b Message) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Err.Error(), b.Err.Error()))
	})
	return j.messages
}

// reportIncomplete reports the unfinished APDU of a route, if there is one.
func (j *reassembler) reportIncomplete(partials map[route]*partialAPDU, r route, err error) {
	if p := partials[r]; p != nil {
		p.Err = cmp.Or(p.Err, err)
		p.APDU = nil
		j.messages = append(j.messages, p.Message)
		delete(partials, r)
	}
}

func (j *reassembler) addFrame(p item) {
	f := p.frame
	p.Link = fmt.Sprintf("%s %X %X", f.Framing, min(f.From, f.To), max(f.From, f.To))
	p.Carriers = []string{string(f.Framing)}
	if f.Resets {
		delete(j.previous, p.Link)
	}
	if f.Data == nil || j.isRepeat(p.Link, f) {
		return
	}
	r := route{p.Link, f.From, p.direction}
	data := f.Data
	begins := f.Framing == link.WrapperFraming || f.Sequence == 0 && j.segments[r] == nil
	modulus := 16
	if f.Framing == link.HDLCFraming {
		modulus = 8
		data, begins = link.CutLLC(f.Data)
		// Some meters give only the first of their general blocks an LLC header.
		begins = begins || j.segments[r] == nil && data[0] == apdu.TagGeneralBlock
	} else if f.Framing == link.MBusFraming && f.Sequence == 0 && j.segments[r] != nil {
		begins = j.segments[r].number != modulus-1
	}
	whole := j.segments[r]
	switch {
	case begins:
		j.reportIncomplete(j.segments, r, errSegmentMissing)
		whole = &partialAPDU{Message: p.Message}
	case whole == nil:
		whole = &partialAPDU{Message: p.Message}
		whole.Err = errSegmentMissing
	case f.Framing == link.MBusFraming && int(f.Sequence) != (whole.number+1)%modulus:
		whole.Err = errSegmentMissing
	}
	whole.number = int(f.Sequence)
	whole.APDU = append(whole.APDU, data...)
	j.segments[r] = whole
	switch {
	case f.More:
	case whole.Err != nil:
		j.reportIncomplete(j.segments, r, nil)
	default:
		delete(j.segments, r)
		j.addAPDU(r, whole.Message)
	}
}

// isRepeat reports whether an HDLC I-frame was sent again, or echoed by an
// optical probe.
func (j *reassembler) isRepeat(name string, f link.Captured) bool {
	if f.Framing != link.HDLCFraming || !f.Numbered {
		return false
	}
	latest := j.previous[name]
	for _, earlier := range latest {
		if earlier.From == f.From && earlier.Sequence == f.Sequence && bytes.Equal(earlier.Data, f.Data) {
			return true
		}
	}
	j.previous[name] = append(latest[max(0, len(latest)-1):], f)
	return false
}

// addAPDU adds a whole APDU, which may be a general block.
func (j *reassembler) addAPDU(r route, m Message) {
	const lastBlock = 0x80
	if len(m.APDU) == 0 {
		m.Err = errors.New("the frame holds no APDU")
	}
	if m.Err != nil || m.APDU[0] != apdu.TagGeneralBlock {
		j.messages = append(j.messages, m)
		return
	}
	block := axdr.NewReader(m.APDU[1:])
	last := block.Byte("block-control")&lastBlock != 0
	number := int(block.Uint16("block-number"))
	block.Uint16("block-number-ack")
	data := block.Octets("block-data")
	m.APDU = nil
	m.Carriers = append(m.Carriers, "gbt")
	if err := block.End(); err != nil {
		m.Err = fmt.Errorf("general-block-transfer: %w", err)
		j.messages = append(j.messages, m)
		return
	}
	whole := j.blocks[r]
	switch {
	case len(data) == 0 && (whole == nil || !last || number != whole.number+1):
		return // an acknowledgement
	case whole != nil && number == whole.number && bytes.Equal(data, whole.last):
		return // sent again
	case whole == nil, number == 1:
		// The first block has a number other than 1 if the transfer goes both ways.
		j.reportIncomplete(j.blocks, r, errBlockMissing)
		whole = &partialAPDU{Message: m}
	case number != whole.number+1 && whole.Err == nil:
		whole.Err = fmt.Errorf("general-block-transfer: found block %d where block %d was expected", number, whole.number+1)
	}
	whole.number = number
	whole.last = data
	whole.APDU = append(whole.APDU, data...)
	j.blocks[r] = whole
	switch {
	case !last:
	case whole.Err != nil:
		j.reportIncomplete(j.blocks, r, nil)
	default:
		delete(j.blocks, r)
		j.messages = append(j.messages, whole.Message)
	}
}
