package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/rogpeppe/go-internal/txtar"
	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// enterLintFiles makes the files of the lint script the working folder.
func enterLintFiles(t *testing.T) {
	archive, dir := txtar.Parse(testenv.ReadFile(t, filepath.Join("testdata", "script", "lint.txtar"))), t.TempDir()
	if err := txtar.Write(archive, dir); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
}

func runLint(t *testing.T, status int, args ...string) []byte {
	t.Helper()
	var stdout, stderr bytes.Buffer
	if got := run(t.Context(), append([]string{"lint"}, args...), strings.NewReader(""), &stdout, &stderr); got != status {
		t.Fatalf("lint %v: status %d, want %d\n%s%s", args, got, status, &stdout, &stderr)
	}
	return stdout.Bytes()
}

func TestLintGoesOnPastADamagedBlock(t *testing.T) {
	enterLintFiles(t)
	good := testenv.ReadFile(t, filepath.Join("certs", "good.pem"))
	if err := os.WriteFile("mixed.pem", bytes.Join([][]byte{good, good[:200], good}, []byte("\n")), 0o644); err != nil {
		t.Fatal(err)
	}
	if out := runLint(t, 2, "mixed.pem"); !regexp.MustCompile(`2 checked, 0 failed.*; 1 unreadable`).Match(out) {
		t.Errorf("got %s", out)
	}
}

// TestLintFormats reads one run's report in each format as its consumers would:
// a passing file, a warning, a bundle with a fault, a hostile name, a lost file.
func TestLintFormats(t *testing.T) {
	enterLintFiles(t)
	if err := os.Rename("bundle.pem", "a bundle#1.pem"); err != nil {
		t.Fatal(err)
	}
	report := func(format string, unmarshal func([]byte, any) error, into any) {
		if err := unmarshal(runLint(t, 2, "--format", format, "old.pem", "a bundle#1.pem", "odd.pem", "missing.pem"), into); err != nil {
			t.Fatalf("%s: %v", format, err)
		}
	}

	var plain struct {
		Summary map[string]int
		Results []struct {
			Index    int
			Passed   bool
			Error    string
			Findings []map[string]string
		}
	}
	report("json", json.Unmarshal, &plain)
	if s, r := plain.Summary, plain.Results; s["checked"] != 4 || s["failed"] != 2 || s["unreadable"] != 1 || len(r) != 5 ||
		!r[0].Passed || r[0].Findings[0]["level"] != "warning" || r[1].Findings == nil ||
		r[2].Index != 2 || r[2].Passed || r[2].Findings[0]["rule"] != "key-usage-criticality" || r[4].Passed || r[4].Error == "" {
		t.Errorf("JSON: %+v", plain)
	}

	var junit struct {
		Tests    int `xml:"tests,attr"`
		Failures int `xml:"failures,attr"`
		Errors   int `xml:"errors,attr"`
		Cases    []struct {
			Failure *string `xml:"failure"`
			Error   *string `xml:"error"`
			Output  string  `xml:"system-out"`
		} `xml:"testsuite>testcase"`
	}
	report("junit", xml.Unmarshal, &junit)
	if c := junit.Cases; junit.Tests != 5 || junit.Failures != 2 || junit.Errors != 1 || len(c) != 5 ||
		c[0].Failure != nil || !strings.Contains(c[0].Output, "subject-serial-number") || !strings.Contains(*c[3].Failure, "<b>[x](y)&") || c[4].Error == nil {
		t.Errorf("JUnit: %+v", junit)
	}

	var sarif struct {
		Version string
		Runs    [1]struct {
			Tool struct {
				Driver struct{ Rules []struct{ ID string } }
			}
			Invocations [1]struct{ ToolExecutionNotifications []struct{ Level string } }
			Results     []struct {
				RuleID, Level string
				RuleIndex     int
				Message       struct{ Text string }
				Locations     [1]struct {
					PhysicalLocation struct {
						ArtifactLocation struct{ URI string }
						Region           struct{ StartLine int }
					}
				}
			}
		}
	}
	report("sarif", json.Unmarshal, &sarif)
	only := sarif.Runs[0]
	for _, r := range only.Results {
		if only.Tool.Driver.Rules[r.RuleIndex].ID != r.RuleID || strings.Contains(r.Message.Text, "[x](y)") {
			t.Errorf("SARIF: %+v", r)
		}
	}
	place := only.Results[1].Locations[0].PhysicalLocation
	line := strings.Split(string(testenv.ReadFile(t, "a bundle#1.pem")), "\n")[place.Region.StartLine-1]
	if sarif.Version != "2.1.0" || only.Results[0].Level != "warning" || len(only.Invocations[0].ToolExecutionNotifications) != 1 ||
		place.ArtifactLocation.URI != "a%20bundle%231.pem" || place.Region.StartLine == 1 || line != "-----BEGIN CERTIFICATE-----" {
		t.Errorf("SARIF: %+v", only.Results)
	}
}

