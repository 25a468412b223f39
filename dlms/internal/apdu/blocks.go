package apdu

import (
	"bytes"
	"errors"
	"fmt"
)

// Limits on one block transfer of any kind.
const (
	MaxTransfer = 256 << 10
	MaxBlocks   = 4096
)

// MinRoom is the smallest size of an unprotected APDU at which a service's own
// blocks still carry a useful amount of data.
const MinRoom = 32

// ErrTransferTooLong reports a transfer that is over MaxTransfer or MaxBlocks.
var ErrTransferTooLong = fmt.Errorf("the blocks do not end: the limit is %d blocks and %d KiB", MaxBlocks, MaxTransfer>>10)

// fillBlock fills m with as much of data as fits in maxSize bytes, and returns the rest.
func (m *Message) fillBlock(data []byte, maxSize int, marshal func(Message) []byte) []byte {
	const longerLength = 2 // the length of raw-data grows from 1 byte to at most 3
	m.Data = nil
	n := min(len(data), maxSize-len(marshal(*m))-longerLength)
	m.Data = data[:n]
	m.Last = n == len(data)
	return data[n:]
}

// A blockBuffer collects numbered blocks.
type blockBuffer struct {
	data   []byte
	blocks uint32
}

func (b *blockBuffer) add(number uint32, data []byte) error {
	b.blocks++
	b.data = append(b.data, data...)
	if number != b.blocks {
		return fmt.Errorf("block %d came in place of block %d", number, b.blocks)
	}
	if b.blocks > MaxBlocks || len(b.data) > MaxTransfer {
		return ErrTransferTooLong
	}
	return nil
}

// An Exchange sends one APDU and returns its answer.
type Exchange func(apdu []byte) ([]byte, error)

// Call carries out a whole request as a client, and returns the encoded value
// that answers it, if any. A request longer than maxSize, which is at least
// MinRoom, is sent in blocks.
func Call(exchange Exchange, request Message, maxSize int) ([]byte, error) {
	request.Form = Normal
	send := sendRequest
	if len(request.MarshalRequest()) > maxSize {
		send = func(e Exchange, m Message) (Message, error) { return sendRequestInBlocks(e, m, maxSize) }
	}
	reply, err := send(exchange, request)
	switch {
	case err != nil:
		return nil, err
	case reply.Form == Next:
		return nil, errors.New("the meter asks for a block after the whole request")
	case reply.Form != Block:
		return reply.Data, nil
	}
	return receiveBlocks(exchange, reply)
}

func sendRequest(exchange Exchange, request Message) (Message, error) {
	b, err := exchange(request.MarshalRequest())
	if err != nil {
		return Message{}, err
	}
	reply, err := ParseResponse(b)
	const invokeID = 0x0F
	switch {
	case err != nil:
		return reply, fmt.Errorf("the meter sent invalid data: %w", err)
	case reply.Service != request.Service || reply.Invoke&invokeID != request.Invoke&invokeID:
		return reply, fmt.Errorf("the meter answered %v %d with the response to %v %d",
			request.Service, request.Invoke&invokeID, reply.Service, reply.Invoke&invokeID)
	case reply.Result != Success:
		return reply, reply.Result
	}
	return reply, nil
}

func sendRequestInBlocks(exchange Exchange, m Message, maxSize int) (Message, error) {
	rest := m.Data
	for m.Form = FirstBlock; ; m.Form = Block {
		m.Number++
		rest = m.fillBlock(rest, maxSize, Message.MarshalRequest)
		reply, err := sendRequest(exchange, m)
		if err != nil || m.Last {
			return reply, err
		}
		if reply.Form != Next || reply.Number != m.Number {
			return reply, fmt.Errorf("the meter did not acknowledge block %d", m.Number)
		}
	}
}

func receiveBlocks(exchange Exchange, reply Message) (_ []byte, err error) {
	var whole blockBuffer
	for {
		if err := whole.add(reply.Number, reply.Data); err != nil {
			return nil, err
		}
		if reply.Last {
			break
		}
		reply, err = sendRequest(exchange, Message{Service: reply.Service, Form: Next, Invoke: reply.Invoke, Number: reply.Number})
		if err != nil {
			return nil, err
		}
		if reply.Form != Block {
			return nil, fmt.Errorf("the meter stopped its reply after block %d", whole.blocks)
		}
	}
	if reply.Service == Action {
		// Some meters put "success, with data" before the value, as in a whole
		// response. No value of more than one byte begins like that.
		return bytes.TrimPrefix(whole.data, []byte{0, 1, 0}), nil
	}
	return whole.data, nil
}

// A Responder is a meter's side of one association's block transfers.
type Responder struct {
	request Message // whose blocks are arriving, if its Form is set
	in      blockBuffer
	reply   Message // the last block sent, while more remain
	out     []byte
}

// Answer returns the response to one message. Once a request is whole, it calls
// perform. A response longer than maxSize, which is at least MinRoom, is sent in blocks.
func (r *Responder) Answer(m Message, maxSize int, perform func(Message) ([]byte, Result)) Message {
	reply := Message{Service: m.Service, Form: Normal, Invoke: m.Invoke, Number: m.Number}
	switch m.Form {
	case Next:
		return r.nextBlock(m, maxSize)
	case Normal:
		*r = Responder{}
	case FirstBlock:
		*r = Responder{request: m}
	}
	if m.Form != Normal {
		if m.Service == Set {
			reply.Form = LastAck
		}
		if r.request.Service != m.Service || r.in.add(m.Number, m.Data) != nil {
			return r.abort(reply, longTransferAborted)
		}
		if !m.Last {
			reply.Form = Next
			return reply
		}
		m.Ref = r.request.Ref
		m.Data = r.in.data
		*r = Responder{}
	}
	reply.Data, reply.Result = perform(m)
	if len(reply.MarshalResponse()) <= maxSize {
		return reply
	}
	r.reply = Message{Service: m.Service, Form: Block}
	r.out = reply.Data
	m.Number = 0
	return r.nextBlock(m, maxSize)
}

func (r *Responder) nextBlock(m Message, maxSize int) Message {
	refusal := Message{Service: m.Service, Form: Normal, Invoke: m.Invoke, Last: true, Number: m.Number}
	if m.Service == Get {
		refusal.Form = Block
	}
	switch {
	case len(r.out) == 0 || r.reply.Service != m.Service:
		return r.abort(refusal, noLongTransfer)
	case m.Number != r.reply.Number:
		return r.abort(refusal, longTransferAborted)
	}
	r.reply.Invoke = m.Invoke
	r.reply.Number++
	r.out = r.reply.fillBlock(r.out, maxSize, Message.MarshalResponse)
	return r.reply
}

func (r *Responder) abort(reply Message, why Result) Message {
	*r = Responder{}
	reply.Result = why
	if reply.Service == Set {
		reply.Result = BadBlockNumber
	}
	return reply
}
