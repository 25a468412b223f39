package link

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
)

// A Listener yields the streams that clients open to a meter.
type Listener struct {
	// Address is the address that a client connects to.
	Address Address
	// Manufacturer is the three letters with which an optical port identifies
	// the meter. Set it before the first Accept.
	Manufacturer string

	tcp    net.Listener
	udp    *udpListener
	line   chan serialStream // holds a serial line while nobody serves it
	port   serialStream
	closed chan struct{}
	once   sync.Once
}

// Listen waits for clients at a. Port 0 picks a free port, and the device
// [NewTerminal] creates a pseudo-terminal.
func Listen(a Address) (_ *Listener, err error) {
	l := &Listener{Address: a, line: make(chan serialStream, 1), closed: make(chan struct{})}
	switch {
	case a.UDP:
		l.udp, err = listenUDP(a.Host)
	case a.Device == "":
		l.tcp, err = net.Listen("tcp", a.Host)
	case a.Device == NewTerminal:
		l.port, l.Address.Device, err = openTerminal()
	default:
		l.port, err = openSerial(a)
	}
	switch {
	case err != nil:
		return nil, err
	case l.udp != nil:
		l.Address.Host = l.udp.conn.LocalAddr().String()
	case l.tcp != nil:
		l.Address.Host = l.tcp.Addr().String()
	default:
		l.line <- l.port
	}
	return l, nil
}

// Accept returns the next stream. A serial line is handed out again each time
// it is closed. Only one goroutine may call it, and on UDP no stream receives
// anything unless Accept is being called.
func (l *Listener) Accept() (Stream, error) {
	if l.tcp != nil {
		return l.tcp.Accept()
	}
	if l.udp != nil {
		return l.udp.accept()
	}
	select {
	case <-l.closed:
		return nil, net.ErrClosed
	case s := <-l.line:
		line := &sharedLine{serialStream: s, release: sync.OnceFunc(func() { l.line <- s })}
		if l.Address.ModeE {
			return &opticalLine{serialStream: line, signOnBaud: l.Address.Baud, manufacturer: l.Manufacturer}, nil
		}
		return line, nil
	}
}

// Close stops listening, and closes a serial line.
func (l *Listener) Close() (err error) {
	l.once.Do(func() {
		close(l.closed)
		switch {
		case l.tcp != nil:
			err = l.tcp.Close()
		case l.udp != nil:
			err = l.udp.conn.Close()
		default:
			err = l.port.Close()
		}
	})
	return err
}

// A sharedLine is a serial line that serves one client after another.
type sharedLine struct {
	serialStream
	release func()
	failed  atomic.Bool
}

func (b *sharedLine) Read(p []byte) (int, error) {
	n, err := b.serialStream.Read(p)
	b.failed.Store(err != nil && !errors.Is(err, os.ErrDeadlineExceeded))
	return n, err
}

// Close returns the line to the Listener, unless it has failed. Serving a failed
// line again would be a busy loop.
func (b *sharedLine) Close() error {
	if !b.failed.Load() {
		b.release()
	}
	return nil
}
