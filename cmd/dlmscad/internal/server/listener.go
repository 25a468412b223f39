package server

import (
	"net"
	"net/netip"
	"sync"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
)

// A limitedListener closes a connection at once if it exceeds the limits. Left in
// the kernel's queue, the client would hang without an error.
type limitedListener struct {
	net.Listener
	maxTotal, maxPerAddress int
	refused                 func()

	mu         sync.Mutex
	open       int
	perAddress map[netip.Prefix]int
}

func (s *Server) limit(l net.Listener) net.Listener {
	return &limitedListener{
		Listener: l, maxTotal: s.opts.Config.MaxConnections, maxPerAddress: s.opts.Config.MaxConnectionsPerAddress,
		refused: s.metrics.refusedConnections.Inc, perAddress: map[netip.Prefix]int{},
	}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		from := access.Network(conn.RemoteAddr().String())
		if l.acquire(from) {
			return &countedConn{conn, sync.OnceFunc(func() { l.release(from) })}, nil
		}
		l.refused()
		_ = conn.Close() // nothing was written
	}
}

func (l *limitedListener) acquire(from netip.Prefix) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open >= l.maxTotal || l.perAddress[from] >= l.maxPerAddress {
		return false
	}
	l.open++
	l.perAddress[from]++
	return true
}

func (l *limitedListener) release(from netip.Prefix) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open--
	l.perAddress[from]--
	if l.perAddress[from] == 0 {
		delete(l.perAddress, from)
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
