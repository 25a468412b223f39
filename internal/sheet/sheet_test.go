package sheet

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var columns = []Column{{Name: "csr", Required: true}, {Name: "system title", Aliases: []string{"title"}}}

// read returns a table as "row:csr/title", with a # after a number.
func read(data string) (string, error) {
	table, err := Open("-", strings.NewReader(data), columns...)
	if err != nil {
		return "", err
	}
	defer table.Close()
	var rows []string
	for row, err := range table.Rows() {
		if err != nil {
			return "", err
		}
		title := row.Cell("system title")
		if title.Number {
			title.Text += "#"
		}
		rows = append(rows, fmt.Sprintf("%d:%s/%s", row.Number, row.Cell("csr").Text, title.Text))
	}
	return strings.Join(rows, " "), nil
}

func utf16(s string, bom unicode.BOMPolicy) string {
	s, _ = unicode.UTF16(unicode.LittleEndian, bom).NewEncoder().String(s)
	return s
}

var texts = []struct{ name, data, want string }{
	{"commas", "csr,title\na,1\nb,2\n", "2:a/1 3:b/2"},
	{"semicolons, CR LF, no last ending", "title;csr\r\n1;a,b\r\n2;c", "2:a,b/1 3:c/2"},
	{"tabs, bare CR", "csr\ttitle\ra\t1\rb\t\r", "2:a/1 3:b/"},
	{"bars", "csr|title\na|1\n", "2:a/1"},
	{"spaces", "csr    title\n\"a b\"  1\n", "2:a b/1"},
	{"lone title", "CSR,\nno,csr\n1,a\n", "3:a/"},
	{"a row like the header", "csr,type\na,x\nb,CSR,late\n", "2:a/ 3:b/"},
	{"sep line", "sep=#\r\ncsr#title\r\na#1\r\n", "2:a/1"},
	{"quoted sep line", "\uFEFF\"sep=;\"\ncsr;title\na;1\n", "2:a/1"},
	{"UTF-16", utf16("csr\ttitle\r\nä\t1\r\n", unicode.UseBOM), "2:ä/1"},
	{"UTF-16 without a mark", utf16("csr,title\na,1\n", unicode.IgnoreBOM), "2:a/1"},
	{"code page", "csr;title;Pr\xFCfer\na;1\xA0;M\xFCller\n", "2:a/1"},
	{"header spelling", " CSR , System_Title (hex)\na,1\n", "2:a/1"},
	{"title above, empty rows", "CSR\nShift 3, line 2\n\n,,\nno,csr,title\n\n7,a,1\n,,\n", "7:a/1"},
	{"name before alias", "title,csr,system title\nDr,a,1\n", "2:a/1"},
	{"one column", "csr\na,b;c\n", "2:a,b;c/"},
	{"quotes", "csr,title\n\"a\r\n\"\"b\"\"\", \"1\" \n5\" disk,2\n", "2:a\n\"b\"/1 3:5\" disk/2"},
	{"marked as text", "csr,title\na,'01\nb,=\"02\"\nc,\"=\"\"03\"\"\"\n", "2:a/01 3:b/02 4:c/03"},
	{"two files joined", "csr,title\na,1\n\uFEFFcsr,title\nb,2\n\x1A", "2:a/1 4:b/2"},
}

