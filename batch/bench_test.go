package batch_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

// BenchmarkRun is for taking profiles.
// The ratios to other CAs come from tools/bench.
func BenchmarkRun(b *testing.B) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		b.Run(suite.String(), func(b *testing.B) {
			var bundle bytes.Buffer
			for i := range b.N {
				bundle.Write(catest.Request(b, catest.Key(b, suite), i*7919%(1<<24), "meter-datasign").CSR.PEM())
			}
			pki, opts := catest.New(b, suite), batch.Options{Template: catest.Template(b, "meter-datasign"), Bundle: io.Discard}
			b.ReportAllocs()
			b.ResetTimer()
			summary, err := batch.Run(b.Context(), pki, must(batch.Read(&bundle)), opts)
			if err != nil || summary.Issued != b.N {
				b.Fatalf("%+v, %v", summary, err)
			}
		})
	}
}
