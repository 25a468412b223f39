package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/recorded"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var usual = Config{Server: 1, Timeout: 20 * time.Second, Retransmit: time.Second}

// doubler answers each APDU with two copies of it.
type doubler struct{ handled atomic.Int32 }

func (d *doubler) Handle(_ uint16, apdu []byte) ([]byte, error) {
	d.handled.Add(1)
	return bytes.Repeat(apdu, 2), nil
}
func (*doubler) Reset(uint16) {}

// converse sends APDUs of many sizes to a doubler, and returns how many.
func converse(t *testing.T, c Client) int32 {
	t.Helper()
	if err := c.Connect(t.Context(), 16); err != nil {
		t.Fatal(err)
	}
	sizes := []int{1, 61, 62, 121, 122, 123, 125, 126, 250, 251, 1200}
	for _, n := range sizes {
		apdu := make([]byte, n)
		for i := range apdu {
			apdu[i] = byte(flag + i*n) // flags and control characters pass unescaped
		}
		got, err := c.Exchange(t.Context(), apdu)
		if err != nil || !bytes.Equal(got, bytes.Repeat(apdu, 2)) {
			t.Fatalf("%d bytes: got %d bytes, %v", n, len(got), err)
		}
	}
	if err := c.Disconnect(t.Context()); err != nil {
		t.Fatal(err)
	}
	return int32(len(sizes))
}

func TestEveryTransport(t *testing.T) {
	for _, text := range []string{"tcp://127.0.0.1:0", "udp://127.0.0.1:0", "hdlc+tcp://127.0.0.1:0", "serial:pty", "serial:pty?mode=e"} {
		t.Run(text, func(t *testing.T) {
			a, _ := ParseAddress(text)
			if a.Device != "" && runtime.GOOS != "linux" {
				t.Skip("pseudo-terminals are made only on Linux")
			}
			l, err := Listen(a)
			if err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			go func() {
				for s, err := l.Accept(); err == nil; s, err = l.Accept() {
					go func() {
						_ = s.SetDeadline(time.Now().Add(usual.Timeout))
						_ = Serve(s, a.HDLC, 1, new(doubler))
						_ = s.Close()
					}()
				}
			}()
			for _, change := range []Config{{}, {MaxInfo: 32, Physical: 17}, {MaxInfo: 2030, Physical: 0x3FFF}} {
				s, err := Dial(t.Context(), l.Address, usual.Timeout)
				if err != nil {
					t.Fatal(err)
				}
				c := usual
				c.MaxInfo, c.Physical = change.MaxInfo, change.Physical
				converse(t, NewClient(s, a.HDLC, c))
				_ = s.Close()
			}
		})
	}
}

// A badLine loses, damages, shortens and repeats frames.
type badLine struct {
	net.Conn
	random *rand.Rand
	queue  chan []byte
}

func newBadLine(c net.Conn, seed uint64) *badLine {
	l := &badLine{c, rand.New(rand.NewPCG(seed, 0)), make(chan []byte, 4096)}
	go func() {
		for p := range l.queue {
			_, _ = c.Write(p)
		}
	}()
	return l
}

func (l *badLine) SetDeadline(t time.Time) error { return l.SetReadDeadline(t) }

func (l *badLine) Write(p []byte) (int, error) {
	b := bytes.Clone(p)
	switch l.random.IntN(16) {
	case 0:
		b = nil
	case 1:
		b[l.random.IntN(len(b))] ^= 0x10
	case 2:
		b = b[:l.random.IntN(len(b))]
	case 3:
		b = append(b, b...)
	}
	l.queue <- b
	return len(p), nil
}

func TestHDLCDeliversEachAPDUOnceOverABadLine(t *testing.T) {
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			a, b := net.Pipe()
			near, far := newBadLine(a, seed), newBadLine(b, seed+1000)
			meter := new(doubler)
			go func() {
				_ = Serve(far, true, 1, meter)
				close(far.queue)
			}()
			defer close(near.queue)
			defer a.Close()
			patient := usual
			patient.Timeout = time.Minute
			if sent := converse(t, NewClient(near, true, patient)); meter.handled.Load() != sent {
				t.Errorf("seed %d: the meter handled %d APDUs of %d", seed, meter.handled.Load(), sent)
			}
		})
	}
}

func TestMeterForgetsHalfAFrame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		defer near.Close()
		go func() { _ = Serve(far, true, 1, new(doubler)) }()
		_, _ = near.Write(frame{to: "\x03", from: "\x21", control: information(0, 0), info: make([]byte, maxInfo)}.marshal()[:20])
		converse(t, NewClient(near, true, usual))
	})
}

