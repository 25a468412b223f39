package simulator

import (
	"bytes"
	"errors"
	"net"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// startUDP starts the meter behind a proxy that changes its datagrams.
func (r *fixture) startUDP(change func(fromMeter bool, datagram []byte) [][]byte) *fixture {
	r.meter = must(Start("udp://127.0.0.1:0", r.config))
	r.Cleanup(func() { _ = r.meter.Close() })
	r.client.Address = testenv.UDPProxy(r, r.meter.Address(), change)
	return r
}

func deliver(_ bool, datagram []byte) [][]byte { return [][]byte{datagram} }

func TestUDPDuplicatesAndStrayDatagrams(t *testing.T) {
	for _, model := range []string{"max_pdu: 128", "max_pdu: 128\nprotection: none", "max_pdu: 128\nconformance: 0x600019"} {
		r := newFixture(t, dlms.Suite0, model).startUDP(func(fromMeter bool, datagram []byte) [][]byte {
			list := [][]byte{datagram[:len(datagram)-1], append(bytes.Clone(datagram), 0), {}, datagram}
			if fromMeter {
				list = append(list, datagram)
			}
			return list
		})
		r.exercise()
	}

	// The meter refuses the second copy of each request.
	newFixture(t, dlms.Suite0, "").startUDP(func(fromMeter bool, datagram []byte) [][]byte {
		const gloGetRequest, gloSetRequest = 0xC8, 0xC9
		if tag := datagram[wrapperHeaderSize]; !fromMeter && (tag == gloGetRequest || tag == gloSetRequest) {
			return [][]byte{datagram, datagram}
		}
		return [][]byte{datagram}
	}).exercise()
}

// TestUDPLateReply delivers the first reply to a GET only during the GET after
// its repetition, in a plain association, where no counter would expose it.
func TestUDPLateReply(t *testing.T) {
	t.Parallel()
	var late []byte
	replies := 0
	r := newFixture(t, dlms.Suite0, "mechanism: none\nprotection: none\ntimeout: 1s").startUDP(func(fromMeter bool, datagram []byte) [][]byte {
		const getResponse = 0xC4
		if fromMeter && datagram[wrapperHeaderSize] == getResponse {
			replies++
			if replies == 1 {
				late = datagram
				return nil
			}
			if replies > 2 {
				return [][]byte{late, datagram}
			}
		}
		return [][]byte{datagram}
	})
	c := r.dial()
	defer c.Close()
	_, err := c.ReadTitle(t.Context())
	r.ok(err)
	if got, err := c.Get(t.Context(), labelValue); err != nil || string(got) != "\x09\x00" {
		t.Errorf("the label is %X: %v", got, err)
	}
}

func TestUDPNeverRepeatsAnUnsafeRequest(t *testing.T) {
	t.Parallel()
	var sent atomic.Int32
	r := newFixture(t, dlms.Suite0, "mechanism: none\nprotection: none\ntimeout: 1s").startUDP(func(fromMeter bool, datagram []byte) [][]byte {
		tag := datagram[wrapperHeaderSize]
		switch {
		case tag == apdu.TagAARQ, tag == apdu.TagAARE:
		case fromMeter:
			return nil
		default:
			sent.Add(1)
		}
		return [][]byte{datagram}
	})
	activate := dlms.Member{Class: setup.Class, Object: r.config.Model.SecuritySetup, Index: setup.Activate}
	for service, call := range map[string]func(*dlms.Client) error{
		"SET":    func(c *dlms.Client) error { return c.Set(t.Context(), labelValue, []byte{9, 0}) },
		"ACTION": func(c *dlms.Client) error { _, err := c.Action(t.Context(), activate, []byte{22, 0}); return err },
	} {
		sent.Store(0)
		c := r.dial()
		err := call(c)
		testenv.WantError(t, err, "unknown whether it carried out the "+service)
		if errors.Is(err, dlms.ErrRefused) || sent.Load() != 1 {
			t.Errorf("the %s was sent %d times: %v", service, sent.Load(), err)
		}
		r.ok(c.Close())
	}
}

func TestUDPAssociationAttemptsAreLimited(t *testing.T) {
	t.Parallel()
	r := newFixture(t, dlms.Suite0, "counter_object: none\ntimeout: 50ms").startUDP(func(bool, []byte) [][]byte { return nil })
	var trace bytes.Buffer
	r.client.Trace = &trace
	_, err := dlms.Dial(t.Context(), r.client)
	testenv.WantError(t, err, "associate: no answer")
	if n := bytes.Count(trace.Bytes(), []byte("> AARQ")); n != 3 {
		t.Errorf("%d attempts", n)
	}
}

func TestUDPRefusesAnAgreementThatOneLostReplyWouldRuin(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "").startUDP(deliver)
	r.personalise()
	c := r.dial()
	defer c.Close()
	save := func([]byte) error { return nil }
	for _, id := range []dlms.KeyID{dlms.GUEK, dlms.GAK} {
		testenv.WantError(t, c.AgreeKey(t.Context(), id, save), "is not agreed over UDP")
	}
	r.ok(c.AgreeKey(t.Context(), dlms.KEK, save))
}

// TestUDPClientsNeverHangUp makes more connections than a meter holds at once.
func TestUDPClientsNeverHangUp(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").startUDP(deliver)
	var trace bytes.Buffer
	r.client.Trace = &trace
	for range 2 * maxConnections {
		r.ok(r.readTitle(t.Context()))
	}
	if bytes.Contains(trace.Bytes(), []byte("no answer")) {
		t.Error("the meter ignored a client")
	}
}

func TestUDPPortWithoutAMeter(t *testing.T) {
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	r := newFixture(t, dlms.Suite0, "")
	r.client.Address = "udp://" + socket.LocalAddr().String()
	r.client.Model.Timeout = time.Second
	r.ok(socket.Close())
	_, err := dlms.Dial(t.Context(), r.client)
	if runtime.GOOS != "windows" { // where Go does not report a closed port
		testenv.WantError(t, err, "UDP port is unreachable")
	}
}
