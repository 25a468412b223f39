package link

import (
	"os"
	"testing"
	"testing/synctest"
	"time"

	"go.bug.st/serial"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A stuckPort ends a read only when it is closed.
type stuckPort struct {
	serial.Port
	wait   time.Duration
	closed chan struct{}
}

func (p *stuckPort) SetReadTimeout(wait time.Duration) error { p.wait = wait; return nil }
func (p *stuckPort) Read([]byte) (int, error)                { <-p.closed; return 0, os.ErrClosed }
func (p *stuckPort) Close() error                            { close(p.closed); return nil }

func TestAReadEndsWhateverTheDriverDoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		port := &stuckPort{closed: make(chan struct{})}
		line := &serialLine{Port: port, deadline: time.Now().Add(time.Microsecond)}
		_, err := line.Read(make([]byte, 1))
		if testenv.WantError(t, err, "driver ignored the time limit"); port.wait != time.Millisecond {
			t.Errorf("the driver was asked to wait for %v", port.wait)
		}
	})
}