// station plays an HDLC meter that accepts a connection and then answers by f.
func station(f func(request frame) frame) func(net.Conn) {
	return func(c net.Conn) {
		frames := frameReader{r: c}
		for request, err := frames.read(); err == nil; request, err = frames.read() {
			reply := frame{control: ua}
			if request.control != snrm {
				reply = f(request)
			}
			reply.to, reply.from = request.from, request.to
			_, _ = c.Write(reply.marshal())
		}
	}
}

func answerWith(b []byte) func(net.Conn) {
	return func(c net.Conn) {
		_, _ = c.Read(make([]byte, 100))
		_, _ = c.Write(b)
		_, _ = io.Copy(io.Discard, c)
	}
}

func TestBadMeters(t *testing.T) {
	silent := func(c net.Conn) { _, _ = io.Copy(io.Discard, c) }
	vanish := func(c net.Conn) { _, _ = c.Read(make([]byte, 100)); _ = c.Close() }
	web := answerWith([]byte("HTTP/1.1 400 Bad Request\r\n"))
	endless := func(info []byte) func(net.Conn) {
		return station(func(f frame) frame {
			return frame{control: information(f.control.received(), 1), segmented: true, info: info}
		})
	}
	always := func(f frame) func(net.Conn) { return station(func(frame) frame { return f }) }
	for _, c := range []struct {
		name  string
		hdlc  bool
		meter func(net.Conn)
		want  string
	}{
		{"silent", false, silent, "no answer from the meter in 20s"},
		{"silent", true, silent, "no answer from the meter in 20s"},
		{"vanished", false, vanish, "connection was closed"},
		{"vanished", true, vanish, "connection was closed"},
		{"garbage", false, web, "not a DLMS wrapper header"},
		{"garbage", true, web, "26 bytes in 20s, but no good HDLC frame"},
		{"half a reply", false, answerWith([]byte{0, 1, 0, 1, 0, 16, 0, 9, 0xC4}), "no answer"},
		{"other port", false, answerWith([]byte{0, 1, 0, 2, 0, 16, 0, 1, 0xC4}), "from server address 2"},
		{"empty message", false, answerWith([]byte{0, 1, 0, 1, 0, 16, 0, 0}), "only an empty wrapper message"},
		{"refused", true, answerWith(frame{to: "\x21", from: "\x03", control: dm}.marshal()), "refused an HDLC connection"},
		{"tiny frames", true, answerWith(frame{to: "\x21", from: "\x03", control: ua, info: parameters{1, 1}.marshal()}.marshal()), "under 32 bytes"},
		{"endless", true, endless(make([]byte, 128)), "segments do not end"},
		{"endless and empty", true, endless(nil), "segments do not end"},
		{"busy for ever", true, always(frame{control: receiveReady(1)}), "no answer"},
		{"rejects", true, always(frame{control: frmr}), "FRMR"},
		{"forgets", true, always(frame{control: dm}), "disconnected mode"},
		{"no LLC", true, always(frame{control: information(0, 1), info: []byte{1}}), "without an LLC header"},
	} {
		t.Run(fmt.Sprint(c.name, " HDLC ", c.hdlc), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				defer near.Close()
				go c.meter(far)
				client := NewClient(near, c.hdlc, usual)
				err := client.Connect(t.Context(), 16)
				if err == nil {
					_, err = client.Exchange(t.Context(), []byte{0xC0})
				}
				testenv.WantError(t, err, c.want)
				if c.name == "empty message" && !strings.Contains(hint.Of(err), "check the keys") {
					t.Errorf("the hint is %q", hint.Of(err))
				}
			})
		})
	}
}

func TestCancellationEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		_, err := NewClient(near, false, usual).Exchange(ctx, []byte{0xC0})
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestRecordedFramesDecodeAndEncode(t *testing.T) {
	for _, trace := range recorded.Traces(t) {
		for _, e := range trace.Exchanges {
			for _, wire := range [][]byte{e.Request, e.Reply} {
				var again bytes.Buffer
				if trace.HDLC {
					f, _, err := parseFrame(wire)
					if err != nil {
						t.Fatalf("%s, %s: %v", trace.Name, e.Step, err)
					}
					again.Write(f.marshal())
				} else if w, err := readWrapperMessage(bytes.NewReader(wire)); err != nil || w.write(&again) != nil {
					t.Fatalf("%s, %s: %v", trace.Name, e.Step, err)
				}
				if !bytes.Equal(again.Bytes(), wire) {
					t.Errorf("%s, %s: got %X, want %X", trace.Name, e.Step, again.Bytes(), wire)
				}
			}
		}
	}
}

