package link

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	// switchMargin delays the change of rate, because a USB adapter may report
	// that it has sent everything while it is still sending.
	switchMargin = 50 * time.Millisecond
	// A battery-powered meter wakes after NUL characters and a pause.
	wakeTime  = 2200 * time.Millisecond
	wakePause = 1600 * time.Millisecond
)

// A signOnMethod is one way to send the sign-on request.
type signOnMethod struct{ parity, wake bool }

// signOnMethods are tried in turn until the meter answers: the standard's 7E1;
// 8N1, as behind some modems and virtual ports; and 7E1 after waking the meter.
var signOnMethods = []signOnMethod{{parity: true}, {}, {parity: true, wake: true}}

// identificationPattern finds the manufacturer, the baud rate character and the
// name at the end of a line, which may begin with noise.
var identificationPattern = regexp.MustCompile(`/([A-Za-z]{3})([!-~])([^/\r\n]*)\r?\n$`)

// An identification is a meter's answer to the sign-on request.
type identification struct {
	text       string
	rate       byte
	reaction   time.Duration
	marksModeE bool
}

func parseIdentification(line string) (identification, bool) {
	match := identificationPattern.FindStringSubmatch(line)
	if match == nil {
		return identification{}, false
	}
	id := identification{
		text: strings.TrimSpace(match[0]), rate: match[2][0], reaction: reactionTime,
		marksModeE: strings.Contains(match[3], modeEMark),
	}
	if match[1][2] >= 'a' {
		id.reaction = shortReactionTime
	}
	return id, true
}

// An opticalPort is a client's line to a meter that needs a mode E sign-on before
// each HDLC connection.
type opticalPort struct {
	serialStream
	signOnBaud int

	meter  identification // from the last sign-on
	style  signOnMethod   // the one that the meter answered
	echoes bool           // the probe returns what we send
	noise  int            // bytes of this sign-on that were neither echo nor identification
	// disconnect is the DISC frame that the meter has yet to receive. Without it,
	// the meter would ignore every sign-on until its inactivity time had passed.
	disconnect atomic.Pointer[[]byte]
}

func (p *opticalPort) setDisconnect(discFrame []byte) { p.disconnect.Store(&discFrame) }

// leaveHDLC sends the DISC frame if it is still due, and reports whether it was.
func (p *opticalPort) leaveHDLC() bool {
	discFrame := p.disconnect.Swap(nil)
	if discFrame == nil || *discFrame == nil {
		return false
	}
	_, _ = p.Write(*discFrame) // nothing more can be done if the port has failed
	p.drain()
	return true
}

// Close leaves the meter ready for the next sign-on, even after an error or an
// interruption.
func (p *opticalPort) Close() error {
	p.leaveHDLC()
	return p.serialStream.Close()
}

// signOn switches the meter and the port to HDLC. The meter has until timeout to
// identify itself, and the rest takes under four seconds.
func (p *opticalPort) signOn(ctx context.Context, timeout time.Duration) error {
	defer interruptOn(ctx, p)()
	p.noise = 0
	err := p.returnToSignOnRate()
	if err == nil {
		err = p.identify(time.Now().Add(timeout))
	}
	timedOut := errors.Is(err, os.ErrDeadlineExceeded)
	switch {
	case timedOut && p.noise > 0:
		return hint.With(fmt.Errorf("the optical port sent invalid data: %d bytes in %v, but no IEC 62056-21 identification", p.noise, timeout),
			"check that the probe sits on the port and is shielded from light; if the port uses HDLC directly, write baud=N instead of mode=e")
	case timedOut:
		return hint.With(fmt.Errorf("%w from the meter in %v to the mode E sign-on at %d baud", ErrSilent, timeout, p.signOnBaud),
			"check that the probe sits on the port the right way up; if the port uses HDLC directly, write baud=N instead of mode=e; "+
				"after an interrupted session a meter may need two minutes to listen again")
	case err != nil:
		return streamError(ctx, err, timeout)
	case p.meter.rate < '0' || p.meter.rate > '6':
		return hint.With(fmt.Errorf("the meter identifies itself as %q, and its baud rate character %q is not one of mode E", p.meter.text, p.meter.rate),
			"this port offers only the older modes of IEC 62056-21, which do not carry DLMS")
	}
	if err := p.selectHDLC(); err != nil {
		return streamError(ctx, err, timeout)
	}
	return nil
}

