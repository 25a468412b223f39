package link

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	// maxSegments lets the longest APDU arrive in the shortest frames.
	maxSegments = MaxAPDU/minInfo + 2
	// pollPause is the time between polls of a meter that is still working.
	pollPause = 20 * time.Millisecond
)

// An hdlcClient is the primary station in normal response mode.
type hdlcClient struct {
	Config
	stream         Stream
	frames         frameReader
	own, peer      address
	limit          int  // the longest information field that the meter accepts
	sent, received byte // V(S) and V(R)
	busy           bool // the meter's last frame was RNR
	echoes         bool // the line has returned one of our own frames
}

func (c *hdlcClient) Connect(ctx context.Context, client uint16) (err error) {
	if c.own, err = newAddress(client, 0, 1); err != nil {
		return err
	}
	if c.peer, err = newAddress(c.Server, c.Physical, c.AddressSize); err != nil {
		return err
	}
	port, optical := c.stream.(*opticalPort)
	if optical {
		if err := c.signOn(ctx, port); err != nil {
			return err
		}
	}
	request := frame{control: snrm}
	if c.MaxInfo != 0 {
		request.info = parameters{c.MaxInfo, c.MaxInfo}.marshal()
	}
	reply, err := c.command(ctx, request, isAnswerToModeChange)
	if err != nil && optical {
		return port.explainFailedConnect(err)
	}
	if err != nil {
		return err
	}
	if reply.control == dm {
		return hint.Suggest(fmt.Errorf("the meter refused an HDLC connection from client address %d", client), hint.LinkCheckClientAddress)
	}
	p, err := parseParameters(reply.info)
	if err != nil {
		return fmt.Errorf("the meter sent %w", err)
	}
	c.limit = min(p.receive, cmp.Or(c.MaxInfo, defaultInfo))
	c.sent = 0
	c.received = 0
	return nil
}

// signOn switches an optical port to HDLC, which lasts for one connection.
func (c *hdlcClient) signOn(ctx context.Context, port *opticalPort) error {
	if err := port.signOn(ctx, c.Timeout); err != nil {
		return err
	}
	c.frames.flush()
	port.setDisconnect(frame{to: c.peer, from: c.own, control: disc}.marshal())
	return nil
}

func (c *hdlcClient) Disconnect(ctx context.Context) error {
	_, err := c.command(ctx, frame{control: disc}, isAnswerToModeChange)
	if port, optical := c.stream.(*opticalPort); optical {
		port.setDisconnect(nil)
	}
	return err
}

func isAnswerToModeChange(f frame) bool { return f.control == ua || f.control == dm }

