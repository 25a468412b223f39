// Command bench runs dlmsca and its peers in turn, and prints the ratios as
// the tables of docs/performance.md. Run it from the repository:
//
//	go run ./tools/bench            # all but the long ones
//	go run ./tools/bench batch gost
//
// Each benchmark is one file of this folder and one line of [benchmarks].
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
)

type benchmark struct {
	name  string
	about string
	run   func(*bench) error
	long  bool // runs only when named
}

var benchmarks = []benchmark{
	{name: "batch", about: "dlmsca batch beside openssl ca, with each verifier", run: batchBenchmark},
	{name: "gost", about: "GOST signing and verification on one core, beside OpenSSL's engine", run: gostBenchmark},
	{name: "personalise", about: "dlmsca meter personalise on 1,000 simulated meters", run: personaliseBenchmark},
	{name: "server", about: "the JSON API beside step-ca, on bbolt and on PostgreSQL", run: serverBenchmark},
	{name: "fleet", about: "queries at 100,000 and a million certificates, on bbolt", run: fileFleetBenchmark, long: true},
	{name: "fleet-pg", about: "the same on PostgreSQL", run: postgresFleetBenchmark, long: true},
	{name: "million", about: "rate, heap and look-up time at a million certificates", run: millionBenchmark, long: true},
	{name: "verify", about: "dlmsca verify beside openssl verify, on 10,000 and 100,000 files", run: verifyBenchmark, long: true},
	{name: "shipment", about: "time and memory of shipment export and import", run: shipmentBenchmark, long: true},
}

func main() {
	b := &bench{out: os.Stdout, built: map[string]string{}}
	flag.IntVar(&b.requests, "requests", 5000, "requests in a run")
	flag.IntVar(&b.rounds, "rounds", 3, "runs of each contender, of which the median counts")
	flag.IntVar(&b.shipped, "shipped", 100_000, "meters in the larger shipment; the smaller has a tenth")
	flag.IntVar(&b.million, "million", 1_000_000, "certificates in the benchmarks million, fleet and fleet-pg; verify takes a tenth")
	flag.Func("released", "also run the batches with the released dlmsca `PROGRAM`", func(path string) (err error) {
		b.released, err = filepath.Abs(path)
		if err == nil {
			_, err = exec.LookPath(b.released)
		}
		return err
	})
	parent := flag.String("dir", "", "where to work, on the disk that is to be measured (default: the temporary folder)")
	flag.Usage = usage
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	b.ctx = ctx
	err := b.runAll(*parent, flag.Args())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func usage() {
	fmt.Fprintln(os.Stderr, "usage: go run ./tools/bench [flags] [NAME...]")
	for _, bm := range benchmarks {
		if bm.long {
			bm.about += " (only when named)"
		}
		fmt.Fprintf(os.Stderr, "  %-12s%s\n", bm.name, bm.about)
	}
	flag.PrintDefaults()
}

func choose(names []string) (chosen []benchmark, _ error) {
	if len(names) == 0 {
		return slices.DeleteFunc(slices.Clone(benchmarks), func(bm benchmark) bool { return bm.long }), nil
	}
	for _, name := range names {
		i := slices.IndexFunc(benchmarks, func(bm benchmark) bool { return bm.name == name })
		if i < 0 {
			return nil, fmt.Errorf("no benchmark is named %q: -help lists them, and flags come first", name)
		}
		chosen = append(chosen, benchmarks[i])
	}
	return chosen, nil
}

// runAll goes on after a failure, such as a peer that is not installed.
func (b *bench) runAll(parent string, names []string) error {
	chosen, err := choose(names)
	if err != nil {
		return err
	}
	if b.requests < 1 || b.rounds < 1 || b.million < 10 {
		return errors.New("-requests and -rounds must be at least 1, and -million at least 10")
	}
	if err := b.makeRoot(parent); err != nil {
		return err
	}
	fmt.Fprintf(b.out, "%s, %s/%s, %d cores%s\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0), processor())
	var errs []error
	for _, bm := range chosen {
		if err := bm.run(b); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", bm.name, err))
		}
		if b.ctx.Err() != nil {
			break
		}
	}
	return errors.Join(append(errs, os.RemoveAll(b.root))...)
}
