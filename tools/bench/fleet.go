package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/crypto/ocsp"

	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres" // for fillFleet
)

// A fleet is a filled PKI with its running server.
type fleet struct {
	*target
	size   int
	filled time.Duration
	client *http.Client

	ocspRequest []byte
}

// A fleetQuery has a small answer. It is a command, or else a path of the server.
type fleetQuery struct {
	command, path string
	want          string // in the answer
	count         int    // how often
}

const (
	jsonRecord = `"serial"`
	ocspPath   = "/ocsp"
)

var fleetQueries = []fleetQuery{
	{command: "list --json --status revoked", want: jsonRecord, count: rareRecords},
	{command: "list --json --expires-within 30d --profile datasign", want: jsonRecord, count: rareRecords},
	{command: "list --json --title 524152", want: jsonRecord, count: rareRecords},
	{command: "list --json --lot small", want: jsonRecord, count: rareRecords},
	{command: "ca status --expires-within 5d", want: "active", count: 2},
	{command: "ca status --json", want: `"expiring":10`, count: 1},
	{path: "/api/v1/certificates?status=revoked", want: jsonRecord, count: rareRecords},
	{path: "/api/v1/certificates?status=pending", want: jsonRecord, count: rareRecords},
	{path: "/api/v1/certificates?status=expired", want: jsonRecord, count: rareRecords},
	{path: "/api/v1/certificates?status=valid&limit=10", want: jsonRecord, count: 10},
	{path: "/api/v1/certificates?title=524152", want: jsonRecord, count: rareRecords},
	{path: "/api/v1/certificates?lot=small", want: jsonRecord, count: rareRecords},
	{path: "/api/v1/certificates?template=meter-keyagree", want: jsonRecord, count: rareRecords},
	{path: "/console/", want: "<h1", count: 1},
	{path: "/console/certificates", want: "<h1", count: 1},
	{path: "/console/certificates?status=on-hold", want: "<h1", count: 1},
	{path: "/console/certificates?status=expiring", want: "<h1", count: 1},
	{path: "/console/certificates?q=524152", want: "<h1", count: 1},
	{path: "/console/certificates?q=50000123", want: "<h1", count: 1},
	{path: "/console/certificates?ca=sub&lot=small", want: "Lot <bdi>small", count: rareRecords},
	{path: "/console/lot?name=small", want: "Lot <bdi>small", count: 1 + rareRecords},
	{path: "/console/lots", want: "lot-000001<", count: 1},
	{path: "/console/log", want: "<h1", count: 1},
	{path: ocspPath, want: "good", count: 1},
}

func fileFleetBenchmark(b *bench) error {
	return b.fleetBenchmark("bbolt", func() string { return "" })
}

func postgresFleetBenchmark(b *bench) error {
	owner := &fakeTB{}
	defer owner.cleanUp()
	database, err := owner.startPostgreSQL()
	if err != nil {
		return err
	}
	return b.fleetBenchmark("PostgreSQL", database.NewURL)
}

// fleetBenchmark asks a small and a large store in turn. newURL returns the place
// of a new store, or "" for a file.
func (b *bench) fleetBenchmark(name string, newURL func() string) error {
	var fleets []*fleet
	var columns []string
	for _, size := range []int{min(b.million/10, 100_000), b.million} {
		f, stop, err := b.startFleet(size, newURL())
		if err != nil {
			return err
		}
		defer stop()
		fleets = append(fleets, f)
		columns = append(columns, number(size))
	}
	flushDisk()
	b.table("Queries with a small answer on "+name+", median milliseconds", "", columns[0], columns[1], "Ratio")
	for _, q := range fleetQueries {
		samples := make([][]time.Duration, len(fleets))
		for range 10*b.rounds + 1 {
			for i, f := range fleets {
				took, err := b.ask(f, q)
				if err != nil {
					return err
				}
				samples[i] = append(samples[i], took)
			}
		}
		small := median(samples[0]).Seconds() * 1000
		large := median(samples[1]).Seconds() * 1000
		b.row("`"+q.command+q.path+"`", fmt.Sprintf("%.1f", small), fmt.Sprintf("%.1f", large), times(large, small))
	}
	return b.printFleetSizes(fleets)
}

func (b *bench) startFleet(size int, databaseURL string) (f *fleet, stop func(), err error) {
	f = &fleet{size: size}
	f.target, err = b.newTarget()
	if err != nil {
		return nil, nil, err
	}
	if databaseURL != "" {
		if _, err := b.dlmsca(f.dir, "store", "migrate", "--to", databaseURL); err != nil {
			return nil, nil, err
		}
	}
	started := time.Now()
	if err := b.fillFleet(f.dir, size); err != nil {
		return nil, nil, err
	}
	f.filled = time.Since(started)

	program, err := b.program("dlmscad")
	if err != nil {
		return nil, nil, err
	}
	if _, err := b.run(b.command(f.dir, program, "init", "--host", "127.0.0.1")); err != nil {
		return nil, nil, err
	}
	if err := f.enableOCSP(); err != nil {
		return nil, nil, err
	}
	added, err := b.run(b.command(f.dir, program, "access", "add", "reader", "--may", "read"))
	if err != nil {
		return nil, nil, err
	}
	f.token = strings.TrimSpace(string(added.stdout))
	server := b.command(f.dir, program, "serve", "--listen", f.address)
	if err := server.Start(); err != nil {
		return nil, nil, err
	}
	stop = func() {
		_ = server.Process.Kill()
		_ = server.Wait() // reports the kill
	}
	if err := f.logIn(); err != nil {
		stop()
		return nil, nil, err
	}
	return f, stop, nil
}