// TestCIPage runs the page's commands, those in its jobs too, on sound files
// and then with a faulty one among them.
func TestCIPage(t *testing.T) {
	page := string(testenv.ReadFile(t, filepath.Join("..", "..", "docs", "ci.md")))
	for _, job := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(page, -1) {
		if err := yaml.Unmarshal([]byte(job[1]), new(map[string]any)); err != nil {
			t.Errorf("%v in\n%s", err, job[1])
		}
	}
	commands := regexp.MustCompile(`(?m)^(?: *- (?:run: )?)?dlmsca lint (.*)$`).FindAllStringSubmatch(page, -1)
	if len(commands) < 5 {
		t.Fatalf("found only the commands %q", commands)
	}
	enterLintFiles(t)
	for status := range 2 {
		for _, command := range commands {
			runLint(t, status, strings.Fields(command[1])...)
		}
		if err := os.WriteFile(filepath.Join("certs", "bad.pem"), testenv.ReadFile(t, "bad.pem"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

// TestCIPageJobWithASpec runs the page's verify job with the example spec, on a
// good delivery and then with a meter of another manufacturer in it.
func TestCIPageJobWithASpec(t *testing.T) {
	page := testenv.ReadFile(t, filepath.Join("..", "..", "docs", "ci.md"))
	job := string(regexp.MustCompile(`(?m)^ *- dlmsca (verify .*--spec .*)$`).FindSubmatch(page)[1])
	spec := testenv.ReadFile(t, filepath.Join("..", "..", "docs", "spec-example.yaml"))
	t.Chdir(t.TempDir())
	dlmsca := func(status int, command string) string {
		t.Helper()
		var output bytes.Buffer
		if got := run(t.Context(), strings.Fields(command), nil, &output, &output); got != status {
			t.Fatalf("%s: status %d, want %d\n%s", command, got, status, &output)
		}
		return output.String()
	}
	issue := func(title string) {
		dlmsca(0, "keygen --suite 1 --no-passphrase --out "+title+".key")
		dlmsca(0, "csr --key "+title+".key --title "+title+" --out meter.csr")
		dlmsca(0, "issue meter.csr --template meter-datasign --out certs/"+title+".pem")
	}
	dlmsca(0, "init --name Acme --no-passphrase")
	err := os.CopyFS(".", fstest.MapFS{
		"acme-spec.yaml": {Data: spec},
		"roots/root.pem": {Data: testenv.ReadFile(t, "pki/certs/root.pem")},
		"cas/sub.pem":    {Data: testenv.ReadFile(t, "pki/certs/sub.pem")},
		"certs":          {Mode: os.ModeDir},
		"crls":           {Mode: os.ModeDir},
	})
	if err != nil {
		t.Fatal(err)
	}
	dlmsca(0, "crl --ca root --out crls/root.crl")
	dlmsca(0, "crl --ca sub --out crls/sub.crl")
	issue("4D4D4D0000000001")
	dlmsca(0, job)
	issue("4142430000000001")
	log := dlmsca(1, job)
	junit := string(testenv.ReadFile(t, "verify.xml"))
	if !strings.Contains(log, "spec-title-prefix") || strings.Contains(log, ": ok") || !strings.Contains(junit, `tests="2" failures="1"`) {
		t.Errorf("%s\n%s", log, junit)
	}
}
