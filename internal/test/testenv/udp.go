package testenv

import (
	"bytes"
	"net"
	"strings"
	"sync"
	"testing"
)

// UDPProxy relays datagrams between clients and the server at a udp://HOST:PORT
// address, and returns its own address in that form. In place of each datagram it
// delivers those that change returns. Calls of change do not overlap.
func UDPProxy(t testing.TB, address string, change func(fromServer bool, datagram []byte) [][]byte) string {
	t.Helper()
	front, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = front.Close()
		running.Wait()
	})

	var mu sync.Mutex
	relay := func(from net.PacketConn, fromServer bool, send func(sender net.Addr, datagram []byte)) {
		buffer := make([]byte, 1<<16)
		for {
			n, sender, err := from.ReadFrom(buffer)
			if err != nil {
				return
			}
			mu.Lock()
			for _, datagram := range change(fromServer, bytes.Clone(buffer[:n])) {
				send(sender, datagram)
			}
			mu.Unlock()
		}
	}
	running.Go(func() {
		// Each client has its own socket, so that the server can tell them apart.
		sockets := map[string]net.Conn{}
		relay(front, false, func(client net.Addr, datagram []byte) {
			if sockets[client.String()] == nil {
				back, err := net.Dial("udp", strings.TrimPrefix(address, "udp://"))
				if err != nil {
					t.Error(err)
					return
				}
				sockets[client.String()] = back
				running.Go(func() {
					relay(back.(net.PacketConn), true, func(_ net.Addr, reply []byte) { _, _ = front.WriteTo(reply, client) })
				})
			}
			_, _ = sockets[client.String()].Write(datagram)
		})
		for _, back := range sockets {
			_ = back.Close()
		}
	})
	return "udp://" + front.LocalAddr().String()
}