func (c *hdlcClient) Exchange(ctx context.Context, apdu []byte) (_ []byte, err error) {
	var reply frame
	list := segments(llcCommand, apdu, c.limit)
	for i, info := range list {
		request := frame{control: information(c.sent, c.received), segmented: i < len(list)-1, info: info}
		c.sent = next(c.sent)
		if reply, err = c.sendSegment(ctx, request); err != nil {
			return nil, err
		}
	}
	var whole []byte
	for range maxSegments {
		if reply, err = c.awaitSegment(ctx, reply); err != nil {
			return nil, err
		}
		c.received = next(c.received)
		whole = append(whole, reply.info...)
		if len(whole) > len(llcResponse)+MaxAPDU {
			break
		}
		if !reply.segmented {
			answer, ok := bytes.CutPrefix(whole, llcResponse)
			// Some meters send the LLC header twice. No APDU begins with those bytes.
			answer = bytes.TrimPrefix(answer, llcResponse)
			if !ok || len(answer) == 0 {
				return nil, errors.New("the meter sent invalid data: an HDLC reply without an LLC header and an APDU")
			}
			return answer, nil
		}
		if reply, err = c.poll(ctx); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("the meter's HDLC segments do not end: the limit is %d segments and %d bytes", maxSegments, MaxAPDU)
}

// sendSegment sends an information frame until the meter acknowledges it. A meter
// that has answered RNR is only polled until it is ready (ISO/IEC 13239).
func (c *hdlcClient) sendSegment(ctx context.Context, segment frame) (frame, error) {
	answersSegment := func(f frame) bool { return c.isProgress(f) || f.control.isNotReady() }
	answersPoll := func(f frame) bool { return c.isProgress(f) || f.control.isSupervisory() }
	end := time.Now().Add(c.Timeout)
	for {
		request := segment
		wanted := answersSegment
		if c.busy {
			time.Sleep(pollPause)
			request = frame{control: receiveReady(c.received)}
			wanted = answersPoll
		}
		reply, err := c.command(ctx, request, wanted)
		if err != nil || c.isProgress(reply) {
			return reply, err
		}
		if time.Now().After(end) {
			return reply, hint.Suggest(fmt.Errorf("the meter stayed busy (HDLC RNR) for %v", c.Timeout), hint.LinkRaiseTimeout)
		}
	}
}

// isProgress reports whether f acknowledges all that was sent and is not a repeat
// of a segment already received.
func (c *hdlcClient) isProgress(f frame) bool {
	return f.control.received() == c.sent &&
		(f.control.isSupervisory() || f.control.isInformation() && f.control.sent() == c.received)
}

func (c *hdlcClient) poll(ctx context.Context) (frame, error) {
	return c.command(ctx, frame{control: receiveReady(c.received)}, c.isProgress)
}

// awaitSegment polls for as long as the meter acknowledges without answering.
func (c *hdlcClient) awaitSegment(ctx context.Context, f frame) (_ frame, err error) {
	end := time.Now().Add(c.Timeout)
	for err == nil && !f.control.isInformation() {
		if time.Now().After(end) {
			return f, streamError(ctx, os.ErrDeadlineExceeded, c.Timeout)
		}
		time.Sleep(pollPause)
		f, err = c.poll(ctx)
	}
	return f, err
}

// command sends a frame and waits for a wanted one. It sends the frame again after
// each silence of Config.Retransmit.
func (c *hdlcClient) command(ctx context.Context, f frame, wanted func(frame) bool) (frame, error) {
	defer interruptOn(ctx, c.stream)()
	f.to = c.peer
	f.from = c.own
	c.frames.noise = 0
	for end := time.Now().Add(c.Timeout); ; c.frames.flush() {
		reply, err := c.sendOnce(f, min(c.Retransmit, time.Until(end)), wanted)
		timedOut := errors.Is(err, os.ErrDeadlineExceeded)
		switch {
		case timedOut && time.Now().Before(end):
			continue
		case timedOut && c.frames.noise > 0:
			return reply, hint.With(fmt.Errorf("the meter sent invalid data: %d bytes in %v, but no good HDLC frame", c.frames.noise, c.Timeout),
				"check the baud rate and the cable; if the meter uses the TCP wrapper, its address begins tcp://")
		case err != nil:
			return reply, streamError(ctx, err, c.Timeout)
		case wanted(reply):
			c.busy = reply.control.isNotReady()
			return reply, nil
		case reply.control == frmr:
			return reply, fmt.Errorf("the meter rejected an HDLC frame (FRMR %X)", reply.info)
		default:
			return reply, streamError(ctx, errors.New("HDLC disconnected mode"), 0)
		}
	}
}

// sendOnce sends f once and waits for a wanted frame, or for one that ends the link.
func (c *hdlcClient) sendOnce(f frame, wait time.Duration, wanted func(frame) bool) (frame, error) {
	if err := c.stream.SetDeadline(time.Now().Add(wait)); err != nil {
		return frame{}, err
	}
	if _, err := c.stream.Write(f.marshal()); err != nil {
		return frame{}, err
	}
	echoPending := c.echoes
	for {
		reply, err := c.frames.read()
		if err != nil {
			return frame{}, err
		}
		// An optical probe or an RS-485 bus echoes our own frames. Where both
		// addresses are equal, the meter's RR can be the same as ours, so only the
		// first copy is the echo, and only on a line that is known to echo.
		if reply.equal(f) && (echoPending || !f.control.isSupervisory()) {
			c.echoes = true
			echoPending = false
			continue
		}
		if reply.to != c.own || reply.from.upper() != c.peer.upper() {
			continue
		}
		if reply.control == dm || reply.control == frmr || wanted(reply) {
			return reply, nil
		}
	}
}
