package repo

import (
	"bufio"
	"encoding/json"
	"flag"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
)

var makeFormat = flag.String("make-format", "", "make testdata/format`N`, which must not exist")

// A site is a folder in which a user runs the two programs.
type site struct {
	t        *testing.T
	dir      string
	programs map[string]string
}

func newSite(t *testing.T) site {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "DLMSCA_") && name != "DLMSCA_TEST_ALL" {
			t.Setenv(name, "")
		}
	}
	t.Setenv("DLMSCA_PASSPHRASE", "a test key, known to all")
	t.Setenv("DLMSCA_COUNTERS", "counters")
	return site{t, t.TempDir(), programs(t)}
}

// run runs each line, and returns what the last one printed.
func (s site) run(lines ...string) (out string) {
	s.t.Helper()
	for _, line := range lines {
		words := strings.Fields(line)
		out = output(s.t, s.dir, s.programs[words[0]], words[1:]...)
	}
	return out
}

func (s site) write(name, text string) {
	storetest.Must(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

func (s site) read(name string) []byte {
	data, err := os.ReadFile(filepath.Join(s.dir, name))
	storetest.Must(s.t, err)
	return data
}

func (s site) remove(name string) { storetest.Must(s.t, os.RemoveAll(filepath.Join(s.dir, name))) }

func (s site) issue(title, template string) {
	s.run("dlmsca keygen --suite p256 --no-passphrase --out "+title+".key",
		"dlmsca csr --key "+title+".key --title "+title+" --out "+title+".csr",
		"dlmsca issue "+title+".csr --template "+template+" --out "+title+".pem")
	s.remove(title + ".key")
	s.remove(title + ".csr")
}

// personalise runs the command against the site's simulator, which is started with the given flags.
func (s site) personalise(flags string) (string, error) {
	meter := exec.CommandContext(s.t.Context(), s.programs["dlmsca"], strings.Fields(
		"meter simulate --listen tcp://127.0.0.1:0 --title 4D4D4D0000BC614E --keys meter.yaml --state meter --list meters.csv "+flags)...)
	meter.Dir, meter.Stderr = s.dir, s.t.Output()
	storetest.Must(s.t, meter.Start())
	defer func() {
		_ = meter.Process.Kill()
		_ = meter.Wait() // reports the kill
		s.remove("meters.csv")
	}()
	var address []byte
	for deadline := time.Now().Add(time.Minute); address == nil && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		list, _ := os.ReadFile(filepath.Join(s.dir, "meters.csv"))
		address = regexp.MustCompile(`tcp://[\d.:]+`).Find(list)
	}
	cmd := exec.CommandContext(s.t.Context(), s.programs["dlmsca"], strings.Fields(
		"meter personalise --keys meter.yaml --client-title 4D4D4D00000000FF --meter "+string(address))...)
	cmd.Dir = s.dir
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// serve runs the site's server for as long as use takes.
func (s site) serve(use func(url string)) {
	server := exec.CommandContext(s.t.Context(), s.programs["dlmscad"], "serve", "--listen", "127.0.0.1:0")
	server.Dir = s.dir
	log, err := server.StderrPipe()
	storetest.Must(s.t, err)
	storetest.Must(s.t, server.Start())
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait() // reports the kill
	}()
	listening := regexp.MustCompile(`"listening".*"127\.0\.0\.1:(\d+)"`)
	for lines := bufio.NewScanner(log); lines.Scan(); s.t.Log(lines.Text()) {
		if m := listening.FindStringSubmatch(lines.Text()); m != nil {
			use("https://localhost:" + m[1])
			return
		}
	}
	s.t.Fatal("the server did not start")
}

func (s site) crlNumber() *big.Int {
	list, err := crl.Parse(s.read("pki/crls/sub.crl"))
	storetest.Must(s.t, err)
	number, err := list.Number()
	storetest.Must(s.t, err)
	return number
}

// makeFixture makes CAs of 200y and certificates that never end, so that the calendar cannot break the test.
func makeFixture(t *testing.T, folder string) {
	if _, err := os.Stat(folder); !os.IsNotExist(err) {
		t.Fatalf("%s exists, and a stored format is never made again", folder)
	}
	s := newSite(t)
	s.write("acme.yaml", "extends: meter-keyagree\nvalidity: indefinite\nkey_id_method: 2\n")
	s.write("root.yaml", "extends: root\nvalidity: 200y\n")
	s.write("sub.yaml", "extends: sub-ca\nvalidity: 200y\n")
	s.run("dlmsca init --name Fixture --suite p256 --root-template root.yaml --sub-template sub.yaml")
	s.issue("4D4D4D0000000001", "acme.yaml")
	s.issue("4D4D4D0000000002", "meter-datasign --lot PO-1 --note scrapped")
	s.issue("4D4D4D0000000003", "meter-datasign --lot PO-1 --validity 150y")
	s.run("dlmsca revoke 4D4D4D0000000002.pem --reason keyCompromise",
		"dlmsca revoke 4D4D4D0000000003.pem --reason certificateHold",
		"dlmsca meter newkeys --suite 1 --out meter.yaml")
	if out, _ := s.personalise("--fault wrong-export"); !strings.Contains(s.run("dlmsca list --status pending"), "4D4D4D0000BC614E") {
		t.Fatalf("no pending certificate:\n%s", out)
	}
	s.run("dlmsca ca rollover sub", "dlmsca crl --all", "dlmscad init --host localhost")
	s.write("line3.token", s.run("dlmscad access add line3 --template meter-datasign"))
	s.write("records.json", s.run("dlmsca list --json"))
	s.run("dlmsca store backup --with-keys backup.zip")
	made := filepath.Join(t.TempDir(), "made")
	storetest.Must(t, os.CopyFS(made, os.DirFS(s.dir)))
	server := pgtest.Start(t)
	s.run("dlmsca store migrate --to " + server.URL())
	output(t, made, server.Program("pg_dump"), "--no-owner", "--schema=dlmsca", "--file=postgres.sql", server.URL())
	storetest.Must(t, os.CopyFS(folder, os.DirFS(made)))
}

func TestEveryFormatOpens(t *testing.T) {
	if *makeFormat != "" {
		makeFixture(t, "testdata/format"+*makeFormat)
	}
	folders, _ := filepath.Glob("testdata/format*")
	if len(folders) == 0 {
		t.Fatal("testdata holds no stored format")
	}
	paths := newSite(t).programs
	for _, folder := range folders {
		for _, kind := range []string{"file", "backup", "postgres"} {
			t.Run(filepath.Base(folder)+"/"+kind, func(t *testing.T) {
				t.Parallel()
				s := site{t, t.TempDir(), paths}
				storetest.Must(t, os.CopyFS(s.dir, os.DirFS(folder)))
				switch kind {
				case "backup":
					s.remove("pki")
					s.run("dlmsca store restore backup.zip")
				case "postgres":
					server := pgtest.Start(t)
					output(t, s.dir, server.Program("psql"), "--set=ON_ERROR_STOP=1", "--file=postgres.sql", server.URL())
					s.remove("pki/store.db")
					s.write("pki/store.url", server.URL())
				}
				s.carryOn()
			})
		}
	}
}

// carryOn does with an old folder what its owner would.
func (s site) carryOn() {
	t := s.t
	s.run("dlmsca store check")
	was, is := s.decode(string(s.read("records.json"))), s.decode(s.run("dlmsca list --json"))
	if len(was) == 0 || !grown(was, is) {
		t.Errorf("the records were\n%v\nand are\n%v", was, is)
	}
	s.issue("4D4D4D0000000004", "meter-datasign")
	s.remove("acme.yaml") // the store has its text
	before := s.crlNumber()
	s.run("dlmsca renew 4D4D4D0000000001.pem", "dlmsca crl --all")
	if after := s.crlNumber(); after.Cmp(before) <= 0 {
		t.Errorf("CRL number %v follows %v", after, before)
	}
	if out, err := s.personalise(""); err != nil {
		t.Errorf("the old meter, keys and counters: %v\n%s", err, out)
	}
	if out := s.run("dlmscad access list"); !strings.Contains(out, "line3") {
		t.Errorf("the account is gone:\n%s", out)
	}
	s.serve(func(url string) {
		s.issue("4D4D4D0000000005", "meter-datasign --server "+url+" --server-ca pki/server/ca.pem --token-file line3.token")
	})
	s.run("dlmsca store check")
}

func (s site) decode(lines string) (records []any) {
	for line := range strings.Lines(lines) {
		var record any
		storetest.Must(s.t, json.Unmarshal([]byte(line), &record))
		records = append(records, record)
	}
	return records
}

// grown reports whether a JSON value is the old one, but for new fields.
func grown(was, is any) bool {
	switch was := was.(type) {
	case map[string]any:
		is, ok := is.(map[string]any)
		for key := range was {
			ok = ok && grown(was[key], is[key])
		}
		return ok
	case []any:
		is, ok := is.([]any)
		ok = ok && len(is) == len(was)
		for i := range was {
			ok = ok && grown(was[i], is[i])
		}
		return ok
	}
	return reflect.DeepEqual(was, is)
}
