package link

import (
	"bytes"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func receiveNotReady(received byte) control { return receiveReady(received) | 0x04 }

// exchangeWith sends one APDU to a meter as client 1, whose address equals the server's.
func exchangeWith(t *testing.T, meter func(net.Conn), apdu []byte) ([]byte, error) {
	near, far := net.Pipe()
	defer near.Close()
	go meter(far)
	c := NewClient(near, true, usual)
	if err := c.Connect(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	return c.Exchange(t.Context(), apdu)
}

func TestNoSegmentGoesToABusyMeter(t *testing.T) {
	for _, keepsSegment := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			var received byte
			var whole []byte
			busyPolls := 0
			refused := false
			meter := station(func(f frame) frame {
				time.Sleep(time.Millisecond) // so that a client which never polls runs out of time
				switch {
				case f.control.isInformation() && busyPolls > 0:
					t.Error("a segment came after RNR")
				case !f.control.isInformation():
					busyPolls--
				case !keepsSegment && !refused:
					refused = true
					busyPolls = 3
				default:
					refused = false
					received = next(received)
					whole = append(whole, f.info...)
					if !f.segmented {
						return frame{control: information(0, received), info: []byte("\xE6\xE7\x00ok")}
					}
					busyPolls = 3
				}
				if busyPolls > 0 {
					return frame{control: receiveNotReady(received)}
				}
				return frame{control: receiveReady(received)}
			})
			apdu := bytes.Repeat([]byte("0123456789"), 30)
			start := time.Now()
			got, err := exchangeWith(t, meter, apdu)
			if err != nil || string(got) != "ok" || !bytes.HasSuffix(whole, apdu) || time.Since(start) >= usual.Retransmit {
				t.Errorf("got %q, %v after %v; the meter has %q", got, err, time.Since(start), whole)
			}
		})
	}
}

func TestMeterThatStaysBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		meter := station(func(frame) frame {
			time.Sleep(time.Millisecond)
			return frame{control: receiveNotReady(0)}
		})
		_, err := exchangeWith(t, meter, []byte{0xC0})
		testenv.WantError(t, err, "stayed busy (HDLC RNR) for 20s")
	})
}

// TestEchoOfAPollIsNotItsAnswer has polls that equal the meter's own RR frames.
func TestEchoOfAPollIsNotItsAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		replies := []frame{
			{control: ua},
			{control: information(0, 1), segmented: true, info: []byte("\xE6\xE7\x00o")},
			{control: receiveReady(1)},
			{control: information(1, 1), info: []byte("k")},
		}
		const turnaround = 200 * time.Millisecond
		meter := func(c net.Conn) {
			frames := frameReader{r: c}
			for _, reply := range replies {
				request, _ := frames.read()
				_, _ = c.Write(request.marshal())
				_ = c.SetReadDeadline(time.Now().Add(turnaround))
				if extra, err := frames.read(); err == nil {
					t.Errorf("the frame %X came while a poll was unanswered", extra.marshal())
				}
				_ = c.SetReadDeadline(time.Time{})
				reply.to = request.from
				reply.from = request.to
				_, _ = c.Write(reply.marshal())
			}
		}
		start := time.Now()
		got, err := exchangeWith(t, meter, []byte{0xC0})
		if err != nil || string(got) != "ok" || time.Since(start) >= usual.Retransmit {
			t.Errorf("got %q, %v after %v", got, err, time.Since(start))
		}
	})
}

func TestDoubledLLCHeader(t *testing.T) {
	meter := station(func(frame) frame {
		return frame{control: information(0, 1), info: []byte("\xE6\xE7\x00\xE6\xE7\x00\x61")}
	})
	if got, err := exchangeWith(t, meter, []byte{0x60}); err != nil || string(got) != "\x61" {
		t.Errorf("got %X, %v", got, err)
	}
}