// returnToSignOnRate undoes the last sign-on, if there was one.
func (p *opticalPort) returnToSignOnRate() error {
	if p.meter.text == "" {
		return nil
	}
	pause := reactionTime
	if p.leaveHDLC() {
		pause = answerTimeout // for the UA frame
	}
	if err := discardUntil(p, time.Now().Add(pause)); err != nil {
		return err
	}
	return p.setBaud(p.signOnBaud)
}

// identify repeats the request until the meter identifies itself, or until end.
func (p *opticalPort) identify(end time.Time) error {
	styles := signOnMethods
	if p.meter.text != "" {
		styles = []signOnMethod{p.style}
	}
	for attempt := 0; time.Now().Before(end); attempt++ {
		p.style = styles[attempt%len(styles)]
		if p.style.wake {
			if err := p.wake(end); err != nil {
				return err
			}
		}
		if _, err := p.Write(encodeText(signOnRequest, p.style.parity)); err != nil {
			return err
		}
		if err := p.readIdentification(end); !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
	return os.ErrDeadlineExceeded
}

func (p *opticalPort) wake(end time.Time) error {
	nuls := make([]byte, wakeTime/transmissionTime(1, p.signOnBaud))
	if _, err := p.Write(nuls[:min(len(nuls), maxWakeCharacters)]); err != nil {
		return err
	}
	return discardUntil(p, earlierOf(end, time.Now().Add(wakeTime+wakePause)))
}

// maxWakeCharacters fills wakeTime at up to 9600 baud, and fits a driver's buffer.
const maxWakeCharacters = 2200

// readIdentification waits for the answer to one request.
func (p *opticalPort) readIdentification(end time.Time) error {
	deadline := time.Now().Add(transmissionTime(len(signOnRequest), p.signOnBaud) + answerTimeout)
	extended := false
	var begun string // the start of a line that the deadline interrupted
	for {
		if err := p.SetDeadline(earlierOf(end, deadline)); err != nil {
			return err
		}
		line, _, err := readLine(p)
		line = begun + line
		begun = ""
		if errors.Is(err, os.ErrDeadlineExceeded) && !extended && strings.Contains(line, "/") {
			// A long identification is still arriving.
			extended = true
			begun = line
			deadline = deadline.Add(transmissionTime(maxSignOnLine, p.signOnBaud))
			continue
		}
		if id, ok := parseIdentification(line); ok {
			p.meter = id
			return nil
		}
		if strings.HasSuffix(line, signOnRequest) {
			p.echoes = true
		} else {
			p.noise += len(line)
		}
		if err != nil {
			return err
		}
	}
}

// selectHDLC accepts the meter's rate, and changes to it.
func (p *opticalPort) selectHDLC() error {
	if err := discardUntil(p, time.Now().Add(p.meter.reaction)); err != nil {
		return err
	}
	choice := encodeText(modeEChoice(p.meter.rate), p.style.parity)
	sent := time.Now().Add(transmissionTime(len(choice), p.signOnBaud) + switchMargin)
	if _, err := p.Write(choice); err != nil {
		return err
	}
	p.drain()
	time.Sleep(time.Until(sent))
	if err := p.setBaud(baudOf(p.meter.rate)); err != nil {
		return err
	}

	// Some meters send no confirmation, and the change of rate can garble it. So it
	// only shortens the wait, and the answer to SNRM decides.
	if err := p.SetDeadline(time.Now().Add(answerTimeout)); err != nil {
		return err
	}
	_, _, err := readLine(p)
	if err == nil && p.echoes {
		_, _, err = readLine(p)
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return discardUntil(p, time.Now().Add(p.meter.reaction))
}

// explainFailedConnect says how far the sign-on got before HDLC failed.
func (p *opticalPort) explainFailedConnect(err error) error {
	err = fmt.Errorf("after the sign-on with %q, at %d baud: %w", p.meter.text, baudOf(p.meter.rate), err)
	if !errors.Is(err, ErrSilent) {
		return err
	}
	if !p.meter.marksModeE {
		return hint.With(err, `the identification lacks \2, so this port may not offer mode E; otherwise check the server and physical addresses`)
	}
	return hint.With(err, "check the server and physical addresses, and that the probe supports this baud rate")
}

func earlierOf(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
