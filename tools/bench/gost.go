package main

import (
	"time"

	"github.com/dlmsca/dlmsca/tools/bench/internal/gostpeer"
)

func gostBenchmark(b *bench) error {
	result, err := gostpeer.Measure(b.ctx, time.Duration(b.rounds)*2*time.Second)
	if err != nil {
		return err
	}
	b.table("GOST R 34.10-2012 on paramSetB, operations a second on one core, each side's best turn",
		"Operation", "dlmsca", "OpenSSL's engine", "Ratio")
	row := func(name string, ours, theirs float64) {
		b.row(name, number(ours), number(theirs), times(ours, theirs))
	}
	row("Sign", result.Ours.Sign, result.Engine.Sign)
	row("Verify", result.Ours.Verify, result.Engine.Verify)
	return nil
}
