package main

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.step.sm/crypto/jose"
	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/keys"
)

// A workload is how the requests reach a server.
type workload struct {
	clients int
	perCall int // CSRs; more than one go to /batch, which step-ca lacks
}

var workloads = []workload{{clients: 16, perCall: 1}, {clients: 64, perCall: 1}, {clients: 2, perCall: 500}}

// A serverRun is one server under one workload, with what its rounds have measured.
type serverRun struct {
	workload
	name     string
	prepare  func() (*target, error)
	baseline int // the index of the step-ca run that it is compared with

	latencies []time.Duration
	cpu       []time.Duration // the server's, for each round
}

type jsonObject = map[string]any

// A target is a server that is ready to start, with the bodies to send it.
type target struct {
	dir, address string
	command      []string
	anchor       string // for HTTPS, in dir
	path, token  string
	bodies       [][]byte
	status       int // of a good answer
}

// serverBenchmark measures each server on a new store that syncs to disk.
func serverBenchmark(b *bench) error {
	requests, err := b.newRequests(keys.P256, 0, b.requests)
	if err != nil {
		return err
	}
	stepCA, version, err := b.buildStepCA()
	if err != nil {
		return err
	}
	owner := &fakeTB{}
	defer owner.cleanUp()
	database, errDatabase := owner.startPostgreSQL()

	var runs []*serverRun
	for _, w := range workloads {
		baseline := 0
		add := func(name string, prepare func() (*target, error)) {
			runs = append(runs, &serverRun{workload: w, name: name, prepare: prepare, baseline: baseline})
		}
		if w.perCall == 1 {
			baseline = len(runs)
			add("step-ca "+version+", bbolt", func() (*target, error) { return b.stepTarget(stepCA, requests) })
		}
		add("dlmscad, bbolt", func() (*target, error) { return b.ownTarget("", requests, w.perCall) })
		if errDatabase == nil {
			add("dlmscad, PostgreSQL", func() (*target, error) { return b.ownTarget(database.NewURL(), requests, w.perCall) })
		}
	}
	var contenders []func() (float64, error)
	for _, run := range runs {
		contenders = append(contenders, func() (float64, error) { return b.load(run) })
	}
	rates, err := b.alternate(contenders...)
	if err != nil {
		return err
	}
	b.table(fmt.Sprintf("%s P-256 certificates, from clients on loopback", number(b.requests)),
		"Server", "Clients", "CSRs per call", "Certificates per second", "Ratio", "Median latency", "99th percentile", "Server CPU per certificate")
	for i, run := range runs {
		slices.Sort(run.latencies)
		at := func(percent int) string {
			return fmt.Sprintf("%.1f ms", run.latencies[len(run.latencies)*percent/100].Seconds()*1000)
		}
		cpu := number(int(median(run.cpu).Microseconds())/b.requests) + " µs"
		b.row(run.name, number(run.clients), number(run.perCall), number(rates[i]), times(rates[i], rates[run.baseline]), at(50), at(99), cpu)
	}
	return errDatabase
}

// buildStepCA builds the stock server, at the version that dlmscad embeds. The
// tags leave out some key stores that it does not use here.
func (b *bench) buildStepCA() (path, version string, err error) {
	const module = "github.com/smallstep/certificates"
	listed, err := b.run(b.command("", "go", "list", "-m", "-f", "{{.Version}}", module))
	if err != nil {
		return "", "", err
	}
	version = strings.TrimSpace(string(listed.stdout))
	install := b.command(b.root, "go", "install", "-tags", "noazurekms,notpmkms,noyubikey,nopkcs11", module+"/cmd/step-ca@"+version)
	install.Env = append(install.Env, "GOBIN="+b.root)
	_, err = b.run(install)
	return filepath.Join(b.root, "step-ca"), version, err
}

func (b *bench) newTarget() (*target, error) {
	dir, err := b.newPKI(keys.P256)
	if err != nil {
		return nil, err
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	return &target{dir: dir, address: free.Addr().String(), status: http.StatusCreated}, free.Close()
}

func (t *target) add(body jsonObject) {
	data, _ := json.Marshal(body) // of strings alone
	t.bodies = append(t.bodies, data)
}

func (b *bench) ownTarget(databaseURL string, requests []*csr.Request, perCall int) (*target, error) {
	t, err := b.newTarget()
	if err != nil {
		return nil, err
	}
	program, err := b.program("dlmscad")
	if err != nil {
		return nil, err
	}
	if databaseURL != "" {
		if _, err := b.dlmsca(t.dir, "store", "migrate", "--to", databaseURL); err != nil {
			return nil, err
		}
	}
	if _, err := b.run(b.command(t.dir, program, "init", "--host", "127.0.0.1")); err != nil {
		return nil, err
	}
	added, err := b.run(b.command(t.dir, program, "access", "add", "bench", "--template", "meter-datasign"))
	t.command = []string{program, "serve", "--listen", t.address}
	t.anchor = "pki/server/ca.pem"
	t.path = "/api/v1/certificates"
	t.token = strings.TrimSpace(string(added.stdout))
	if perCall > 1 {
		t.path = "/api/v1/batch"
		t.status = http.StatusOK
	}
	for some := range slices.Chunk(requests, perCall) {
		var items []jsonObject
		for _, r := range some {
			items = append(items, jsonObject{"csr": string(r.PEM()), "template": "meter-datasign"})
		}
		if perCall > 1 {
			t.add(jsonObject{"requests": items})
		} else {
			t.add(items[0])
		}
	}
	return t, err
}

// stepTarget gives step-ca the same CA key, and no log. Its one-time tokens are
// signed before the measurement starts.
func (b *bench) stepTarget(program string, requests []*csr.Request) (*target, error) {
	t, err := b.newTarget()
	if err != nil {
		return nil, err
	}
	key, err := jose.GenerateJWK("EC", "P-256", "ES256", "sig", "bench", 0)
	if err != nil {
		return nil, err
	}
	t.command = []string{program, "ca.json"}
	t.anchor = "pki/certs/root.pem"
	t.path = "/1.0/sign"
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key.Key}, new(jose.SignerOptions).WithHeader("kid", key.KeyID))
	if err != nil {
		return nil, err
	}
	for i, r := range requests {
		token, err := jose.Signed(signer).Claims(jose.Claims{
			Issuer: "bench", Subject: title(i).String(), Audience: []string{"https://" + t.address + t.path},
			ID: rand.Text(), Expiry: jose.NewNumericDate(time.Now().Add(time.Hour)),
		}).CompactSerialize()
		if err != nil {
			return nil, err
		}
		t.add(jsonObject{"csr": string(r.PEM()), "ott": token})
	}
	settings, err := json.Marshal(jsonObject{
		"root": t.anchor, "crt": "pki/certs/sub.pem", "key": "pki/keys/sub.pem", "address": t.address, "dnsNames": []string{"127.0.0.1"},
		"db":        jsonObject{"type": "bbolt", "dataSource": "step.db"},
		"authority": jsonObject{"provisioners": []jsonObject{{"type": "JWK", "name": "bench", "key": key.Public()}}},
	})
	if err != nil {
		return nil, err
	}
	return t, os.WriteFile(filepath.Join(t.dir, "ca.json"), settings, 0o600)
}

