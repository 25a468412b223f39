package link

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const wrapperVersion = 1

var (
	errNotWrapper   = errors.New("not a DLMS wrapper header")
	errEmptyMessage = errors.New("the wrapper message is empty")
)

// A wrapperMessage is an APDU with the ports of its sender and receiver.
type wrapperMessage struct {
	from, to uint16
	apdu     []byte
}

func (w wrapperMessage) write(to io.Writer) error {
	b := make([]byte, 0, wrapperHeaderSize+len(w.apdu))
	for _, field := range []uint16{wrapperVersion, w.from, w.to, uint16(len(w.apdu))} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	_, err := to.Write(append(b, w.apdu...))
	return err
}

func readWrapperMessage(r io.Reader) (wrapperMessage, error) {
	var head [wrapperHeaderSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return wrapperMessage{}, err
	}
	field := func(i int) uint16 { return binary.BigEndian.Uint16(head[2*i:]) }
	if field(0) != wrapperVersion {
		return wrapperMessage{}, fmt.Errorf("%X is %w", head, errNotWrapper)
	}
	w := wrapperMessage{from: field(1), to: field(2), apdu: make([]byte, field(3))}
	if len(w.apdu) == 0 {
		return w, errEmptyMessage
	}
	_, err := io.ReadFull(r, w.apdu)
	return w, err
}

type wrapperClient struct {
	Config
	stream Stream
	client uint16
}

func (c *wrapperClient) Connect(_ context.Context, client uint16) error {
	c.client = client
	return nil
}

func (c *wrapperClient) Disconnect(context.Context) error { return nil }

func (c *wrapperClient) Exchange(ctx context.Context, apdu []byte) ([]byte, error) {
	if len(apdu) > MaxAPDU {
		return nil, fmt.Errorf("an APDU of %d bytes is over the limit of %d", len(apdu), MaxAPDU)
	}
	defer interruptOn(ctx, c.stream)()
	err := c.stream.SetDeadline(time.Now().Add(c.Timeout))
	if err == nil {
		err = wrapperMessage{from: c.client, to: c.Server, apdu: apdu}.write(c.stream)
	}
	if err != nil {
		return nil, streamError(ctx, err, c.Timeout)
	}
	return c.awaitReply(ctx)
}

// awaitReply skips the messages that are not the reply, such as a push, until
// the stream's deadline.
func (c *wrapperClient) awaitReply(ctx context.Context) ([]byte, error) {
	// These describe the last skipped message that may have been meant as the reply.
	var skipped string
	var fix hint.Step
	for {
		reply, err := readWrapperMessage(c.stream)
		switch {
		case errors.Is(err, errEmptyMessage):
			skipped = "it sent only an empty wrapper message"
			fix = hint.LinkCheckEmptyReply
		case errors.Is(err, errNotWrapper):
			return nil, hint.With(fmt.Errorf("the meter sent invalid data: %w", err),
				"check that this is a DLMS port; if the meter uses HDLC, its address begins hdlc+tcp://")
		case errors.Is(err, os.ErrDeadlineExceeded) && skipped != "":
			return nil, hint.Suggest(fmt.Errorf("%w from the meter in %v: %s", ErrSilent, c.Timeout, skipped), fix)
		case err != nil:
			return nil, streamError(ctx, err, c.Timeout)
		case c.Unsolicited != nil && c.Unsolicited(reply.apdu):
			// A push explains nothing about a missing reply.
		case reply.from != c.Server || reply.to != c.client:
			skipped = fmt.Sprintf("it sent a message from server address %d to client %d, not from %d to %d",
				reply.from, reply.to, c.Server, c.client)
			fix = hint.LinkCheckAddresses
		default:
			return reply.apdu, nil
		}
	}
}

func serveWrapper(s Stream, server uint16, h Handler) error {
	for {
		request, err := readWrapperMessage(s)
		if errors.Is(err, errEmptyMessage) {
			continue
		}
		if err != nil {
			return err
		}
		if request.to == AllStations && server != AllStations {
			if err := handleBroadcast(h, request.from, request.apdu); err != nil {
				return err
			}
		}
		if request.to != server {
			continue
		}
		reply, err := h.Handle(request.from, request.apdu)
		if err == nil && reply != nil {
			err = wrapperMessage{from: server, to: request.from, apdu: reply}.write(s)
		}
		if err != nil {
			return err
		}
	}
}
