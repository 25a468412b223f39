package link

import (
	"net"
	"sync"
	"sync/atomic"
)

// A Listener yields the streams that clients open to a meter.
type Listener struct {
	// Address is what a client dials.
	Address Address

	tcp    net.Listener
	line   chan Stream // holds a serial line while nobody serves it
	port   Stream
	closed chan struct{}
	once   sync.Once
}

// Listen waits for clients at a. Port 0 picks a free port, and the device
// [NewTerminal] makes a pseudo-terminal.
func Listen(a Address) (_ *Listener, err error) {
	l := &Listener{Address: a, line: make(chan Stream, 1), closed: make(chan struct{})}
	switch a.Device {
	case "":
		if l.tcp, err = net.Listen("tcp", a.Host); err != nil {
			return nil, err
		}
		l.Address.Host = l.tcp.Addr().String()
		return l, nil
	case NewTerminal:
		l.port, l.Address.Device, err = openTerminal()
	default:
		l.port, err = openSerial(a)
	}
	if err != nil {
		return nil, err
	}
	l.line <- l.port
	return l, nil
}

// Accept returns the next stream. A serial line is handed out again each time
// it is closed.
func (l *Listener) Accept() (Stream, error) {
	if l.tcp != nil {
		return l.tcp.Accept()
	}
	select {
	case <-l.closed:
		return nil, net.ErrClosed
	case s := <-l.line:
		return &borrowedLine{Stream: s, giveBack: sync.OnceFunc(func() { l.line <- s })}, nil
	}
}

// Close stops listening, and closes a serial line.
func (l *Listener) Close() (err error) {
	l.once.Do(func() {
		close(l.closed)
		if l.tcp != nil {
			err = l.tcp.Close()
		} else {
			err = l.port.Close()
		}
	})
	return err
}

type borrowedLine struct {
	Stream
	giveBack func()
	failed   atomic.Bool
}

func (b *borrowedLine) Read(p []byte) (int, error) {
	n, err := b.Stream.Read(p)
	b.failed.Store(err != nil)
	return n, err
}

// Close gives the line back, unless it has failed: serving it again would spin.
func (b *borrowedLine) Close() error {
	if !b.failed.Load() {
		b.giveBack()
	}
	return nil
}