// load starts a server, and has each client send its next body as soon as the
// last is answered, on a connection of its own.
func (b *bench) load(run *serverRun) (perSecond float64, err error) {
	t, err := run.prepare()
	if err != nil {
		return 0, err
	}
	anchor, err := os.ReadFile(filepath.Join(t.dir, t.anchor))
	if err != nil {
		return 0, err
	}
	log, err := os.Create(filepath.Join(t.dir, "server.log"))
	if err != nil {
		return 0, err
	}
	defer log.Close()
	server := b.command(t.dir, t.command[0], t.command[1:]...)
	server.Env = append(server.Env, "STEPPATH="+t.dir)
	server.Stdout = log
	server.Stderr = log
	if err := server.Start(); err != nil {
		return 0, err
	}
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait() // reports the kill
		run.cpu = append(run.cpu, server.ProcessState.UserTime()+server.ProcessState.SystemTime())
	}()

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(anchor)
	clients := make([]*http.Client, run.clients)
	for i := range clients {
		clients[i] = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}, Timeout: time.Minute}
		defer clients[i].CloseIdleConnections()
		started := time.Now()
		for b.exchange(clients[i], t, http.MethodGet, "/health", nil, http.StatusOK) != nil {
			if time.Since(started) > time.Minute || b.ctx.Err() != nil {
				logged, _ := os.ReadFile(log.Name())
				return 0, fmt.Errorf("%s does not answer: %.1000s", t.command[0], logged)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	var group errgroup.Group
	var next atomic.Int64
	latencies := make([]time.Duration, len(t.bodies))
	started := time.Now()
	for _, client := range clients {
		group.Go(func() (err error) {
			for i := next.Add(1) - 1; err == nil && i < int64(len(t.bodies)); i = next.Add(1) - 1 {
				sent := time.Now()
				err = b.exchange(client, t, http.MethodPost, t.path, t.bodies[i], t.status)
				latencies[i] = time.Since(sent)
			}
			return err
		})
	}
	err = group.Wait()
	perSecond = rate(b.requests, time.Since(started))
	run.latencies = append(run.latencies, latencies...)
	return perSecond, err
}

func (b *bench) exchange(client *http.Client, t *target, method, path string, body []byte, status int) error {
	request, err := http.NewRequestWithContext(b.ctx, method, "https://"+t.address+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if t.token != "" {
		request.Header.Set("Authorization", "Bearer "+t.token)
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	complete := bytes.Count(answer, []byte("BEGIN CERTIFICATE-")) >= bytes.Count(body, []byte("BEGIN CERTIFICATE REQUEST"))
	if response.StatusCode != status || !complete {
		return fmt.Errorf("%s: %s: %.300s", t.command[0], response.Status, answer)
	}
	return err
}

// fakeTB lets the benchmark use the tests' PostgreSQL.
type fakeTB struct {
	testing.TB
	cleanups []func()
}

type failedStart struct{ error }

func (*fakeTB) Helper()                    {}
func (*fakeTB) Fatal(args ...any)          { panic(failedStart{errors.New(fmt.Sprint(args...))}) }
func (*fakeTB) Fatalf(f string, a ...any)  { panic(failedStart{fmt.Errorf(f, a...)}) }
func (n *fakeTB) Skipf(f string, a ...any) { n.Fatalf(f, a...) }
func (n *fakeTB) Cleanup(f func())         { n.cleanups = append(n.cleanups, f) }

func (n *fakeTB) cleanUp() {
	for _, f := range slices.Backward(n.cleanups) {
		f()
	}
}

func (n *fakeTB) startPostgreSQL() (_ *pgtest.Server, err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failedStart:
			err = fmt.Errorf("PostgreSQL was not measured: %w", p.error)
		default:
			panic(p)
		}
	}()
	return pgtest.Start(n, "fsync=on"), nil
}
