package revokelist_test

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/revokelist"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// A fixture reads lists in which T1, T2, S1, PEM1 and the like stand for the
// system titles, serials and certificates of two meters.
type fixture struct {
	reader         revokelist.Reader
	expand, shrink *strings.Replacer
}

func newFixture(t testing.TB) fixture {
	pki := catest.New(t, keys.P256)
	dir := t.TempDir()
	chain, err := pki.Chain(t.Context(), "")
	if err != nil {
		t.Fatal(err)
	}
	files := map[string][]byte{"sub.pem": chain[0].PEM()}
	long := []string{"CAPEM", string(chain[0].PEM())}
	var short []string
	for n := 1; n <= 2; n++ {
		request := catest.Request(t, catest.Key(t, keys.P256), n, "meter-datasign")
		issued := catest.Issue(t, pki, request)
		record, err := json.Marshal(issued)
		if err != nil {
			t.Fatal(err)
		}
		files[fmt.Sprint(n, ".pem")] = issued.Certificate.PEM()
		for name, value := range map[string]string{
			"T": issued.Title.String(), "S": issued.Serial.String(), "PEM": string(issued.Certificate.PEM()), "JSON": string(record),
			"CSR": string(request.CSR.PEM()), "BASE": base64.StdEncoding.EncodeToString(issued.Certificate.Raw()),
		} {
			long = append(long, fmt.Sprint(name, n), value)
			short = append(short, value, fmt.Sprint(name, n))
		}
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	reader := revokelist.Reader{Path: filepath.Join(dir, "list"), Warn: func(...string) {}}
	reader.ReadCertificate = func(path string) (*cert.Certificate, error) {
		data, err := os.ReadFile(filepath.Join(dir, filepath.Base(path)))
		if err != nil {
			return nil, err
		}
		certificates, err := cert.Decode(data)
		if err != nil {
			return nil, err
		}
		return certificates[0], nil
	}
	return fixture{reader, strings.NewReplacer(long...), strings.NewReplacer(short...)}
}

// read returns the selectors, such as "S1+T1", with a ? after an unlabelled one.
func (f fixture) read(list string) (string, error) {
	entries, err := f.reader.Read([]byte(f.expand.Replace(list)))
	var all []string
	for _, entry := range entries {
		s := entry.Selector
		parts := []string{s.Serial.String(), s.Profile.String()}
		if s.Certificate != nil {
			parts[0] = string(s.Certificate.PEM())
		}
		if s.Title != nil {
			parts = append(parts, s.Title.String())
		}
		text := strings.Join(strings.Fields(f.shrink.Replace(strings.Join(parts, " "))), "+")
		if s.Unlabelled {
			text += "?"
		}
		all = append(all, text)
	}
	return strings.Join(all, " "), err
}

const dump = `Certificate:
    Data:
        Serial Number:
            10:01
        X509v3 Authority Key Identifier:
            serial:10:02
    Signature Value:
        30:45:02:21:
        10:03
`

var goodLists = []struct{ list, want string }{
	{"# scrapped\nT1\n\n\u200e10 01\n2.pem\n", "T1? 1001 PEM2"},
	{"serial=T1\n0xT2\n", "T1 T2"}, // serials of eight bytes
	{"JSON1\nJSON2\n", "S1 S2"},
	{`{"ca":"old","serial":"1001","title":"T1","adopted":true}`, "1001+T1"},
	{"PEM1PEM2", "PEM1 PEM2"},
	{"BASE1\n", "PEM1"},
	{dump + "PEM1" + dump + "PEM2", "PEM1 PEM2"},
	{"subject=CN = T1\nserial=S1\n1.pem\n# not T2\nPEM1", "PEM1"},
	{"T1,\"PEM1\"\nT2,\"PEM2\"\n", "PEM1 PEM2"},
	{"title,certificate\nT1,\"PEM1\"\nT2,\n", "PEM1+T1 T2"},
	{"title,old one\nT1,\"PEM1\"\n", "PEM1+T1"},
	{"title,certificate\nT1,1.pem\nT2,yes\n", "PEM1+T1 T1 T2"},
	{"site,certificate\nNorth,BASE1\nSouth,2.pem\n", "PEM1 PEM2"},
	{"title,replaced by,\nT1,T2,scrapped\n", "T1"},
	{"title,csr\nT2,\"CSR2\"\n", "T2"},
	{"Scrapped\n24-12-26\nSerial;System title\nS1;T1\nS2;\n", "S1+T1 S2"},
	{"Serial,Certificate serial\n1001,S1\n", "S1"},
	{"Serial Number,Title,System title\n1001,Dr,T1\n", "T1"},
	{"title,profile\nT1,datasign\nT2,residential\n", "datasign+T1 T2"},
	{"title,outcome,serial\nT1,issued,S1\nT2,failed,\n", "S1+T1"},
}

func TestEveryRowBecomesAnEntry(t *testing.T) {
	f := newFixture(t)
	for _, c := range goodLists {
		if got, err := f.read(c.list); got != c.want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", c.list, got, err, c.want)
		}
	}
}

