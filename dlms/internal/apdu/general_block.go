package apdu

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// The block-control field. Our window is always one block.
const (
	lastBit      = 0x80
	streamingBit = 0x40
	window       = 1

	generalHeaderSize = 9 // tag, control, two numbers and the longest length
)

// A generalBlock is a general-block-transfer APDU. It splits an APDU after
// protection, so unlike a service's blocks it can split the protection too.
type generalBlock struct {
	control     byte
	number, ack uint16
	data        []byte
}

func (g generalBlock) marshal() []byte {
	b := binary.BigEndian.AppendUint16([]byte{TagGeneralBlock, g.control}, g.number)
	return axdr.AppendOctets(binary.BigEndian.AppendUint16(b, g.ack), g.data)
}

func parseGeneralBlock(b []byte) (generalBlock, error) {
	r := expect(b, TagGeneralBlock)
	g := generalBlock{r.Byte("block-control"), r.Uint16("block-number"), r.Uint16("block-number-ack"), r.Octets("block-data")}
	return g, malformed("general-block-transfer", r.End())
}

// A GeneralTransfer is one side of the general block transfer of one request and its
// response. Each side numbers all its blocks, acknowledgements included.
type GeneralTransfer struct {
	out        []byte // what remains to be sent
	in         blockBuffer
	sent, peer uint16 // the last block number of each side
	base       uint16 // the peer's number before its first block of data
}

// Send returns the first message for an APDU. It is the APDU itself if that
// fits in size and does not answer one that came in blocks.
func (g *GeneralTransfer) Send(apdu []byte, size int) []byte {
	if len(apdu) <= size && g.peer == 0 {
		return apdu
	}
	g.out = apdu
	return g.next(size)
}

// next returns a block of data, or else an acknowledgement.
func (g *GeneralTransfer) next(size int) []byte {
	n := min(len(g.out), size-generalHeaderSize)
	g.sent++
	block := generalBlock{control: window, number: g.sent, ack: g.peer, data: g.out[:n]}
	g.out = g.out[n:]
	if len(g.out) == 0 {
		block.control |= lastBit
	}
	return block.marshal()
}

// Receive processes a message from the peer, which accepts messages of size bytes.
// It returns a complete APDU, or else the message to send back. Both are nil while
// the peer is streaming.
func (g *GeneralTransfer) Receive(message []byte, size int) (whole, answer []byte, err error) {
	if len(message) == 0 || message[0] != TagGeneralBlock {
		*g = GeneralTransfer{}
		return message, nil, nil
	}
	block, err := parseGeneralBlock(message)
	if err != nil {
		return nil, nil, err
	}
	if len(block.data) == 0 && len(g.out) > 0 {
		if block.ack != g.sent {
			return nil, nil, fmt.Errorf("general block %d was acknowledged in place of block %d", block.ack, g.sent)
		}
		g.peer = block.number
		return nil, g.next(size), nil
	}
	if block.number == 1 && block.ack == 0 {
		*g = GeneralTransfer{} // a new request
	}
	if g.in.blocks == 0 {
		g.base = block.number - 1
	}
	if err := g.in.add(uint32(block.number-g.base), block.data); err != nil {
		return nil, nil, err
	}
	g.out = nil
	g.peer = block.number
	switch {
	case block.control&lastBit != 0 && len(g.in.data) == 0:
		return nil, nil, errors.New("a general block transfer ended without data")
	case block.control&lastBit != 0:
		whole = g.in.data
		g.in = blockBuffer{}
		return whole, nil, nil
	case block.control&streamingBit != 0:
		return nil, nil, nil
	}
	return nil, g.next(size), nil
}

// Transfer sends a client's APDU in messages of at most size bytes, and returns
// the whole answer.
func Transfer(exchange Exchange, apdu []byte, size int) ([]byte, error) {
	var g GeneralTransfer
	message := g.Send(apdu, size)
	for range 2 * MaxBlocks {
		reply, err := exchange(message)
		if err != nil {
			return nil, err
		}
		var whole []byte
		whole, message, err = g.Receive(reply, size)
		if err != nil || whole != nil {
			return whole, err
		}
		if message == nil {
			// Each block fills our window of one, so the meter waits for this
			// acknowledgement. Gurux sets the streaming bit even so.
			message = g.next(size)
		}
	}
	return nil, ErrTransferTooLong
}
