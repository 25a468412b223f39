package gostpeer

import (
	"errors"
	"testing"
	"time"
)

func TestWithoutACompiler(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	if _, err := Measure(t.Context(), 0); !errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v, want ErrUnavailable", err)
	}
}

func BenchmarkBesideEngine(b *testing.B) {
	for b.Loop() {
		r, err := Measure(b.Context(), 4*time.Second)
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(r.Engine.Sign, "engine-sign/s")
		b.ReportMetric(r.Engine.Verify, "engine-verify/s")
		b.ReportMetric(r.Ours.Sign/r.Engine.Sign, "sign-ratio")
		b.ReportMetric(r.Ours.Verify/r.Engine.Verify, "verify-ratio")
	}
}
