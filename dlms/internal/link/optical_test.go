package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A uart is one end of a serial line, for a synctest bubble. Each byte takes its
// transmission time, and arrives as FF unless both ends have the same rate then.
// Its drain returns at once, as that of a USB adapter may.
type uart struct {
	in, out  chan byte
	closed   chan struct{}
	once     sync.Once
	deadline time.Time

	mu   sync.Mutex
	baud int
	sent []byte
}

func newUARTs(t *testing.T, echo bool) (client, meter *uart) {
	newEnd := func() *uart {
		return &uart{in: make(chan byte, 1<<16), out: make(chan byte, 1<<16), closed: make(chan struct{}), baud: 300}
	}
	client = newEnd()
	meter = newEnd()
	done := make(chan struct{})
	carry := func(from, to *uart, echo bool) {
		for {
			select {
			case <-done:
				return
			case c := <-from.out:
				time.Sleep(transmissionTime(1, from.rate()))
				if echo {
					from.in <- c
				}
				if from.rate() != to.rate() {
					c = 0xFF
				}
				to.in <- c
			}
		}
	}
	go carry(client, meter, echo)
	go carry(meter, client, false)
	t.Cleanup(func() {
		_ = meter.Close()
		close(done)
		time.Sleep(time.Minute) // lets every goroutine finish
	})
	return client, meter
}

func (u *uart) rate() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.baud
}

func (u *uart) setBaud(baud int) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.baud = baud
	return nil
}

func (u *uart) Read(p []byte) (int, error) {
	var expired <-chan time.Time
	if !u.deadline.IsZero() {
		if !time.Now().Before(u.deadline) {
			return 0, os.ErrDeadlineExceeded
		}
		expired = time.After(time.Until(u.deadline))
	}
	select {
	case p[0] = <-u.in:
		return 1, nil
	case <-expired:
		return 0, os.ErrDeadlineExceeded
	case <-u.closed:
		return 0, net.ErrClosed
	}
}

func (u *uart) Write(p []byte) (int, error) {
	select {
	case <-u.closed:
		return 0, net.ErrClosed
	default:
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.sent = append(u.sent, p...)
	for _, c := range p {
		u.out <- c
	}
	return len(p), nil
}

func (u *uart) drain()                        {}
func (u *uart) SetDeadline(t time.Time) error { u.deadline = t; return nil }
func (u *uart) Close() error                  { u.once.Do(func() { close(u.closed) }); return nil }

// awaitBytes reads until the input ends with want, and reports whether it did.
func (u *uart) awaitBytes(want string) bool {
	var got []byte
	for !bytes.HasSuffix(got, []byte(want)) {
		var b [1]byte
		if _, err := u.Read(b[:]); err != nil {
			return false
		}
		got = append(got, b[0])
	}
	return true
}

// The request, and the choice of 9600 baud, with their parity bits.
const (
	request7E1 = "\xAF\x3F\x21\x8D\x0A"
	choice7E1  = "\x06\xB2\x35\xB2\x8D\x0A"
)

// A scriptedMeter signs on with fixed bytes, and shares no code with the client's sign-on.
type scriptedMeter struct {
	request, identification, choice, confirmation string
	baud                                          int
	delay, reaction                               time.Duration // its own, and what it needs of the client
}

func (m scriptedMeter) run(t *testing.T, u *uart) {
	for u.awaitBytes(m.request) {
		time.Sleep(m.delay)
		_, _ = u.Write([]byte(m.identification))
		ready := time.Now().Add(transmissionTime(len(m.identification)+len(m.choice), 300) + m.reaction - time.Millisecond)
		if !u.awaitBytes(m.choice) {
			return
		}
		if time.Now().Before(ready) {
			t.Errorf("the client answered %v too soon", time.Until(ready))
		}
		_ = u.setBaud(m.baud)
		time.Sleep(m.delay)
		_, _ = u.Write([]byte(m.confirmation))
		_ = serveHDLC(u, 1, new(doubler), true)
		time.Sleep(100 * time.Millisecond)
		_ = u.setBaud(300)
	}
}

var standardMeter = scriptedMeter{
	request: request7E1, identification: "/ABC5\\2Meter\r\n", choice: choice7E1, confirmation: choice7E1,
	baud: 9600, delay: 200 * time.Millisecond, reaction: 200 * time.Millisecond,
}

func TestModeESignsOnForEachConnection(t *testing.T) {
	for name, change := range map[string]func(*scriptedMeter){
		"standard":        func(*scriptedMeter) {},
		"no confirmation": func(m *scriptedMeter) { m.confirmation = "" },
		"no mode E mark":  func(m *scriptedMeter) { m.identification = "/ABC5Meter\r\n" },
		"noise first":     func(m *scriptedMeter) { m.identification = "\x00/\xFF\n\x7F" + m.identification },
		"battery":         func(m *scriptedMeter) { m.request = strings.Repeat("\x00", 66) + request7E1 },
		"quick": func(m *scriptedMeter) {
			m.identification = "/ABc5\\2Meter\r\n"
			m.delay = 20 * time.Millisecond
			m.reaction = 20 * time.Millisecond
		},
		"slow, with a long name": func(m *scriptedMeter) {
			m.identification = "/ABC5\\2" + strings.Repeat("Meter", 12) + "\r\n"
			m.delay = 1500 * time.Millisecond
		},
		"8N1 at 19200": func(m *scriptedMeter) {
			m.request = "/?!\r\n"
			m.identification = "/ABC6\\2Meter\r\n"
			m.choice = "\x06262\r\n"
			m.confirmation = m.choice
			m.baud = 19200
		},
	} {
		for _, echo := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", echo ", echo), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					near, far := newUARTs(t, echo)
					meter := standardMeter
					change(&meter)
					go meter.run(t, far)
					c := NewClient(&opticalPort{serialStream: near, signOnBaud: 300}, true, usual)
					for _, address := range []uint16{16, 1, 1} { // the last finds the link still connected
						if err := c.Connect(t.Context(), address); err != nil {
							t.Fatal(err)
						}
						if got, err := c.Exchange(t.Context(), []byte("ab")); err != nil || string(got) != "abab" {
							t.Fatalf("got %q, %v", got, err)
						}
						if address == 16 {
							_ = c.Disconnect(t.Context())
						}
					}
					if n := bytes.Count(near.sent, []byte(meter.choice)); n != 3 {
						t.Errorf("%d sign-ons for 3 connections", n)
					}
				})
			})
		}
	}
}