func TestText(t *testing.T) {
	for _, c := range texts {
		if got, err := read(c.data); got != c.want || err != nil {
			t.Errorf("%s: got %q, %v, want %q", c.name, got, err, c.want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, data := range map[string]string{
		`standard input: no header row with a column "csr"`: "file,title\na,1\n",
		"no header row":                           "The csr files follow\na\n",
		"the file is empty":                       "",
		`row 1: two columns are named "csr"`:      "csr,CSR\na,b\n",
		"row 2: a quote is never closed":          "csr,note\na,\"x\nb,y\n",
		"row 3: a quote is never closed":          "csr,note\na,\nb,\"x\nc,y\nd,\"z\"\n",
		"row 2: the row is longer than the limit": "csr\n" + strings.Repeat("a", rowLimit+1),
		"row 1: the row has more than 16384":      "csr" + strings.Repeat(",x", maxColumns),
		"row 2: the row has more than 16384":      "csr,title\n" + strings.Repeat(",", maxColumns),
		"consecutive rows are empty":              "csr\n" + strings.Repeat("\n", maxRows+1),
		"XLS workbook":                            "\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1",
		"damaged or cut short":                    "PK\x03\x04 and no more",
	} {
		_, err := read(data)
		testenv.WantError(t, err, want)
	}
}

// xlsx has excelize, an independent implementation, write a workbook.
func xlsx(t testing.TB, fill func(f *excelize.File) error) string {
	t.Helper()
	f := excelize.NewFile()
	var buf bytes.Buffer
	if err := errors.Join(fill(f), f.Write(&buf), f.Close()); err != nil {
		t.Fatal(err)
	}
	return buf.String()
}

func shift(f *excelize.File) error {
	_, err := f.NewSheet("Shift")
	return errors.Join(err,
		f.SetCellValue("Sheet1", "A1", "Read me"),
		f.SetCellValue("Shift", "A1", "Line 2"),
		f.SetSheetRow("Shift", "B3", &[]any{"System Title", nil, "CSR"}),
		f.SetSheetRow("Shift", "B4", &[]any{"0011", "x", "a\r\nb"}),
		f.SetSheetRow("Shift", "B6", &[]any{4142430000000011}),
		f.SetCellRichText("Shift", "D6", []excelize.RichTextRun{{Text: "c"}, {Text: "d", Font: &excelize.Font{Bold: true}}}))
}

func TestWorkbook(t *testing.T) {
	if got, err := read(xlsx(t, shift)); got != "4:a\r\nb/0011 6:cd/4142430000000011#" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	inline := xlsx(t, func(f *excelize.File) error {
		w, err := f.NewStreamWriter("Sheet1")
		return errors.Join(err, w.SetRow("A1", []any{"csr"}), w.SetRow("A2", []any{"a"}), w.Flush())
	})
	if got, err := read(inline); got != "2:a/" || err != nil {
		t.Errorf("inline strings: got %q, %v", got, err)
	}
	twice := func(f *excelize.File) error { return errors.Join(shift(f), f.SetCellValue("Sheet1", "A2", "csr")) }
	_, err := read(xlsx(t, twice))
	testenv.WantError(t, err, `"Sheet1" and "Shift" both have the header`)
	hidden := xlsx(t, func(f *excelize.File) error { return errors.Join(twice(f), f.SetSheetVisible("Shift", false)) })
	if got, err := read(hidden); got != "" || err != nil {
		t.Errorf("hidden sheet: got %q, %v", got, err)
	}
}

// withSheet returns the workbook of shift with other XML for its sheet.
func withSheet(t testing.TB, book, xml string) string {
	t.Helper()
	in, err := zip.NewReader(strings.NewReader(book), int64(len(book)))
	var buf bytes.Buffer
	out := zip.NewWriter(&buf)
	for _, f := range in.File {
		if f.Name != "xl/worksheets/sheet2.xml" {
			err = errors.Join(err, out.Copy(f))
		}
	}
	w, _ := out.CreateHeader(&zip.FileHeader{Name: "xl/worksheets/sheet2.xml"})
	_, _ = io.WriteString(w, xml)
	if err = errors.Join(err, out.Close()); err != nil {
		t.Fatal(err)
	}
	return buf.String()
}

const sheetStart = `<worksheet><sheetData><row><c t="str"><f>"x"</f><v>csr</v></c></row>`

func TestAFormulaWithoutAResultIsNotAnEmptyCell(t *testing.T) {
	rows := `<row><c><f>B2</f><v/></c></row><row><c t="str"><f>B3</f></c></row><row><c t="str"><f>""</f><v></v></c></row></sheetData></worksheet>`
	if got, err := read(withSheet(t, xlsx(t, shift), sheetStart+rows)); got != "2:"+uncalculated+"/ 3:"+uncalculated+"/" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestADamagedWorkbookIsAnError(t *testing.T) {
	book := xlsx(t, shift)
	for want, rest := range map[string]string{
		"unexpected EOF":        `<row><c><v>1</v></c></row>`,
		"string that is not":    `<row><c t="s"><v>99</v></c></row>`,
		"row 1 follows row 1":   `<row r="1"/>`,
		"beyond the limit":      `<row r="99999999999999999999999"/>`,
		"out of order":          `<row><c r="B2"/><c r="A2"/></row>`,
		"row 2 is too long":     `<row><c r="ZZZZZZZZZZZZZZZ2"/></row>`,
		"nested more than":      strings.Repeat("<a>", 100),
		"longer than the limit": strings.Repeat(" ", 2*rowLimit),
	} {
		_, err := read(withSheet(t, book, sheetStart+rest))
		testenv.WantError(t, err, "cannot read the workbook", want)
	}
}

func TestASmallWorkbookCannotCauseMuchWork(t *testing.T) {
	// Each sheet only declares its size: the refusal must come before it is read.
	declaring := func(sheets int, size uint64) string {
		var relations, index string
		for i := range sheets {
			relations += fmt.Sprintf(`<R Id="%d" Type="worksheet" Target="s.xml"/>`, i)
			index += fmt.Sprintf(`<sheet id="%d"/>`, i)
		}
		var buf bytes.Buffer
		out := zip.NewWriter(&buf)
		for name, xml := range map[string]string{"xl/_rels/workbook.xml.rels": relations, "xl/workbook.xml": index} {
			w, _ := out.Create(name)
			_, _ = io.WriteString(w, "<a>"+xml+"</a>")
		}
		_, err := out.CreateRaw(&zip.FileHeader{Name: "xl/s.xml", UncompressedSize64: size})
		if err = errors.Join(err, out.Close()); err != nil {
			t.Fatal(err)
		}
		return buf.String()
	}
	_, err := read(declaring(1, partLimit+1))
	testenv.WantError(t, err, "unpacks to more than 1024 MiB")
	for _, book := range []string{declaring(1, 100<<20), declaring(100, 1<<20)} {
		_, err = read(book)
		testenv.WantError(t, err, "more than 100 times its size")
	}

	book := xlsx(t, shift)
	const end = `</sheetData></worksheet>`
	coloured := strings.Repeat(`<row><c r="XFD1" s="1"/></row>`, 5000) + `<row><c/><c r="C1"/></row><row><c><v>7</v></c></row>`
	if got, err := read(withSheet(t, book, sheetStart+coloured+end)); got != "5003:7/" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestCellsCountAsWrittenOut(t *testing.T) {
	for _, cell := range []string{`<c t="s"><v>0</v></c>`, `<c r="BZ1"><v>1</v></c>`} {
		book := withSheet(t, xlsx(t, shift), "<a>"+strings.Repeat("<row>"+cell+"</row>", 10)+"</a>")
		archive, err := zip.NewReader(strings.NewReader(book), int64(len(book)))
		if err != nil {
			t.Fatal(err)
		}
		w := &workbook{
			parts:   map[string]*zip.File{"sheet": archive.File[len(archive.File)-1]},
			strings: bytes.Repeat([]byte("a"), 1000), ends: []int32{1000}, cellsLeft: 5000,
		}
		_, err = findHeader(w.records("sheet"), columns)
		testenv.WantError(t, err, "the cells, written out, would fill more than")
	}
}

func TestHex(t *testing.T) {
	for _, c := range []Cell{{"4.14243E+15", false}, {"4,14243E+15", false}, {"4E+15", false}, {"4,142,430,000,000,010", false},
		{"4142430000000010.00", false}, {"12345678", false}, {"4142430000000100000", false}, {"4142430000000011", true}} {
		_, err := c.Hex(16)
		testenv.WantError(t, err, "turned it into a number")
	}
	for _, s := range []string{"", "4142430000000010", "414243000000E123", "41 42 43 00 00 00 00 01", "41-42-43-00-00-00-00-1E"} {
		if got, err := (Cell{Text: s}).Hex(16); got != s || err != nil {
			t.Errorf("%q: got %q, %v", s, got, err)
		}
	}
	for got, want := range map[string]bool{"4142430000000190": true, "4142430000000200": true, "4142430000000197": false, "4142430000000180": false} {
		if Rounded(got, "4142430000000197") != want {
			t.Errorf("Rounded(%s) is not %v", got, want)
		}
	}
}

func TestPath(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"Zähler", "счётчик", "é", "й"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for cell, want := range map[string]string{`in\a.csr`: "in/a.csr", "Z\xE4hler": "Zähler", "\xF1\xF7\xB8\xF2\xF7\xE8\xEA": "счётчик"} {
		if got, err := (Cell{Text: cell}).Path(dir); got != filepath.Join(dir, want) || err != nil {
			t.Errorf("%q: got %q, %v", cell, got, err)
		}
	}
	_, err := Cell{Text: "\xE9"}.Path(dir)
	testenv.WantError(t, err, "depending on the code page")
	_, err = Cell{Text: "x\xE9"}.Path(dir)
	testenv.WantError(t, err, "no file is named")
	_, err = Cell{Text: `\\.\pipe\a.csr`}.Path(dir)
	testenv.WantError(t, err, "another network share")
}

func TestReport(t *testing.T) {
	var buf bytes.Buffer
	r := NewReport(&buf, "csr", "title")
	err := errors.Join(r.Write("=1+1", "4142430000000011"), r.Write("a;@b", "414243000000E123"), r.Write("\t-1\n\x1b", "4D4D4D0000BC614E"), r.Write(" +1", "12"), r.Flush())
	want := "\uFEFFcsr,title\n'=1+1,'4142430000000011\na;'@b,'414243000000E123\n\\x09-1\\x0A\\x1B,4D4D4D0000BC614E\n' +1,12\n"
	if buf.String() != want || err != nil {
		t.Fatalf("got %q, %v", buf.String(), err)
	}
	if got, _ := read(want); !strings.HasPrefix(got, "2:=1+1/4142430000000011 ") {
		t.Errorf("read back as %q", got)
	}
}

func FuzzText(f *testing.F) {
	for _, c := range texts {
		f.Add(c.data)
	}
	f.Fuzz(func(t *testing.T, data string) {
		if _, err := read(data); err != nil && !strings.HasPrefix(err.Error(), "standard input: ") {
			t.Errorf("%q does not name the file", err)
		}
		for _, cell := range strings.Split(escapeCell(data), ";") {
			if strings.IndexAny(cell, "=+-@\t\r") == 0 {
				t.Errorf("%q would run as a formula", cell)
			}
		}
	})
}

func FuzzWorksheet(f *testing.F) {
	book := xlsx(f, shift)
	f.Add(sheetStart + `<row r="3"><c r="A3" t="s"><v>1</v></c><c t="inlineStr"><is><r><t>a</t></r><rPh><t>b</t></rPh></is></c></row></sheetData></worksheet>`)
	f.Fuzz(func(t *testing.T, xml string) {
		if _, err := read(withSheet(t, book, xml)); err != nil && !strings.HasPrefix(err.Error(), "standard input: ") {
			t.Errorf("%q does not name the file", err)
		}
	})
}
