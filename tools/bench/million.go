package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/keys"
)

const lookUps = 101

// A filledPKI is a new P-256 PKI after one batch.
type filledPKI struct {
	size int
	dir  string
	run  run
	show []time.Duration
}

// millionBenchmark runs each batch once: they are long enough to be steady.
func millionBenchmark(b *bench) error {
	bundle := filepath.Join(b.root, "million.pem")
	have := 0
	pkis := []*filledPKI{{size: 1}, {size: b.million / 10}, {size: b.million}}
	for _, f := range pkis {
		for have < f.size {
			requests, err := b.newRequests(keys.P256, have, min(f.size-have, 20_000))
			if err != nil {
				return err
			}
			if err := appendBundle(bundle, requests); err != nil {
				return err
			}
			have += len(requests)
		}
		if err := f.fill(b, bundle); err != nil {
			return err
		}
	}
	for i := range lookUps {
		for _, f := range pkis {
			done, err := b.dlmsca(f.dir, "show", title(f.size*i/lookUps).String())
			if err != nil {
				return err
			}
			f.show = append(f.show, done.wall)
		}
	}
	return b.printFilledPKIs(pkis)
}

func (f *filledPKI) fill(b *bench, bundle string) (err error) {
	if f.dir, err = b.newPKI(keys.P256); err != nil {
		return err
	}
	cmd := b.command(f.dir, b.built["dlmsca"], "batch", bundle, "--template", "meter-datasign", "--out", "out.pem")
	cmd.Env = append(cmd.Env, "GODEBUG=gctrace=1")
	flushDisk()
	if f.run, err = b.run(cmd); err != nil {
		return err
	}
	out := filepath.Join(f.dir, "out.pem")
	return errors.Join(wantCertificates(out, f.size), os.Remove(out))
}

func (b *bench) printFilledPKIs(pkis []*filledPKI) error {
	b.table("One P-256 batch into a fresh store, and `show TITLE` on it afterwards",
		"Certificates", "A second", "CPU time for each", "Peak Go heap", "Store", "show")
	for _, f := range pkis {
		store, err := os.Stat(filepath.Join(f.dir, "pki", "store.db"))
		if err != nil {
			return err
		}
		batch := []string{"", "", ""}
		if f.size > 1 {
			batch = []string{number(rate(f.size, f.run.wall)), fmt.Sprintf("%d µs", f.run.cpu.Microseconds()/int64(f.size)), fmt.Sprintf("%d MB", peakHeap(f.run.stderr))}
		}
		b.row(number(f.size), batch[0], batch[1], batch[2], number(float64(store.Size())/1e6)+" MB", fmt.Sprintf("%.1f ms", median(f.show).Seconds()*1000))
	}
	one := pkis[0]
	tenth := pkis[1]
	all := pkis[2]
	fmt.Fprintf(b.out, "\nThe rate at %s is %s of that at %s, and `show` takes %s as long as with one certificate.\n", number(all.size),
		share(rate(all.size, all.run.wall), rate(tenth.size, tenth.run.wall)), number(tenth.size), times(median(all.show).Seconds(), median(one.show).Seconds()))
	return nil
}

// heapSizes matches a collection's heap at its start, at its end, and alive.
var heapSizes = regexp.MustCompile(`\d+->(\d+)->\d+ MB`)

// peakHeap returns the largest heap in a GODEBUG=gctrace=1 log, garbage
// included, in millions of bytes. The runtime counts in MiB.
func peakHeap(trace []byte) (peak int) {
	for _, m := range heapSizes.FindAllSubmatch(trace, -1) {
		size, _ := strconv.Atoi(string(m[1])) // digits, by the pattern
		peak = max(peak, size)
	}
	return peak << 20 / 1e6
}
