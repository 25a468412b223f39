package report

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"os"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/profiles"
)

func TestALargeReportGoesThroughATemporaryFile(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	t.Setenv("TMP", temp)
	var asJSON, asJUnit bytes.Buffer
	r := New("lint", nil, profiles.Error)
	r.Spec = `"results": [`
	r.AddOutput(&asJSON, JSON, Style{})
	r.AddOutput(&asJUnit, JUnit, Style{})
	const count = 50
	for range count {
		r.Add(&Result{File: strings.Repeat("a", spoolLimit/count*2)})
	}
	err := r.Finish()
	during, _ := os.ReadDir(temp)
	r.Discard()
	after, _ := os.ReadDir(temp)
	if err != nil || len(during) != 2 || len(after) != 0 {
		t.Fatalf("%v, with %d and then %d temporary files", err, len(during), len(after))
	}
	var got struct {
		Spec    string   `xml:"-"`
		Results []Result `xml:"testsuite>testcase"`
	}
	if err := json.Unmarshal(asJSON.Bytes(), &got); err != nil || len(got.Results) != count || got.Spec != r.Spec {
		t.Errorf("JSON: %v, with %d results", err, len(got.Results))
	}
	got.Results = nil
	if err := xml.Unmarshal(asJUnit.Bytes(), &got); err != nil || len(got.Results) != count {
		t.Errorf("JUnit: %v, with %d results", err, len(got.Results))
	}
}

func TestColour(t *testing.T) {
	for colour, want := range map[bool]string{false: "a\\x1B.pem: FAIL: CRL", true: "a\\x1B.pem: \x1b[1;31mFAIL\x1b[0m: CRL"} {
		var text strings.Builder
		r := New("lint", nil, profiles.Error)
		r.AddOutput(&text, Text, Style{Colour: colour})
		r.Add(&Result{File: "a\x1b.pem", Kind: CRL, Findings: profiles.Findings{{Level: profiles.Error}}})
		if err := r.Finish(); err != nil || !strings.HasPrefix(text.String(), want) || strings.Contains(text.String(), "\x1b") != colour {
			t.Errorf("%v in %q", err, &text)
		}
	}
}
