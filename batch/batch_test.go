package batch_test

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// run runs a manifest, and returns its report as "outcome cause message".
func run(t *testing.T, issuer batch.Issuer, manifest string, opts batch.Options) (lines []string, err error) {
	t.Helper()
	var report bytes.Buffer
	opts.Report, opts.Template = &report, catest.Template(t, "meter-datasign")
	summary, err := batch.Run(t.Context(), issuer, must(batch.Read(strings.NewReader(manifest))), opts)
	for _, cells := range must(csv.NewReader(&report).ReadAll())[1:] {
		lines = append(lines, strings.Join(strings.Fields(cells[4]+" "+cells[8]+" "+cells[9]), " "))
	}
	if err == nil && summary.Rows != len(lines) {
		t.Errorf("the summary has %d rows and the report %d", summary.Rows, len(lines))
	}
	return lines, err
}

func table(rows ...string) string { return "csr,template\n" + strings.Join(rows, "\n") }

func cell(r *csr.Request) string { return fmt.Sprintf("%X", r.Raw()) }

func TestEachRowHasItsOwnOutcome(t *testing.T) {
	pki, key := catest.New(t, keys.P256), catest.Key(t, keys.P256)
	first := must(csr.New(key, must(systitle.Parse(title(1)))))
	tampered := bytes.Replace(request(4).Raw(), []byte(title(4)), []byte(title(5)), 1)
	manifest := table(
		cell(first),
		"missing.csr",
		cell(first),
		cell(request(1)),
		cell(must(csr.New(key, must(systitle.Parse(title(2)))))),
		fmt.Sprintf("%X", tampered),
		cell(request(6))+",sub-ca",
		cell(request(7))+",meter-nonsense",
		cell(request(1))+",meter-keyagree")
	want := func(success string) []string {
		return []string{success, "failed", "duplicate",
			"failed title-taken refused: " + title(1) + " got a datasign certificate for another key earlier in this batch",
			"failed key-taken", "failed bad-request", `failed template "sub-ca" is for a CA`, "failed", success}
	}

	var bundles [4]bytes.Buffer
	for i, success := range []string{"would-issue", "issued", "existing", "existing"} {
		lines, err := run(t, pki, manifest, batch.Options{Bundle: &bundles[i], DryRun: i == 0 || i == 3, Replace: true})
		check(t, err)
		wantLines(t, lines, want(success)...)
	}
	if n := len(must(cert.Decode(bundles[1].Bytes()))); n != 2 || bundles[1].String() != bundles[2].String() || bundles[0].Len()+bundles[3].Len() != 0 {
		t.Errorf("the bundle has %d certificates, or differs the second time, or a dry run wrote one", n)
	}
}

func TestOrderHoldsAcrossCoresAndCommits(t *testing.T) {
	const n = 1500
	var manifest strings.Builder
	for i := 1; i <= n; i++ {
		if i%7 == 0 || i > 100 && i < 300 {
			manifest.WriteString("-----BEGIN X-----\n!\n-----END X-----\n")
		} else {
			manifest.Write(catest.Request(t, catest.Key(t, keys.GOST), i, "meter-datasign").CSR.PEM())
		}
	}
	seen := 0
	_, err := run(t, catest.New(t, keys.GOST), manifest.String(), batch.Options{Each: func(r batch.Result) {
		if seen++; r.Number != seen || (r.Outcome == batch.Issued) != (r.Request != nil) ||
			r.Issued != nil && must(r.Issued.Certificate.Title()) != catest.Title(seen) {
			t.Fatalf("result %d is %+v", seen, r)
		}
	}})
	if err != nil || seen != n {
		t.Errorf("%d results, %v", seen, err)
	}
}

func TestFolderLosesNothing(t *testing.T) {
	pki, both := catest.New(t, keys.P256), request(1)
	folder(t, map[string]string{
		"out/" + title(2) + "-datasign.pem": keyPEM,
		"out/" + title(3) + "-datasign.pem": "-----BEGIN CERTIFICATE-----\nMIIB",
	})
	var files []string
	lines, err := run(t, pki, table(cell(both), cell(both)+",client-datasign", cell(request(2)), cell(request(3))),
		batch.Options{Folder: "out", Each: func(r batch.Result) {
			if r.File != "" {
				files = append(files, r.File)
			}
		}})
	check(t, err)
	wantLines(t, lines, "issued", "issued", "failed the certificate is on record, but", "issued")
	wantLines(t, files, title(1)+"-datasign.pem", title(1)+"-datasign-", title(3)+"-datasign.pem")
	for _, file := range files {
		must(cert.Decode(testenv.ReadFile(t, "out/"+file)))
	}
	if string(testenv.ReadFile(t, "out/"+title(2)+"-datasign.pem")) != keyPEM || len(must(os.ReadDir("out"))) != 4 {
		t.Error("the key was overwritten, or a file is left over")
	}
}

func TestRowsBeforeABrokenManifestAreFinished(t *testing.T) {
	lines, err := run(t, catest.New(t, keys.P256), table(cell(request(1)), `"unclosed`, cell(request(2))), batch.Options{})
	testenv.WantError(t, err, "row 3: a quote is never closed")
	wantLines(t, lines, "issued", "stopped standard input: row 3")
}

// faultyIssuer stands for a remote CA that misbehaves after one answer.
type faultyIssuer struct{ then error }

func (f faultyIssuer) IssueEach(_ context.Context, requests iter.Seq[ca.Request], _ ca.StreamOptions) iter.Seq2[ca.Outcome, error] {
	return func(yield func(ca.Outcome, error) bool) {
		_ = slices.Collect(requests)
		if yield(ca.Outcome{Refusal: &ca.Refusal{Cause: ca.BadRequest, Err: errors.New("no")}}, nil) && f.then != nil {
			yield(ca.Outcome{}, f.then)
		}
	}
}

func TestAStreamThatEndsEarlyIsAnError(t *testing.T) {
	for then, want := range map[error]string{nil: "standard input row 3: the CA gave no answer", context.Canceled: "interrupted"} {
		lines, err := run(t, faultyIssuer{then}, table(cell(request(1)), cell(request(2))), batch.Options{})
		if err == nil {
			t.Error("no error")
		}
		wantLines(t, lines, "failed bad-request", "stopped "+want)
	}
}

func TestGuruxCSRs(t *testing.T) {
	for _, file := range testenv.CorpusFiles(t, "gurux/*.csr.*") {
		want := "would-issue"
		if strings.Contains(file, "wrong-curve") {
			want = "failed bad-request"
		}
		lines, err := run(t, catest.New(t, keys.P384), table(file), batch.Options{DryRun: true})
		check(t, err)
		wantLines(t, lines, want)
	}
}

func TestTheReportUsesTheProgramsHints(t *testing.T) {
	pki := catest.New(t, keys.P256)
	for want, hintOf := range map[string]func(error) string{
		"fill in its cell, or set Options.Template for all such rows": nil,
		"own hint for: the row names no template":                     func(err error) string { return "own hint for: " + err.Error() },
	} {
		var report bytes.Buffer
		manifest := must(batch.Read(strings.NewReader(table(cell(request(1))))))
		_, err := batch.Run(t.Context(), pki, manifest, batch.Options{Report: &report, Hint: hintOf})
		check(t, err)
		row := must(csv.NewReader(&report).ReadAll())[1]
		if got := row[len(row)-1]; got != want {
			t.Errorf("the hint is %q, want %q", got, want)
		}
	}
}