func TestBadOpticalPortEndsInBoundedTime(t *testing.T) {
	babble := func(text string) func(*uart) {
		return func(u *uart) {
			for {
				if _, err := u.Write([]byte(text)); err != nil {
					return
				}
				time.Sleep(transmissionTime(len(text), 300))
			}
		}
	}
	answer := func(identification string) func(*uart) {
		return func(u *uart) {
			u.awaitBytes(request7E1)
			_, _ = u.Write([]byte(identification))
		}
	}
	for _, c := range []struct {
		name      string
		meter     func(*uart)
		want, fix string
	}{
		{"silent", func(*uart) {}, "no answer from the meter in 20s to the mode E sign-on at 300 baud", "probe"},
		{"endless line", babble("/ABC5"), "no IEC 62056-21 identification", "light"},
		{"endless lines", babble("1.8.0(1)\r\n"), "no IEC 62056-21 identification", "light"},
		{"endless identifications", babble("/ABC5\\2M\r\n"), "no good HDLC frame", "baud"},
		{"mode B", answer("/ABCE\x1bM\r\n"), `"/ABCE\x1bM", and its baud rate character 'E'`, "older modes"},
		{"mode C", answer("/ABC5M\r\n"), `after the sign-on with "/ABC5M", at 9600 baud: no answer`, `lacks \2`},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := newUARTs(t, c.name == "silent")
				go c.meter(far)
				start := time.Now()
				err := NewClient(&opticalPort{serialStream: near, signOnBaud: 300}, true, usual).Connect(t.Context(), 16)
				testenv.WantError(t, err, c.want)
				if !strings.Contains(hint.Of(err), c.fix) || time.Since(start) > usual.Timeout+4*time.Second {
					t.Errorf("after %v, the hint is %q", time.Since(start), hint.Of(err))
				}
			})
		})
	}
}

func TestInterruptionEndsTheSignOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := newUARTs(t, false)
		ctx, cancel := context.WithTimeout(t.Context(), 6*time.Second) // while it wakes the meter
		defer cancel()
		start := time.Now()
		err := NewClient(&opticalPort{serialStream: near, signOnBaud: 300}, true, usual).Connect(ctx, 16)
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != 6*time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

// TestSimulatedOpticalPort also shows that closing the client's port in
// mid-connection returns the meter to its sign-on rate.
func TestSimulatedOpticalPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := newUARTs(t, false)
		go func() {
			line := &opticalLine{serialStream: far, signOnBaud: 300, manufacturer: "ABC"}
			for errors.Is(Serve(line, true, 1, new(doubler)), io.EOF) {
				time.Sleep(50 * time.Millisecond)
			}
		}()
		testenv.WantError(t, NewClient(near, true, usual).Connect(t.Context(), 16), "no answer")

		port := &opticalPort{serialStream: near, signOnBaud: 300}
		if err := NewClient(port, true, usual).Connect(t.Context(), 16); err != nil {
			t.Fatal(err)
		}
		if port.meter.text != `/ABc5\2dlmsca` || !bytes.Contains(far.sent, []byte(choice7E1)) {
			t.Errorf("the meter sent %X", far.sent)
		}
		_ = port.Close()
		time.Sleep(time.Second)
		if far.rate() != 300 {
			t.Errorf("the meter stayed at %d baud", far.rate())
		}
	})
}

func FuzzSignOn(f *testing.F) {
	f.Add([]byte(request7E1 + choice7E1))
	f.Add([]byte("/?!\r\n/ABC5\\2Meter\r\n\x06252\r\n"))
	f.Fuzz(func(t *testing.T, b []byte) {
		synctest.Test(t, func(t *testing.T) {
			_ = Serve(&opticalLine{serialStream: scriptLine{script{bytes.NewReader(b)}}, signOnBaud: 300}, true, 1, new(doubler))
			_ = NewClient(&opticalPort{serialStream: scriptLine{script{bytes.NewReader(b)}}, signOnBaud: 300}, true, usual).Connect(t.Context(), 1)
		})
	})
}

type scriptLine struct{ script }

func (scriptLine) drain()            {}
func (scriptLine) setBaud(int) error { return nil }
