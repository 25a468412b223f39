package link

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"go.bug.st/serial"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// driverGrace is how long after its deadline a read may still be waiting.
const driverGrace = 5 * time.Second

// A serialStream is a stream whose baud rate can change.
type serialStream interface {
	Stream
	// drain waits until the driver has sent all that was written.
	drain()
	setBaud(baud int) error
}

// A serialLine gives a serial port the deadlines of a network connection.
// Writes need none: without flow control they never wait for the peer.
type serialLine struct {
	serial.Port
	deadline time.Time
}

func openSerial(a Address) (serialStream, error) {
	port, err := serial.Open(a.Device, &serial.Mode{BaudRate: a.Baud, DataBits: 8})
	if err == nil {
		// What an earlier session left unread is not an answer to this one.
		if err = port.ResetInputBuffer(); err != nil {
			_ = port.Close()
		}
	}
	if err != nil {
		fix := "check the device's name, that no other program holds it, and that you may open it (on Linux, the group dialout)"
		if runtime.GOOS == "windows" {
			fix = "check the port's name under Ports in the Device Manager, and that no other program holds it"
		}
		return nil, hint.With(fmt.Errorf("serial port %s: %w", a.Device, err), "%s", fix)
	}
	return &serialLine{Port: port}, nil
}

// drain ignores a failure, because not every driver has this call, and a signal
// interrupts it. Callers that depend on it also wait for the transmission time.
func (s *serialLine) drain() { _ = s.Drain() }

func (s *serialLine) setBaud(baud int) error {
	if err := s.SetMode(&serial.Mode{BaudRate: baud, DataBits: 8}); err != nil {
		return fmt.Errorf("switching the serial port to %d baud: %w", baud, err)
	}
	return nil
}

func (s *serialLine) SetDeadline(t time.Time) error {
	s.deadline = t
	return nil
}

func (s *serialLine) Read(p []byte) (int, error) {
	wait := serial.NoTimeout
	if !s.deadline.IsZero() {
		wait = time.Until(s.deadline)
		if wait <= 0 {
			return 0, os.ErrDeadlineExceeded
		}
		// Windows counts in milliseconds, and leaves a wait of 0 undefined.
		wait = max(wait, time.Millisecond)
	}
	if err := s.SetReadTimeout(wait); err != nil {
		return 0, err
	}
	var stuck atomic.Bool
	if wait != serial.NoTimeout {
		// On Windows only the port's driver enforces the timeout. If a driver ignores
		// it, closing the port is the only way to end the read.
		watchdog := time.AfterFunc(wait+driverGrace, func() {
			stuck.Store(true)
			_ = s.Close()
		})
		defer watchdog.Stop()
	}
	n, err := s.Port.Read(p)
	if stuck.Load() {
		return 0, errors.New("the serial port's driver ignored the time limit of a read")
	}
	if n == 0 && err == nil {
		err = os.ErrDeadlineExceeded
	}
	return n, err
}
