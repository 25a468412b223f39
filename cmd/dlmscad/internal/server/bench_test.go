package server_test

import (
	"sync/atomic"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

// BenchmarkIssue has client and server in one process, for a profile. The
// comparison with step-ca is in tools/bench.
func BenchmarkIssue(b *testing.B) {
	s := servertest.Start(b, catest.Init(b, keys.P256))
	client, requests := s.Remote(s.Add(everything("line3"))), make([]ca.Request, b.N)
	for i := range requests {
		requests[i] = catest.Request(b, catest.Key(b, keys.P256), i, "meter-tls")
	}
	var next atomic.Int64
	b.SetParallelism(8)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if _, err := client.Issue(b.Context(), requests[next.Add(1)-1]); err != nil {
				b.Error(err)
			}
		}
	})
}
