// Package link carries APDUs between a client and a meter: in the wrapper
// (IEC 62056-47) over TCP or UDP, or in HDLC frames (IEC 62056-46) over TCP, a
// serial port, or an optical port in mode E (IEC 62056-21). It never looks
// inside an APDU.
//
// A client calls [Dial] and [NewClient]; a meter calls [Listen] and [Serve].
package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// MaxAPDU is the longest APDU that a link carries: the wrapper's length field
// and the negotiated PDU size both have 16 bits.
const MaxAPDU = 0xFFFF

var (
	// ErrSilent reports that no answer came in time.
	ErrSilent = errors.New("no answer")
	// ErrClosed reports that the other side closed the connection.
	ErrClosed = errors.New("the connection was closed")
)

// A Stream is a TCP connection, the datagrams of one UDP peer, or a serial line.
type Stream interface {
	io.ReadWriteCloser
	SetDeadline(time.Time) error
}

// Config is how a client reaches one logical device.
type Config struct {
	// Server is the logical device: a wrapper port or an upper HDLC address.
	Server uint16
	// Physical is the lower HDLC address, or 0 for none.
	Physical uint16
	// AddressSize is the length of the meter's HDLC address: 1, 2 or 4 bytes,
	// or 0 for the shortest that holds it.
	AddressSize int
	// MaxInfo is the HDLC information field to propose, or 0 to propose nothing.
	MaxInfo int
	// Timeout limits the wait for each wrapper reply or HDLC frame.
	Timeout time.Duration
	// Retransmit is the silence after which an HDLC frame is sent again.
	Retransmit time.Duration
	// Unsolicited, if not nil, reports whether an APDU in the wrapper cannot be
	// the reply, and so must be skipped. HDLC sends such APDUs in UI frames.
	Unsolicited func(apdu []byte) bool
}

// A Client exchanges APDUs with a meter, as one client address at a time.
type Client interface {
	// Connect opens the link for a client address.
	Connect(ctx context.Context, client uint16) error
	// Exchange sends one APDU and returns the one that answers it.
	Exchange(ctx context.Context, apdu []byte) ([]byte, error)
	// Disconnect closes the link and leaves the stream open.
	Disconnect(ctx context.Context) error
	// SetTimeout changes [Config.Timeout] for the calls that follow.
	SetTimeout(time.Duration)
}

// SetTimeout implements [Client] for the clients that embed a Config.
func (c *Config) SetTimeout(d time.Duration) { c.Timeout = d }

// NewClient returns a client that speaks HDLC, or else the wrapper, on s.
// Nothing more can be exchanged on s once a call's context has ended.
func NewClient(s Stream, hdlc bool, c Config) Client {
	if hdlc {
		return &hdlcClient{stream: s, frames: frameReader{r: s}, Config: c}
	}
	return &wrapperClient{stream: s, Config: c}
}

// A Handler is a meter as one stream sees it.
type Handler interface {
	// Handle answers an APDU. A nil reply sends nothing; an error ends the stream.
	Handle(client uint16, apdu []byte) ([]byte, error)
	// Reset reports that a client's link was reopened or closed, which ends
	// its association.
	Reset(client uint16)
}

// Serve answers what arrives on s for the logical device server, until s fails
// or h returns an error. On an optical port it serves one sign-on, and then
// returns io.EOF.
func Serve(s Stream, hdlc bool, server uint16, h Handler) error {
	if line, optical := s.(*opticalLine); optical {
		return line.serve(server, h)
	}
	if hdlc {
		return serveHDLC(s, server, h, false)
	}
	return serveWrapper(s, server, h)
}

// interruptOn makes blocked reads and writes return when ctx ends.
func interruptOn(ctx context.Context, s Stream) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _ = s.Close() })
}

// streamError names the likely cause of a failed read or write.
func streamError(ctx context.Context, err error, waited time.Duration) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return hint.Suggest(fmt.Errorf("%w from the meter in %v", ErrSilent, waited), hint.LinkCheckSilence)
	case errors.Is(err, errUnreachable):
		return hint.With(err, "check that the meter is powered, has this address and supports UDP")
	default:
		return hint.With(fmt.Errorf("%w (%w)", ErrClosed, err),
			"check the meter and the line; some meters also close the connection after a wrong key or a stale invocation counter")
	}
}
