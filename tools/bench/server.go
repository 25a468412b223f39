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

const serverClients = 16

type jsonObject = map[string]any

// A target is a server that is ready to start, with the bodies to send it.
type target struct {
	dir, address string
	command      []string
	anchor       string // for HTTPS, in dir
	path, token  string
	bodies       [][]byte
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
	names := []string{"step-ca " + version + ", bbolt", "dlmscad, bbolt"}
	prepare := []func() (*target, error){
		func() (*target, error) { return b.stepTarget(stepCA, requests) },
		func() (*target, error) { return b.ownTarget("", requests) },
	}
	owner := &fakeTB{}
	defer owner.cleanUp()
	database, errDatabase := owner.startPostgreSQL()
	if errDatabase == nil {
		names = append(names, "dlmscad, PostgreSQL")
		prepare = append(prepare, func() (*target, error) { return b.ownTarget(database.NewURL(), requests) })
	}

	latencies := make([][]time.Duration, len(names))
	contenders := make([]func() (float64, error), len(names))
	for i := range names {
		contenders[i] = func() (float64, error) {
			t, err := prepare[i]()
			if err != nil {
				return 0, err
			}
			perSecond, took, err := b.load(t)
			latencies[i] = append(latencies[i], took...)
			return perSecond, err
		}
	}
	rates, err := b.alternate(contenders...)
	if err != nil {
		return err
	}
	b.table(fmt.Sprintf("%s P-256 certificates, one a request, from %d clients on loopback", number(b.requests), serverClients),
		"Server", "Certificates/s", "Against step-ca", "Median latency", "99th percentile")
	for i, name := range names {
		slices.Sort(latencies[i])
		at := func(percent int) string {
			return fmt.Sprintf("%.1f ms", latencies[i][len(latencies[i])*percent/100].Seconds()*1000)
		}
		b.row(name, number(rates[i]), times(rates[i], rates[0]), at(50), at(99))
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
	return &target{dir: dir, address: free.Addr().String()}, free.Close()
}

func (t *target) add(body jsonObject) {
	data, _ := json.Marshal(body) // of strings alone
	t.bodies = append(t.bodies, data)
}

func (b *bench) ownTarget(databaseURL string, requests []*csr.Request) (*target, error) {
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
	for _, r := range requests {
		t.add(jsonObject{"csr": string(r.PEM()), "template": "meter-datasign"})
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
func (b *bench) load(t *target) (perSecond float64, latencies []time.Duration, err error) {
	anchor, err := os.ReadFile(filepath.Join(t.dir, t.anchor))
	if err != nil {
		return 0, nil, err
	}
	log, err := os.Create(filepath.Join(t.dir, "server.log"))
	if err != nil {
		return 0, nil, err
	}
	defer log.Close()
	server := b.command(t.dir, t.command[0], t.command[1:]...)
	server.Env = append(server.Env, "STEPPATH="+t.dir)
	server.Stdout = log
	server.Stderr = log
	if err := server.Start(); err != nil {
		return 0, nil, err
	}
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait() // reports the kill
	}()

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(anchor)
	clients := make([]*http.Client, serverClients)
	for i := range clients {
		clients[i] = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}, Timeout: time.Minute}
		defer clients[i].CloseIdleConnections()
		started := time.Now()
		for b.exchange(clients[i], t, http.MethodGet, "/health", nil, http.StatusOK) != nil {
			if time.Since(started) > time.Minute || b.ctx.Err() != nil {
				logged, _ := os.ReadFile(log.Name())
				return 0, nil, fmt.Errorf("%s does not answer: %.1000s", t.command[0], logged)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	var group errgroup.Group
	var next atomic.Int64
	latencies = make([]time.Duration, len(t.bodies))
	started := time.Now()
	for _, client := range clients {
		group.Go(func() (err error) {
			for i := next.Add(1) - 1; err == nil && i < int64(len(t.bodies)); i = next.Add(1) - 1 {
				sent := time.Now()
				err = b.exchange(client, t, http.MethodPost, t.path, t.bodies[i], http.StatusCreated)
				latencies[i] = time.Since(sent)
			}
			return err
		})
	}
	err = group.Wait()
	return rate(len(t.bodies), time.Since(started)), latencies, err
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
	if response.StatusCode != status || body != nil && !bytes.Contains(answer, []byte("BEGIN CERTIFICATE")) {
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
