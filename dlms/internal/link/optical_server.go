package link

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"
)

const (
	// offeredRate stands for 9600 baud.
	offeredRate = '5'
	// hdlcInactivity is the silence after which a meter leaves HDLC.
	hdlcInactivity = 2 * time.Minute
)

var (
	// requestPattern accepts any device address.
	requestPattern      = regexp.MustCompile(`/\?[0-9A-Za-z ]{0,32}!\r\n$`)
	manufacturerPattern = regexp.MustCompile(`^[A-Z]{3}$`)
)

// An opticalLine is a meter's end of an optical port in mode E.
type opticalLine struct {
	serialStream
	signOnBaud   int
	manufacturer string
}

// serve answers one sign-on, and the HDLC connection that follows it.
func (l *opticalLine) serve(server uint16, h Handler) error {
	if err := l.setBaud(l.signOnBaud); err != nil {
		return err
	}
	if err := l.awaitSignOn(); err != nil {
		return err
	}
	err := serveHDLC(hdlcPhase{l}, server, h, true)
	// The last frame must leave before the next call changes the rate.
	l.drain()
	time.Sleep(shortReactionTime)
	return err
}

// identification has a lower-case third letter, which allows quick answers.
func (l *opticalLine) identification() string {
	letters := l.manufacturer
	if !manufacturerPattern.MatchString(letters) {
		letters = "XXX"
	}
	return fmt.Sprintf("/%s%s%c%sdlmsca\r\n", letters[:2], strings.ToLower(letters[2:]), offeredRate, modeEMark)
}

// awaitSignOn returns once a client has selected HDLC at the offered rate. It
// ignores everything else, HDLC frames included.
func (l *opticalLine) awaitSignOn() error {
	if err := l.SetDeadline(time.Time{}); err != nil {
		return err
	}
	identified := false
	parity := false // as in the request, since a virtual port passes all eight bits
	for {
		line, lineParity, err := readLine(l)
		switch {
		case err != nil:
			return err
		case requestPattern.MatchString(line):
			identified = true
			parity = lineParity
			time.Sleep(shortReactionTime)
			if _, err := l.Write(encodeText(l.identification(), parity)); err != nil {
				return err
			}
		case identified && strings.HasSuffix(line, modeEChoice(offeredRate)):
			return l.confirm(parity)
		case identified && strings.Contains(line, ack):
			return fmt.Errorf("the client's sign-on chose %q, and only HDLC at %d baud is offered", line, baudOf(offeredRate))
		}
	}
}

func (l *opticalLine) confirm(parity bool) error {
	if err := l.setBaud(baudOf(offeredRate)); err != nil {
		return err
	}
	time.Sleep(reactionTime + 2*switchMargin) // for the client to change its rate
	_, err := l.Write(encodeText(modeEChoice(offeredRate), parity))
	return err
}

// An hdlcPhase is the line after a sign-on. It ends with io.EOF when the client
// has gone: after hdlcInactivity, or when a new client's request arrives, which
// can be understood only on a pseudo-terminal.
type hdlcPhase struct{ Stream }

func (p hdlcPhase) Read(b []byte) (int, error) {
	if err := p.SetDeadline(time.Now().Add(hdlcInactivity)); err != nil {
		return 0, err
	}
	n, err := p.Stream.Read(b)
	if errors.Is(err, os.ErrDeadlineExceeded) || bytes.Equal(b[:n], encodeText(signOnRequest, true)) {
		return 0, io.EOF
	}
	return n, err
}
