package personalise

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func reportOf(t *testing.T, station *Station, meters []Meter, parallel int) (Summary, [][]string, error) {
	var report bytes.Buffer
	summary, err := station.Run(t.Context(), meters, RunOptions{Report: &report, Parallel: parallel})
	return summary, must(csv.NewReader(&report).ReadAll())[1:], err
}

func TestRowsOnOnePortTakeTurns(t *testing.T) {
	meters := make([]Meter, 3)
	for i, address := range []string{"serial:COM3", "serial:COM30", "serial:com3?baud=300"} {
		meters[i].Config.Address = address
	}
	if got := fmt.Sprint(byAddress(meters)); got != "[[0 2] [1]]" {
		t.Errorf("the lines are %s", got)
	}
}

func TestList(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	own := func(n byte) device {
		return r.meter(wrapper, func(c *simulator.Config) { c.Secrets.GUEK = bytes.Repeat([]byte{0xB0 + n}, 16) })
	}
	byFile, inline, common, wrongKey, wrongTitle := own(1), own(2), r.meter(wrapper, nil), own(3), r.meter(wrapper, nil)
	path := filepath.Join(filepath.Dir(r.keyFile(byFile)), "list.csv")
	rows := []struct{ row, outcome, message string }{
		{byFile.Config.Address + ";4D4D4D0000000065;meter.yaml;", "personalised", ""},
		{fmt.Sprintf("%s;;;%x", inline.Config.Address, inline.Secrets.GUEK), "personalised", ""},
		{common.Config.Address, "personalised", ""},
		{common.Config.Address, "failed", "the meter of row 4 has the system title 4D4D4D0000000067 too"},
		{wrongKey.Config.Address, "failed", "associate: the meter refused"},
		{wrongTitle.Config.Address + ";4D4D4D0000000002", "failed", "not 4D4D4D0000000002"},
		{"=B1B1B1B1", "failed", "meter: not a meter's address"},
		{common.Config.Address + ";4,1E+15", "failed", "title: a spreadsheet has turned it into a number"},
		{common.Config.Address + ";;absent.yaml", "failed", "absent.yaml"},
		{common.Config.Address + ";;" + strings.Repeat("B1", 16), "failed", "keys: it looks like a key"},
		{common.Config.Address + ";;;B1B1B1B1X", "failed", "guek: it must be an even number of hex digits"},
	}
	list := "Address;System title;Keys;GUEK\n"
	for _, row := range rows {
		list += row.row + "\n"
	}
	r.ok(os.WriteFile(path, []byte(list), 0o600))
	station, meters := must(NewStation(t.Context(), r.pki, Options{})), must(ReadListFile(path, r.client))
	summary, report, err := reportOf(t, station, meters, 0)
	if err != nil || summary.Personalised != 3 || summary.Failed != 8 || strings.Contains(fmt.Sprint(report), "B1B1") {
		t.Errorf("%+v, %v\n%q", summary, err, report)
	}
	for i, want := range rows {
		if got := report[i]; got[0] != fmt.Sprint(i+2) || got[3] != want.outcome || !strings.Contains(got[7], want.message) {
			t.Errorf("got %q, want %+v", got, want)
		}
	}
	if got, want := report[0][4], r.records(byFile)[0].Serial.String(); strings.TrimPrefix(got, "'") != want {
		t.Errorf("the report has the serial %s, not %s", got, want)
	}
	if summary, _, _ = reportOf(t, station, meters, 0); summary.Unchanged != 3 {
		t.Errorf("second run: %+v", summary)
	}
}

func TestManyMetersThatShareAKey(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	var meters []Meter
	var devices []device
	for row := range 40 {
		devices = append(devices, r.meter(wrapper, nil))
		meters = append(meters, Meter{Row: row, Config: devices[row].Config})
	}
	summary, report, err := reportOf(t, must(NewStation(t.Context(), &flakyCA{r.pki, 4}, Options{})), meters, 1)
	if testenv.WantError(t, err, "the CA is unavailable"); summary.Failed != 1 || summary.NotTried != 39 || report[39][3] != "not tried" {
		t.Errorf("a fault of the CA did not stop the run: %+v", summary)
	}
	if summary, _, err = reportOf(t, must(NewStation(t.Context(), r.pki, Options{})), meters, 0); err != nil || summary.Personalised != 40 {
		t.Fatalf("%+v, %v", summary, err)
	}
	for _, d := range devices {
		r.checkPersonalised(d, 2)
	}
}

func FuzzList(f *testing.F) {
	f.Add("meter,title,guek,physical address\ntcp://127.0.0.1:1,4D4D4D0000000001,A0A1A2A3A4A5A6A7A8A9AAABACADAEAF,17\n")
	f.Fuzz(func(t *testing.T, list string) {
		if strings.Contains(strings.ToLower(list), "key") {
			t.Skip("it would name files")
		}
		meters, _ := ReadList(strings.NewReader(list), dlms.Config{})
		for _, m := range meters {
			if m.Err == nil && dlms.CheckAddress(m.Config.Address) != nil {
				t.Errorf("row %d has the address %q", m.Row, m.Config.Address)
			}
		}
	})
}