// enableOCSP changes the server's settings, and makes a request about the one real certificate.
func (f *fleet) enableOCSP() error {
	var pair []*x509.Certificate
	for _, name := range []string{"real.pem", "pki/certs/sub.pem"} {
		data, err := os.ReadFile(filepath.Join(f.dir, name))
		if err != nil {
			return err
		}
		block, _ := pem.Decode(data)
		c, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return err
		}
		pair = append(pair, c)
	}
	path := filepath.Join(f.dir, "pki", "server", "config.yaml")
	settings, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, append(settings, "ocsp: true\n"...), 0o600); err != nil {
		return err
	}
	f.ocspRequest, err = ocsp.CreateRequest(pair[0], pair[1], nil)
	return err
}

func (f *fleet) askOCSP(ctx context.Context) ([]byte, error) {
	der, err := f.get(ctx, ocspPath+"/"+url.QueryEscape(base64.StdEncoding.EncodeToString(f.ocspRequest)))
	if err != nil {
		return nil, err
	}
	response, err := ocsp.ParseResponse(der, nil)
	if err != nil || response.Status != ocsp.Good {
		return nil, err
	}
	return []byte("good"), nil
}

// logIn waits for the server, and opens a session of the console.
func (f *fleet) logIn() error {
	anchor, err := os.ReadFile(filepath.Join(f.dir, "pki", "server", "ca.pem"))
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(anchor)
	jar, _ := cookiejar.New(nil) // never fails
	f.client = &http.Client{Jar: jar, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		response, err := f.client.PostForm("https://"+f.address+"/console/login", url.Values{"token": {f.token}})
		if err == nil {
			return response.Body.Close()
		}
		if time.Now().After(deadline) {
			return err
		}
	}
}

// ask times one query, and checks its answer.
func (b *bench) ask(f *fleet, q fleetQuery) (time.Duration, error) {
	started := time.Now()
	var answer []byte
	var err error
	switch {
	case q.command != "":
		// The answer is checked in place of the exit status, which is 1 if something expires.
		answer, _ = b.command(f.dir, b.built["dlmsca"], strings.Fields(q.command)...).Output()
	case q.path == ocspPath:
		answer, err = f.askOCSP(b.ctx)
	default:
		answer, err = f.get(b.ctx, q.path)
	}
	took := time.Since(started)
	if got := bytes.Count(answer, []byte(q.want)); err == nil && got != q.count {
		err = fmt.Errorf("%s%s has %s %d times, not %d: %.300s", q.command, q.path, q.want, got, q.count, answer)
	}
	return took, err
}

func (f *fleet) get(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+f.address+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+f.token)
	response, err := f.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK || response.Request.URL.Path != request.URL.Path {
		return nil, fmt.Errorf("%s: %s from %s", path, response.Status, response.Request.URL.Path)
	}
	return io.ReadAll(response.Body)
}

func (b *bench) printFleetSizes(fleets []*fleet) error {
	b.table("The same stores", "Certificates", "Recorded a second", "Size", "`store check --quick`", "Its peak Go heap")
	for _, f := range fleets {
		size, err := b.storeSize(filepath.Join(f.dir, "pki"))
		if err != nil {
			return err
		}
		check := b.command(f.dir, b.built["dlmsca"], "store", "check", "--quick")
		check.Env = append(check.Env, "GODEBUG=gctrace=1")
		checked, err := b.run(check)
		if err != nil {
			return err
		}
		b.row(number(f.size), number(rate(f.size, f.filled)), number(float64(size)/1e6)+" MB",
			fmt.Sprintf("%.1f s", checked.wall.Seconds()), fmt.Sprintf("%d MB", peakHeap(checked.stderr)))
	}
	return nil
}

func (b *bench) storeSize(dir string) (size int64, err error) {
	location, err := store.Locate(dir)
	if err != nil {
		return 0, err
	}
	if info, err := os.Stat(location); err == nil {
		return info.Size(), nil
	}
	conn, err := pgx.Connect(b.ctx, location)
	if err != nil {
		return 0, err
	}
	defer func() { _ = conn.Close(b.ctx) }() // nothing was written
	err = conn.QueryRow(b.ctx, `SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class
		WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace`).Scan(&size)
	return size, err
}
