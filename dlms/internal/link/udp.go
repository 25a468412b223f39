package link

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	wrapperHeaderSize = 8
	maxDatagram       = wrapperHeaderSize + MaxAPDU

	// maxUDPPeers is how many clients a meter remembers. UDP has no
	// disconnect, so a new one replaces the one that has been silent longest.
	maxUDPPeers = 8
	// maxQueued is how many of a client's datagrams may wait to be served.
	maxQueued = 8
)

var errUnreachable = errors.New("the meter's UDP port is unreachable")

// IsDatagram reports whether s may lose, delay or duplicate messages. Nothing in
// this package sends a lost one again: only the caller knows whether that is safe.
func IsDatagram(s Stream) bool {
	_, udp := s.(*udpConn)
	return udp
}

// isOneMessage reports whether a datagram is exactly one wrapper message. Any
// other is dropped, so that it cannot shift the boundaries of those that follow.
func isOneMessage(datagram []byte) bool {
	return len(datagram) >= wrapperHeaderSize &&
		binary.BigEndian.Uint16(datagram) == wrapperVersion &&
		int(binary.BigEndian.Uint16(datagram[6:])) == len(datagram)-wrapperHeaderSize
}

// A udpConn is a client's socket, read as a stream of wrapper messages.
type udpConn struct {
	net.Conn
	buffer [maxDatagram]byte
	unread []byte
}

func (c *udpConn) Read(p []byte) (int, error) {
	for len(c.unread) == 0 {
		n, err := c.Conn.Read(c.buffer[:])
		if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			return 0, err
		}
		if err != nil {
			return 0, fmt.Errorf("%w: %w", errUnreachable, err)
		}
		if isOneMessage(c.buffer[:n]) {
			c.unread = c.buffer[:n]
		}
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// A udpListener sorts a meter's datagrams into one stream for each sender.
type udpListener struct {
	conn   net.PacketConn
	peers  []*udpPeer // the one that has been silent longest comes first
	buffer [maxDatagram]byte
}

func listenUDP(host string) (*udpListener, error) {
	conn, err := net.ListenPacket("udp", host)
	if err != nil {
		return nil, err
	}
	return &udpListener{conn: conn}, nil
}

// accept delivers datagrams to their streams until one comes from a new sender.
func (l *udpListener) accept() (Stream, error) {
	for {
		n, sender, err := l.conn.ReadFrom(l.buffer[:])
		if err != nil {
			return nil, err
		}
		if !isOneMessage(l.buffer[:n]) {
			continue
		}
		peer, isNew := l.peer(sender)
		select {
		case peer.queue <- bytes.Clone(l.buffer[:n]):
		default: // a full queue loses the datagram, as a network would
		}
		if isNew {
			return peer, nil
		}
	}
}

// peer returns a sender's stream, and marks it as the most recently used.
func (l *udpListener) peer(sender net.Addr) (peer *udpPeer, isNew bool) {
	l.peers = slices.DeleteFunc(l.peers, (*udpPeer).isClosed)
	i := slices.IndexFunc(l.peers, func(p *udpPeer) bool { return p.address.String() == sender.String() })
	if i >= 0 {
		peer = l.peers[i]
		l.peers = append(slices.Delete(l.peers, i, i+1), peer)
		return peer, false
	}
	if len(l.peers) == maxUDPPeers {
		_ = l.peers[0].Close()
		l.peers = l.peers[1:]
	}
	peer = &udpPeer{conn: l.conn, address: sender, queue: make(chan []byte, maxQueued), closed: make(chan struct{})}
	l.peers = append(l.peers, peer)
	return peer, true
}

// A udpPeer is one client as a meter sees it. Silence is the only way in which a
// UDP client leaves, so at the deadline Read returns io.EOF.
type udpPeer struct {
	conn     net.PacketConn
	address  net.Addr
	queue    chan []byte
	unread   []byte
	deadline time.Time
	closed   chan struct{}
	once     sync.Once
}

func (p *udpPeer) Read(b []byte) (int, error) {
	if len(p.unread) == 0 {
		var expired <-chan time.Time
		if !p.deadline.IsZero() {
			expired = time.After(time.Until(p.deadline))
		}
		select {
		case p.unread = <-p.queue:
		case <-expired:
			return 0, io.EOF
		case <-p.closed:
			return 0, io.EOF
		}
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *udpPeer) Write(b []byte) (int, error) { return p.conn.WriteTo(b, p.address) }

func (p *udpPeer) SetDeadline(t time.Time) error {
	p.deadline = t
	return nil
}

func (p *udpPeer) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *udpPeer) isClosed() bool {
	select {
	case <-p.closed:
		return true
	default:
		return false
	}
}
