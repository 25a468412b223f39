//go:build unix

package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/vault"
)

// TestHandoverGuide takes 20 meters from shared keys to the operator's PKI, in each suite.
func TestHandoverGuide(t *testing.T) {
	for _, suite := range []string{"1", "2", "9"} {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			const withLineKeys = "dlmsca meter certs --list simulated.csv --client-title 4D4D4D0000000001 || true\n"
			script := strings.ReplaceAll(guideScript(t, "handover.md"), "--suite 1", "--suite "+suite) + withLineKeys
			dir, out := runGuide(t, script, "20 personalised", "20 rekeyed", "20 passed", "20 would be taken over", "20 taken over", "refused, as expected")
			// One refusal is for the manufacturer's vault, and one for the line's keys.
			if strings.Count(out, "20 meters: 0 read, 20 failed") != 2 || strings.Count(out, "refused the association: deciphering-error") != 40 {
				t.Errorf("the manufacturer's keys were not refused by every meter:\n%s", out)
			}
			for company, want := range map[string]string{"acme": "revoked", "utility": "valid"} {
				var list bytes.Buffer
				run(t.Context(), []string{"list", "--dir", filepath.Join(dir, company, "pki"), "--ca", "sub", "--status", want, "--json"}, nil, &list, &list)
				if n := strings.Count(list.String(), `"title":"4D4D4D00000001`); n != 40 {
					t.Errorf("%s has %d %s certificates of meters, not 40", company, n, want)
				}
			}
			var refusal bytes.Buffer
			revoke := []string{"revoke", "--dir", filepath.Join(dir, "utility", "pki"), "--from", filepath.Join(dir, "utility", "takeover.csv"), "--reason", "superseded"}
			if run(t.Context(), revoke, nil, &refusal, &refusal) != 1 || !strings.Contains(refusal.String(), "row 2: this PKI has taken the meter over") {
				t.Errorf("the operator's PKI accepted its own report: %s", &refusal)
			}
			secrets := slices.Concat(
				secretsIn(t, filepath.Join(dir, "acme", "keys.vault"), "known only to Acme Metering"),
				secretsIn(t, filepath.Join(dir, "utility", "keys.vault"), "known only to Northern Utility"))
			// These files are the guide's input.
			checkNoPlaintext(t, dir, secrets, "line.yaml", "random.yaml", "fleet.yaml")
		})
	}
}

// secretsIn returns every secret that a vault has ever held.
func secretsIn(t *testing.T, path, passphrase string) (secrets [][]byte) {
	v, err := vault.Open(t.Context(), path, func(string) ([]byte, error) { return []byte(passphrase), nil })
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	for m, err := range v.Meters(t.Context(), "") {
		if err != nil {
			t.Fatal(err)
		}
		for _, k := range m.Keys {
			if k.Origin != vault.Rekeyed || len(k.Candidates) > 0 {
				t.Errorf("%s: the %s of %v is %s, with %d candidates", path, k.Name, m.Title, k.Origin, len(k.Candidates))
			}
			secrets = append(append(secrets, k.Value), k.Earlier...)
		}
	}
	return secrets
}

// checkNoPlaintext looks for the secrets in every file, as bytes, hex and base64. It must
// find some in the files that are named, which shows that it can.
func checkNoPlaintext(t *testing.T, dir string, secrets [][]byte, keyFiles ...string) {
	const length = 12 // This is less than any secret has, and needs no padding in base64.
	forms := map[[length]byte]bool{}
	for _, s := range secrets {
		inHex := hex.EncodeToString(s)
		for _, form := range []string{string(s), inHex, strings.ToUpper(inHex), base64.StdEncoding.EncodeToString(s)} {
			forms[[length]byte([]byte(form))] = true
		}
	}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data := testenv.ReadFile(t, path)
		found := false
		for i := 0; i+length <= len(data) && !found; i++ {
			found = forms[[length]byte(data[i:])]
		}
		if found != slices.Contains(keyFiles, entry.Name()) {
			t.Errorf("%s holds a key in plaintext: %t", path, found)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

// A killer kills the running command once its meters have exchanged a number of messages.
type killer struct {
	remaining atomic.Int64
	kill      atomic.Pointer[context.CancelFunc]
}

// Write counts one message.
func (k *killer) Write(message []byte) (int, error) {
	if k.remaining.Add(-1) == 0 {
		(*k.kill.Load())()
	}
	return len(message), nil
}

// proxy returns an address that leads to the meter, and counts the messages.
func (k *killer) proxy(t *testing.T, meter *simulator.Meter) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	carry := func(to, from net.Conn) {
		defer to.Close()
		_, _ = io.Copy(to, io.TeeReader(from, k))
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := net.Dial("tcp", strings.TrimPrefix(meter.Address(), "tcp://"))
			if err != nil {
				_ = client.Close()
				continue
			}
			go carry(server, client)
			go carry(client, server)
		}
	}()
	return "tcp://" + listener.Addr().String()
}