func TestChecksum(t *testing.T) {
	// The check value of CRC-16/X-25.
	if got := checksum([]byte("123456789")); got != 0x906E {
		t.Errorf("got %04X", got)
	}
}

func TestHDLCAddress(t *testing.T) {
	for _, c := range []struct {
		upper, lower uint16
		size         int
		want         address
	}{{1, 0, 0, "\x03"}, {1, 17, 0, "\x02\x23"}, {1, 17, 4, "\x00\x02\x00\x23"}, {0x1234, 0x3FFF, 0, "\x48\x68\xFE\xFF"}} {
		if got, err := newAddress(c.upper, c.lower, c.size); got != c.want || got.upper() != c.upper {
			t.Errorf("%+v: got %X, %v", c, got, err)
		}
	}
	_, err := newAddress(1, 200, 2)
	testenv.WantError(t, err, "1/200 does not fit in 2 bytes")
}

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]string{
		"TCP://Meter:1/":               "tcp://meter:1",
		"tcp://[::1]":                  "tcp://[::1]:4059",
		"hdlc+tcp://127.0.0.1:4060":    "hdlc+tcp://127.0.0.1:4060",
		"UDP://meter":                  "udp://meter:4059",
		"serial:COM3?baud=300&mode=E":  "serial:COM3?mode=e",
		"serial:COM3?mode=e&baud=9600": "serial:COM3?mode=e&baud=9600",
		"serial:COM3":                  "serial:COM3?baud=9600",
		"serial:///dev/tty0?baud=300":  "serial:/dev/tty0?baud=300",
	} {
		if a, err := ParseAddress(" " + text + " "); err != nil || a.String() != want {
			t.Errorf("%q: got %v, %v", text, a, err)
		}
	}
	for text, want := range map[string]string{
		"127.0.0.1:4059": "scheme is missing or unknown", "": "scheme is missing or unknown", "tcp://": "HOST:PORT must follow", "tcp:a:1": "HOST:PORT must follow",
		"tcp://a:70000": "at most 65535", "serial:": "no device", "serial:x?baud=0": "baud", "serial:x?parity=e": "baud",
		"serial:x?mode=c": "the only mode is e", "serial:x?baud=300&baud=600": "at most once", "udp://a:1?mode=e": "HOST:PORT must follow",
	} {
		_, err := ParseAddress(text)
		if testenv.WantError(t, err, want); hint.Of(err) == "" {
			t.Errorf("%q: no hint", text)
		}
	}
}

func TestPortNamesOnWindows(t *testing.T) {
	for _, device := range []string{"COM10", "com10", "COM10:", "//COM10", `\\.\COM10`, "//./com10"} {
		if got := comPort(device); got != "COM10" {
			t.Errorf("%s: got %s", device, got)
		}
	}
	if got := comPort("CNCA0"); got != "CNCA0" {
		t.Errorf("a virtual port became %s", got)
	}
}

// script is a stream that reads fixed bytes and discards what is written.
type script struct{ io.Reader }

func (script) Write(p []byte) (int, error) { return len(p), nil }
func (script) Close() error                { return nil }
func (script) SetDeadline(time.Time) error { return nil }

func FuzzStream(f *testing.F) {
	f.Add(append(frame{to: "\x03", from: "\x03", control: snrm, info: parameters{64, 300}.marshal()}.marshal(),
		frame{to: "\x03", from: "\x03", control: information(0, 0), info: []byte("\xE6\xE6\x00\xC0")}.marshal()...))
	f.Add([]byte{0, 1, 0, 1, 0, 1, 0, 1, 0xC0})
	f.Fuzz(func(t *testing.T, b []byte) {
		if got, n, err := parseFrame(b); err == nil && !bytes.Equal(got.marshal(), b[:n+1]) {
			t.Errorf("%X was read as %X", b[:n+1], got.marshal())
		}
		_, _ = parseParameters(b)
		_, _ = ParseAddress(string(b))
		for _, hdlc := range []bool{false, true} {
			_ = Serve(script{bytes.NewReader(b)}, hdlc, 1, new(doubler))
			if c := NewClient(script{bytes.NewReader(b)}, hdlc, usual); c.Connect(t.Context(), 1) == nil {
				_, _ = c.Exchange(t.Context(), []byte{0xC0})
			}
		}
	})
}
