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
	r := reassembler{segments: map[route]*partialAPDU{}, blocks: map[route]*partialAPDU{}, previous: map[string][]link.Captured{}}
	for _, p := range items {
		switch {
		case p.Err != nil:
			r.messages = append(r.messages, p.Message)
		case p.frame.Framing == "":
			r.addAPDU(route{direction: p.direction}, p.Message)
		default:
			r.addFrame(p)
		}
	}
	finished := len(r.messages)
	for rt := range r.segments {
		r.reportIncomplete(r.segments, rt, errSegmentMissing)
	}
	for rt := range r.blocks {
		r.reportIncomplete(r.blocks, rt, errBlockMissing)
	}
	slices.SortFunc(r.messages[finished:], func(a, b Message) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Err.Error(), b.Err.Error()))
	})
	return r.messages
}

// reportIncomplete reports the unfinished APDU of a route, if there is one.
func (r *reassembler) reportIncomplete(partials map[route]*partialAPDU, rt route, err error) {
	if p := partials[rt]; p != nil {
		p.Err = cmp.Or(p.Err, err)
		p.APDU = nil
		r.messages = append(r.messages, p.Message)
		delete(partials, rt)
	}
}

func (r *reassembler) addFrame(p item) {
	f := p.frame
	p.Link = fmt.Sprintf("%s %X %X", f.Framing, min(f.From, f.To), max(f.From, f.To))
	p.Carriers = []string{string(f.Framing)}
	if f.Resets {
		delete(r.previous, p.Link)
	}
	if f.Data == nil || r.isRepeat(p.Link, f) {
		return
	}
	rt := route{p.Link, f.From, p.direction}
	data := f.Data
	begins := f.Framing == link.WrapperFraming || f.Sequence == 0 && r.segments[rt] == nil
	modulus := 16
	if f.Framing == link.HDLCFraming {
		modulus = 8
		data, begins = link.CutLLC(f.Data)
		// Some meters give only the first of their general blocks an LLC header.
		begins = begins || r.segments[rt] == nil && data[0] == apdu.TagGeneralBlock
	} else if f.Framing == link.MBusFraming && f.Sequence == 0 && r.segments[rt] != nil {
		begins = r.segments[rt].number != modulus-1
	}
	whole := r.segments[rt]
	switch {
	case begins:
		r.reportIncomplete(r.segments, rt, errSegmentMissing)
		whole = &partialAPDU{Message: p.Message}
	case whole == nil:
		whole = &partialAPDU{Message: p.Message}
		whole.Err = errSegmentMissing
	case f.Framing == link.MBusFraming && int(f.Sequence) != (whole.number+1)%modulus:
		whole.Err = errSegmentMissing
	}
	whole.number = int(f.Sequence)
	whole.APDU = append(whole.APDU, data...)
	r.segments[rt] = whole
	switch {
	case f.More:
	case whole.Err != nil:
		r.reportIncomplete(r.segments, rt, nil)
	default:
		delete(r.segments, rt)
		r.addAPDU(rt, whole.Message)
	}
}

// isRepeat reports whether an HDLC I-frame was sent again, or echoed by an
// optical probe.
func (r *reassembler) isRepeat(name string, f link.Captured) bool {
	if f.Framing != link.HDLCFraming || !f.Numbered {
		return false
	}
	latest := r.previous[name]
	for _, earlier := range latest {
		if earlier.From == f.From && earlier.Sequence == f.Sequence && bytes.Equal(earlier.Data, f.Data) {
			return true
		}
	}
	r.previous[name] = append(latest[max(0, len(latest)-1):], f)
	return false
}

// addAPDU adds a whole APDU, which may be a general block.
func (r *reassembler) addAPDU(rt route, m Message) {
	const lastBlock = 0x80
	if len(m.APDU) == 0 {
		m.Err = errors.New("the frame holds no APDU")
	}
	if m.Err != nil || m.APDU[0] != apdu.TagGeneralBlock {
		r.messages = append(r.messages, m)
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
		r.messages = append(r.messages, m)
		return
	}
	whole := r.blocks[rt]
	switch {
	case len(data) == 0 && (whole == nil || !last || number != whole.number+1):
		return // an acknowledgement
	case whole != nil && number == whole.number && bytes.Equal(data, whole.last):
		return // sent again
	case whole == nil, number == 1:
		// The first block has a number other than 1 if the transfer goes both ways.
		r.reportIncomplete(r.blocks, rt, errBlockMissing)
		whole = &partialAPDU{Message: m}
	case number != whole.number+1 && whole.Err == nil:
		whole.Err = fmt.Errorf("general-block-transfer: found block %d where block %d was expected", number, whole.number+1)
	}
	whole.number = number
	whole.last = data
	whole.APDU = append(whole.APDU, data...)
	r.blocks[rt] = whole
	switch {
	case !last:
	case whole.Err != nil:
		r.reportIncomplete(r.blocks, rt, nil)
	default:
		delete(r.blocks, rt)
		r.messages = append(r.messages, whole.Message)
	}
}