// TestKilledAtRandom kills a rekey and a takeover of several meters again and again, until
// a run finishes. The meters work in parallel, so each kill finds them at different steps.
func TestKilledAtRandom(t *testing.T) {
	const meters = 6
	for _, suite := range []dlms.Suite{dlms.Suite1, dlms.Suite9} {
		t.Run(suite.String(), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			random := rand.New(rand.NewPCG(uint64(suite), 1))
			var k killer
			// try reports whether the command finished before the limit of messages.
			try := func(limit int, line string) (string, bool) {
				ctx, kill := context.WithCancel(t.Context())
				defer kill()
				k.kill.Store(&kill)
				k.remaining.Store(int64(limit))
				cmd := exec.CommandContext(ctx, "dlmsca", strings.Fields(line)...)
				cmd.Dir = dir
				cmd.Env = []string{"HOME=" + dir, "DLMSCA_NO_PROMPT=1", "DLMSCA_VAULT_PASSPHRASE=only for this test"}
				out, err := cmd.CombinedOutput()
				if err != nil && ctx.Err() == nil {
					t.Fatalf("%s: %v\n%s", line, err, out)
				}
				return string(out), err == nil
			}
			mustRun := func(format string, args ...any) string {
				out, _ := try(-1, fmt.Sprintf(format, args...))
				return out
			}
			runWithKills := func(line string) {
				// The limit grows, because a rerun also checks what is finished.
				growth := 40
				if testenv.All() {
					growth = 15
				}
				for kills := 0; ; kills++ {
					if _, finished := try(1+meters*growth*kills+random.IntN(meters*80), line); finished {
						if t.Logf("%d kills of %.16s", kills, line); kills == 0 {
							t.Error("the command was never killed")
						}
						return
					}
				}
			}
			for i, company := range []string{"acme", "utility"} {
				mustRun("init --dir %[1]s --name %[1]s --suite %[2]v --no-passphrase", company, suite)
				mustRun("keygen --suite %v --out %s.key --no-passphrase", suite, company)
				mustRun("csr --key %[1]s.key --title %[2]v --out %[1]s.csr", company, catest.Title(i+1))
				mustRun("issue %[1]s.csr --dir %[1]s --template client-datasign --out %[1]s.pem", company)
			}
			mustRun("vault init --vault keys.vault")
			mustRun("meter newkeys --suite %v --out line.yaml", suite)
			startMeters(t, dir, suite, meters, &k)

			const acme = " --list rack.csv --vault keys.vault --dir acme --client-title 4D4D4D0000000001 --key acme.key --cert acme.pem"
			const utility = " --list rack.csv --vault keys.vault --dir utility --client-title 4D4D4D0000000002 --key utility.key --cert utility.pem"
			mustRun("meter personalise --keys line.yaml" + acme)
			runWithKills("meter rekey all" + acme)
			runWithKills("meter takeover" + utility)
			// This needs each meter's certificates and every key that the vault has for it.
			if out := mustRun("meter rekey gbek --new-keys line.yaml" + utility); !strings.Contains(out, "6 rekeyed") {
				t.Error(out)
			}
			if out := mustRun("list --dir utility --status pending --json"); out != "" {
				t.Errorf("certificates are still pending: %s", out)
			}
			checkNoPlaintext(t, dir, secretsIn(t, filepath.Join(dir, "keys.vault"), "only for this test"), "line.yaml")
		})
	}
}

// startMeters starts meters that trust both companies' roots, and lists them in rack.csv.
func startMeters(t *testing.T, dir string, suite dlms.Suite, count int, k *killer) {
	keyFile, err := dlms.ReadKeyFile(filepath.Join(dir, "line.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	config := simulator.Config{Model: dlms.NewModel(suite), Secrets: keyFile.Secrets}
	for _, company := range []string{"acme", "utility"} {
		roots, err := cert.Decode(testenv.ReadFile(t, filepath.Join(dir, company, "certs", "root.pem")))
		if err != nil {
			t.Fatal(err)
		}
		config.Anchors = append(config.Anchors, roots...)
	}
	list := "meter,title\n"
	for n := range count {
		config.Title = catest.Title(100 + n)
		meter, err := simulator.Start("tcp://127.0.0.1:0", config)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = meter.Close() })
		list += fmt.Sprintf("%s,%v\n", k.proxy(t, meter), config.Title)
	}
	if err := os.WriteFile(filepath.Join(dir, "rack.csv"), []byte(list), 0o600); err != nil {
		t.Fatal(err)
	}
}
