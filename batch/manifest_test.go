package batch_test

import (
	"archive/zip"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// title returns the title of meter n. It has only decimal digits, which is
// what spreadsheets spoil.
func title(n int) string { return fmt.Sprintf("414243%010d", n) }

func request(n int) *csr.Request {
	return must(csr.New(must(keys.Generate(keys.P256)), must(systitle.Parse(title(n)))))
}

func pemOf(n int) string { return string(request(n).PEM()) }

var keyPEM = string(must(must(keys.Generate(keys.P256)).PEM(nil)))

// folder writes files, by their slashed names, into a new working folder.
func folder(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, content := range files {
		check(t, os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(content), 0o600))
	}
}

func archive(files map[string]string) string {
	var buf bytes.Buffer
	w := zip.NewWriter(&buf)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		must(must(w.Create(name)).Write([]byte(files[name])))
	}
	must(0, w.Close())
	return buf.String()
}

// describe returns a line for each row, and for the error that ends them.
func describe(m *batch.Manifest, err error) (lines []string) {
	if err != nil {
		return []string{"error: " + err.Error()}
	}
	defer m.Close()
	for row, err := range m.Rows() {
		line := fmt.Sprintf("%d %s: ", row.Number, filepath.ToSlash(row.Source))
		switch {
		case err != nil:
			line = "error: " + err.Error()
		case row.Err != nil:
			line += row.Err.Error()
		default:
			got, _ := row.Request.Title()
			line += strings.TrimLeft(got.String()[6:], "0")
			if row.Title != nil {
				line += " expects " + row.Title.String()
			}
			line += " " + filepath.ToSlash(row.Template)
		}
		lines = append(lines, line)
	}
	return lines
}

// wantLines compares the beginnings of lines.
func wantLines(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("got\n\t%s\nwant\n\t%s", strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

func TestFolderAndArchiveAccountForEveryFile(t *testing.T) {
	files := map[string]string{
		"a.csr":            pemOf(1),
		"b/c.der":          string(request(2).Raw()),
		"d.txt":            fmt.Sprintf("% X", request(3).Raw()),
		"e.pem":            keyPEM + pemOf(4) + pemOf(5),
		"f.pem":            pemOf(6)[:200] + "\n" + pemOf(7),
		"g.csr":            "",
		"h.key":            keyPEM,
		"i.csv":            "csr\na.csr\n",
		"j.txt":            "Delivery note",
		".DS_Store":        "x",
		"Thumbs.db":        "x",
		"__MACOSX/b/c.der": "x",
	}
	all := map[string]string{"in.zip": archive(files)}
	for name, content := range files {
		all["in/"+name] = content
	}
	folder(t, all)
	for _, name := range []string{"in", "in.zip"} {
		lines := describe(batch.Open(name))
		for i := range lines {
			lines[i] = strings.Replace(lines[i], name+"/", "", 1)
		}
		wantLines(t, lines, "1 a.csr: 1", "2 b/c.der: 2", "3 d.txt: 3", "4 e.pem request 1: 4", "5 e.pem request 2: 5",
			"6 f.pem line 1: the PEM block has no END line", "7 f.pem line 5: 7", "8 g.csr: the file is empty",
			"9 h.key: this is a private key, not a CSR", "10 i.csv: this is a table", "11 j.txt: this is not a CSR")
	}
}

func TestADamagedBlockDoesNotStopABundle(t *testing.T) {
	bundle := "CSR:\n" + pemOf(1) + strings.Replace(pemOf(2), "MI", "M!", 1) + pemOf(3)[40:] + pemOf(4)
	utf16 := must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(bundle, "\n", "\r\n")))
	for _, text := range []string{bundle, utf16} {
		wantLines(t, describe(batch.Read(strings.NewReader(text))), "1 standard input line 2: 1",
			"2 standard input line 9: the PEM block is damaged", "3 standard input line 21: a PEM block ends that has no BEGIN line", "4 standard input line 22: 4")
	}
}

func TestBundleLongerThanAnyBuffer(t *testing.T) {
	const n = 4000
	bundle := strings.Repeat(pemOf(1), n)
	folder(t, map[string]string{"in/a.pem": bundle, "in.zip": archive(map[string]string{"a.pem": bundle})})
	for _, path := range []string{"in/a.pem", "in", "in.zip"} {
		lines := describe(batch.Open(path))
		if want := fmt.Sprintf("a.pem line %d: 1 ", 7*(n-1)+1); len(lines) != n || !strings.HasSuffix(lines[n-1], want) {
			t.Errorf("%s has %d rows, the last %q", path, len(lines), lines[len(lines)-1])
		}
	}
}

func TestAnEarlierRunsBundleIsSkippedWhateverItsSize(t *testing.T) {
	bundle := strings.Repeat(string(catest.Issue(t, catest.New(t, keys.P256), catest.Request(t, catest.Key(t, keys.P256), 1, "meter-tls")).Certificate.PEM()), 2000)
	folder(t, map[string]string{"in/a.pem": bundle, "in/b.csr": bundle, "in/c.pem": bundle + pemOf(1), "in/d.zip": archive(map[string]string{"e.csr": pemOf(2)})})
	var lines []string
	_, err := batch.Run(t.Context(), catest.New(t, keys.P256), must(batch.Open("in")), batch.Options{
		Template: catest.Template(t, "meter-datasign"), DryRun: true,
		Each: func(r batch.Result) { lines = append(lines, fmt.Sprint(r.Outcome, " ", r.Err)) },
	})
	check(t, err)
	wantLines(t, lines, "skipped this is a certificate", "failed this is a certificate", "would-issue", "failed this is an archive")
}

