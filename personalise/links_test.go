package personalise

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func TestPersonaliseAndCheckOverModeE(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("pseudo-terminals are made only on Linux")
	}
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter("serial:pty?mode=e", nil)
	_, err := r.personalise(d.Config, Options{ClientCertificates: r.client.Certificates})
	r.ok(err)
	r.checkPersonalised(d, 2)
}

// TestPersonaliseAndCheckOverLossyUDP loses, in turn, each datagram of a
// personalisation and its check. One run must do, with no certificate wasted.
func TestPersonaliseAndCheckOverLossyUDP(t *testing.T) {
	t.Parallel()
	const period = 17 // each run loses every 17th datagram, from a different first one
	var runs sync.WaitGroup
	for first := range period {
		// The runs mostly wait, so they overlap whatever the number of cores.
		runs.Go(func() {
			t.Run(fmt.Sprint(first), func(t *testing.T) {
				r := newFixture(t, keys.P256)
				d := r.meter("udp://127.0.0.1:0", nil)
				d.Model.Timeout = time.Second
				count := 0
				var lost atomic.Int32
				requests := map[string]bool{}
				d.Config.Address = testenv.UDPProxy(t, d.Config.Address, func(fromMeter bool, datagram []byte) [][]byte {
					const publicClient = 16 // its requests have no counter
					if !fromMeter && datagram[3] != publicClient && requests[string(datagram)] {
						t.Errorf("a protected request was sent twice: %X", datagram)
					}
					requests[string(datagram)] = true
					count++
					if count%period == first {
						lost.Add(1)
						return nil
					}
					return [][]byte{datagram}
				})
				_, err := r.personalise(d.Config, Options{ClientCertificates: r.client.Certificates})
				r.ok(err)
				r.checkPersonalised(d, 2)
				if lost.Load() < 4 || len(r.records(d)) != 2 || len(d.Meter.Certificates()) != 4 {
					t.Errorf("%d datagrams lost, %d certificates issued, %d in the meter", lost.Load(), len(r.records(d)), len(d.Meter.Certificates()))
				}
			})
		})
	}
	runs.Wait()
}
