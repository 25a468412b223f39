package server

import (
	"net"
	"net/netip"
	"sync"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
)

// A limitedListener closes at once a connection beyond the limits, where a
// client in the kernel's queue would only hang.
type limitedListener struct {
	net.Listener
	most, mostEach int
	refused        func()

	mu   sync.Mutex
	open int
	each map[netip.Prefix]int
}

func (s *Server) limit(l net.Listener) net.Listener {
	return &limitedListener{
		Listener: l, most: s.opts.Config.MaxConnections, mostEach: s.opts.Config.MaxConnectionsPerAddress,
		refused: s.metrics.refusedConnections.Inc, each: map[netip.Prefix]int{},
	}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if from := access.Network(conn.RemoteAddr().String()); l.enter(from) {
			return &countedConn{conn, sync.OnceFunc(func() { l.leave(from) })}, nil
		}
		l.refused()
		_ = conn.Close() // nothing was written
	}
}

func (l *limitedListener) enter(from netip.Prefix) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open >= l.most || l.each[from] >= l.mostEach {
		return false
	}
	l.open++
	l.each[from]++
	return true
}

func (l *limitedListener) leave(from netip.Prefix) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open--
	if l.each[from]--; l.each[from] == 0 {
		delete(l.each, from)
	}
}

type countedConn struct {
	net.Conn
	leave func()
}

func (c *countedConn) Close() error {
	c.leave()
	return c.Conn.Close()
}