func TestATemplateCellCannotNameADevice(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no /dev/null")
	}
	lines, err := run(t, catest.New(t, keys.P256), table(cell(request(1))+",/dev/null"), batch.Options{DryRun: true})
	check(t, err)
	wantLines(t, lines, "failed /dev/null: this is not a regular file")
}

func TestTable(t *testing.T) {
	folder(t, map[string]string{
		"shift/in/1.csr":    pemOf(1),
		"shift/in/17.csr":   pemOf(17),
		"shift/Zähler.csr":  pemOf(2),
		"shift/private.key": keyPEM,
		"shift/list.csv": strings.Join([]string{
			"Line 2, late shift",
			"No.;CSR;System Title;Template",
			`1;in\1.csr;` + title(1) + ";meter-tls",
			"2;Z\xE4hler.csr;;own.yaml",
			`3;"` + pemOf(3) + `";0x` + title(3),
			"4;" + base64.StdEncoding.EncodeToString(request(4).Raw()),
			";;;",
			"5;in/17.csr;4,14243E+15",
			"6;in/17.csr;" + title(10),
			"7;in/17.csr;meter 17",
			"8;in/none.csr",
			"9;;" + title(9),
			"10;private.key",
			"11;" + strings.Join(strings.Split(keyPEM, "\n")[1:4], ""),
			"12;in",
		}, "\r\n"),
	})
	lines := describe(batch.Open("shift/list.csv"))
	for i := range lines {
		_, lines[i], _ = strings.Cut(lines[i], " shift/list.csv ")
	}
	wantLines(t, lines,
		"row 3 ("+filepath.ToSlash(`in\1.csr`)+"): 1 expects "+title(1)+" meter-tls",
		"row 4 (Z\xE4hler.csr): 2 shift/own.yaml",
		"row 5: 3 expects "+title(3),
		"row 6: 4",
		`row 8 (in/17.csr): the system title is "4,14243E+15": a spreadsheet has turned it into a number`,
		"row 9 (in/17.csr): the system title is "+title(10)+", but the CSR is for "+title(17)+": a spreadsheet has turned it into a number and rounded it",
		`row 10 (in/17.csr): "meter 17" is not a system title`,
		"row 11 (in/none.csr): ",
		"row 12: the csr cell is empty",
		"row 13 (private.key): this is a private key, not a CSR",
		"row 14: this is a private key, not a CSR",
		"row 15 (in): this is not a regular file")
}

func TestWorkbook(t *testing.T) {
	f := excelize.NewFile()
	var book bytes.Buffer
	check(t, f.SetSheetRow("Sheet1", "A1", &[]any{"Title", "CSR"}),
		f.SetSheetRow("Sheet1", "A2", &[]any{title(1), pemOf(1)}),
		f.SetSheetRow("Sheet1", "A3", &[]any{4142430000000002, pemOf(2)}), f.Write(&book), f.Close())
	wantLines(t, describe(batch.Read(&book)), "2 standard input row 2: 1 expects "+title(1),
		`3 standard input row 3: the system title is "4142430000000002": a spreadsheet has turned it into a number`)
}

func TestUnreadableManifests(t *testing.T) {
	oneLine := strings.ReplaceAll(pemOf(1), "\n", "")
	for content, want := range map[string]string{
		"":                                    "the file is empty",
		"a.csr\nb.csr\n":                      `no header row with a column "csr"`,
		"title,pkcs10\n1," + oneLine:          `no header row with a column "csr"`, // never a bundle without its titles
		"title,csr\n1," + pemOf(1):            "row 2: a PEM block runs over several rows",
		pemOf(1) + strings.Repeat("x", 2<<20): "line 7: no PEM block ends within 1 MiB",
		archive(map[string]string{"a": "b"})[:40]:               "damaged or cut short",
		archive(map[string]string{"META-INF/manifest.xml": ""}): "not an XLSX workbook",
	} {
		lines := describe(batch.Read(strings.NewReader(content)))
		testenv.WantError(t, errors.New(lines[len(lines)-1]), "error: standard input", want)
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(pemOf(1) + keyPEM + pemOf(2))
	f.Add("title;csr\n" + title(1) + `;"` + pemOf(1) + `"`)
	f.Add(archive(map[string]string{"a.csr": pemOf(1), "b.der": string(request(2).Raw())}))
	f.Add(string(request(1).Raw()))
	f.Fuzz(func(t *testing.T, content string) {
		m, err := batch.Read(strings.NewReader(content))
		if err != nil {
			return
		}
		last := 0
		for row, err := range m.Rows() {
			if err == nil && ((row.Request == nil) == (row.Err == nil) || row.Number <= last) {
				t.Fatalf("after row %d comes %+v", last, row)
			}
			last = row.Number
		}
	})
}
