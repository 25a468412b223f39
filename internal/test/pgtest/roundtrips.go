package pgtest

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
)

// CountRoundTrips puts a relay before the server. It returns a URL of the server
// turned into one of the relay, and the number of exchanges that the relay has passed.
func (s *Server) CountRoundTrips(t testing.TB, url string) (string, *atomic.Int64) {
	t.Helper()
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	t.Cleanup(func() { _ = relay.Close() })
	address := fmt.Sprintf("127.0.0.1:%d", s.port)
	count := new(atomic.Int64)
	go func() {
		for {
			client, err := relay.Accept()
			if err != nil {
				return
			}
			go passAndCount(client, address, count)
		}
	}()
	return strings.Replace(url, address, relay.Addr().String(), 1), count
}

// passAndCount counts the ReadyForQuery messages, with which the server ends each exchange.
func passAndCount(client net.Conn, address string, count *atomic.Int64) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client) // Either side may close first.
	}()
	messages := bufio.NewReader(server)
	for {
		header, err := messages.Peek(5) // a type, and a length that includes itself
		if err != nil {
			return
		}
		if header[0] == 'Z' {
			count.Add(1)
		}
		if _, err := io.CopyN(client, messages, 1+int64(binary.BigEndian.Uint32(header[1:]))); err != nil {
			return
		}
	}
}