func TestAnUnclearRowRefusesTheList(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct{ list, want string }{
		{"T2\nPEM1", `line 1: "T2" is outside the PEM`},
		{"T1\nPEM1", `line 1: "T1" is outside the PEM`},
		{"\n1001,scrapped\nPEM1", `line 2: "1001" is outside the PEM`},
		{"PEM1also stolen: T2\n", `"T2" is outside the PEM`},
		{"PEM1   S2\n", `"S2" is outside the PEM`},
		{"PEM12.pem\n", `"2.pem" is outside the PEM`},
		{"T1,\"PEM1\"\nT2,\n", `"T2" is outside the PEM`},
		{"PEM1CSR2", "not a certificate"},
		{"PEM1CAPEM", "the certificate of the CA"},
		{"T1\nsub.pem\n", "line 2: the list holds the certificate of the CA"},
		{"certificate\nsub.pem\n", "row 2: the list holds the certificate of the CA"},
		{"T1\n#N/A\n", `line 2: "#N/A" is not a serial`},
		{"T1\ntitle\nT2\n", "row 1 has a value in the column"},
		{"T1\nsite,title\nNorth,T2\n", "row 1 seems to name a certificate or a meter"},
		{"1.pem\ntitle\nT2\n", "row 1 seems to name"},
		{"site;title\nNorth;T1\nserial,title\nS2,T2\n", "row 2 seems to name"}, // two exports, joined
		{"title,outcome\nT1,issued\nT2,failed\n", `row 3: the outcome of this row is "failed"`},
		{"serial,title\nS1,T1\n,T2\n", "row 3: the serial is missing"},
		{"site,title\nNorth,T1\nSouth,\n", "row 3: it has no system title"},
		{"serial,certificate\nS2,\"PEM1\"\n", "row 2: the serial is S2, but"},
		{"title,certificate\nT1,\"PEM1PEM2\"\n", "row 2: it holds 2 certificates"},
		{"title,system title\nT1,T2\n", `row 2: the column "system title" has T2`},
		{"Serial Number\n1001\n", `"Serial Number" could hold`},
		{"title,outcome,datasign\nT1,personalised,S1\nT2,failed,\n", "row 3: the outcome"},
		{"[\n {\n  \"serial\": \"S1\"\n }\n]\n", "not one record on each line"},
		{"title\n", "names no certificate"},
	} {
		got, err := f.read(c.list)
		if got != "" {
			t.Errorf("%q gives %q", c.list, got)
		}
		testenv.WantError(t, err, f.expand.Replace(c.want))
	}
}

// LibreOffice saved this workbook with a filter that shows one meter of three.
func TestASecondListBesideTheFirstIsRefused(t *testing.T) {
	f := newFixture(t)
	for _, list := range []string{"title,,\nT1,,T2\n", "title,note\nT1,stolen,S2\n", ",title\n2.pem,T1\n"} {
		_, err := f.read(list)
		testenv.WantError(t, err, "row 2: a column without a name")
	}
}

func TestAFilteredWorkbookIsRefused(t *testing.T) {
	_, err := revokelist.Reader{Path: "filtered.xlsx"}.Read(testenv.ReadFile(t, filepath.Join("testdata", "filtered.xlsx")))
	testenv.WantError(t, err, "filtered.xlsx: ", "hidden or filtered rows: 2 of 3")
}

func TestTheFleetIsNotRevokedInPlaceOfASheetWithoutAHeader(t *testing.T) {
	workbook := func(firstSheet ...any) []byte {
		f := excelize.NewFile()
		defer f.Close()
		_, err := f.NewSheet("Fleet")
		err = errors.Join(err,
			f.SetSheetCol("Sheet1", "A1", &firstSheet),
			f.SetSheetCol("Fleet", "A1", &[]string{"System title", "4D4D4D0000000001", "4D4D4D0000000002"}))
		data, errWrite := f.WriteToBuffer()
		if err := errors.Join(err, errWrite); err != nil {
			t.Fatal(err)
		}
		return data.Bytes()
	}
	reader := revokelist.Reader{Path: "meters.xlsx"}
	_, err := reader.Read(workbook("Scrapped meter", "4D4D4D0000000002"))
	testenv.WantError(t, err, `row 2 of the sheet "Sheet1" seems to name a certificate or a meter`)

	entries, err := reader.Read(workbook("Cover sheet", 2026, 0.1234567890123456))
	if len(entries) != 2 || err != nil {
		t.Errorf("with a cover sheet: got %d entries, %v", len(entries), err)
	}
}

func FuzzRead(f *testing.F) {
	fixture := newFixture(f)
	for _, c := range goodLists {
		f.Add(c.list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		got, err := fixture.read(list)
		if (got == "") != (err != nil) {
			t.Errorf("entries %q with the error %v", got, err)
		}
	})
}
