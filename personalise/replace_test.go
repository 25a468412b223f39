package personalise

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// The report's columns.
const (
	outcomeColumn = 3
	hintColumn    = 8
	pendingColumn = 9
	revokedColumn = 10
)

// startMeters returns personalised meters, and the rows of their list.
func (r *fixture) startMeters(count int) (devices []device, meters []Meter) {
	for i := range count {
		d := r.meter(wrapper, nil)
		must(r.personalise(d.Config, Options{}))
		devices = append(devices, d)
		meters = append(meters, Meter{Row: i + 2, Config: d.Config})
	}
	return devices, meters
}

func (r *fixture) run(meters []Meter, o Options, journal string) (Summary, [][]string) {
	r.Helper()
	var report bytes.Buffer
	summary, err := must(NewStation(r.Context(), r.pki, o)).Run(r.Context(), meters, RunOptions{Report: &report, Journal: journal})
	r.ok(err)
	return summary, must(csv.NewReader(&report).ReadAll())[1:]
}

func TestMeterThatLostOneKeyKeepsTheOther(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	lost := must(r.personalise(d.Config, Options{})).Certificates[1].Certificate
	client := must(dlms.Dial(t.Context(), d.Config))
	held := must(client.Certificates(t.Context()))
	i := slices.IndexFunc(held, func(s dlms.StoredCertificate) bool { return s.Is(lost) })
	r.ok(client.RemoveCertificate(t.Context(), held[i]))
	r.ok(client.Close())

	_, err := r.personalise(d.Config, Options{})
	wantRefusal(t, err, "revoke that certificate and run again", lost.Serial().String())

	must(r.pki.Revoke(t.Context(), []ca.Selector{{Certificate: lost}}, ca.RevokeOptions{Reason: cert.CessationOfOperation}))
	result := must(r.personalise(d.Config, Options{}))
	if !result.Certificates[0].Existing || result.Certificates[1].Existing || len(result.Revoked) > 0 {
		t.Errorf("following the hint gives %+v", result)
	}
}

func TestReplaceColumn(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	devices, _ := r.startMeters(3)
	list := fmt.Sprintf("meter,Replace\n%s,\n%s,YES\n%s,no\n", devices[0].Config.Address, devices[1].Config.Address, devices[2].Config.Address)
	meters := must(ReadList(strings.NewReader(list), r.client))
	old := r.records(devices[1])

	summary, report := r.run(meters, Options{}, "")
	if summary.Personalised != 1 || summary.Unchanged != 2 || summary.Revoked != 2 {
		t.Errorf("%+v", summary)
	}
	if want := fmt.Sprint(old[0].Serial, old[1].Serial); report[1][revokedColumn] != want {
		t.Errorf("the report names %q as revoked, want %q", report[1][revokedColumn], want)
	}
	_, report = r.run(meters, Options{Replace: true}, "")
	if report[0][outcomeColumn] != "personalised" || report[2][outcomeColumn] != "unchanged" {
		t.Errorf("a row's no must win over Replace, and an empty cell must not: %q", report)
	}
}

func TestListsThatAreRefusedWhole(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	for list, want := range map[string]string{
		"meter,replace\ntcp://127.0.0.1:1,\ntcp://127.0.0.1:2,maybe\n":          "row 3: replace: the value is neither yes nor no",
		"meter,title\ntcp://127.0.0.1:1,\ntcp://127.0.0.1:2,4D4D4D0000000001\n": "row 3: the meter has the client's system title",
		"meter,title\ntcp://127.0.0.1:1,\nsocket 2,4D4D4D0000000001\n":          "row 3: the meter has the client's system title",
		"tcp://127.0.0.1:1,\nmeter,title\ntcp://127.0.0.1:2,\n":                 "the header is below it",
	} {
		_, err := ReadList(strings.NewReader(list), r.client)
		testenv.WantError(t, err, want)
	}

	_, meters := r.startMeters(2)
	station := must(NewStation(t.Context(), r.pki, Options{Replace: true}))
	for want, title := range map[string]int{"the client's system title": 1, "rows 2 and 3 both have the system title": 101} {
		meters[1].Config.MeterTitle = new(catest.Title(title))
		summary, err := station.Run(t.Context(), meters, RunOptions{})
		testenv.WantError(t, err, want)
		if summary.NotTried != 2 {
			t.Errorf("%s: %+v", want, summary)
		}
	}
}

// The first run stops after 0, 5, 10... messages to the second meter.
func TestRerunOfAReplacementKeepsWhatIsFinished(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	journal := filepath.Join(t.TempDir(), "list.replacing")
	for messages := 0; ; messages += 5 {
		devices, meters := r.startMeters(2)
		line := r.startProxy(devices[1], messages, ignoreMessage)
		first, _ := r.run([]Meter{meters[0], {Row: 3, Config: line.Config}}, Options{Replace: true}, journal)
		line.close()
		if first.Failed == 0 {
			break
		}
		finished := devices[0].Meter.Certificates()

		second, _ := r.run(meters, Options{Replace: true}, journal)
		if second.Failed != 0 || second.ReplacedEarlier == 0 || !slices.Equal(devices[0].Meter.Certificates(), finished) {
			t.Fatalf("after %d messages: the finished meter was redone: %+v", messages, second)
		}
		r.checkPersonalised(devices[1], 2)
		records := r.records(devices[1])
		if records[0].Revocation == nil || records[1].Revocation == nil {
			t.Errorf("after %d messages: an old certificate of the interrupted meter is still valid", messages)
		}
		// Only a certificate that never reached the meter is issued twice.
		// All but two of its certificates are revoked, and two of the other meter.
		if len(records) > 5 || first.Revoked+second.Revoked != len(records) {
			t.Errorf("after %d messages: %d records; %d and %d revoked", messages, len(records), first.Revoked, second.Revoked)
		}
		if _, err := os.Stat(journal); err == nil {
			t.Fatal("the journal of a finished replacement is still there")
		}
	}
}

func TestJournalFiles(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	devices, meters := r.startMeters(1)
	journal := filepath.Join(t.TempDir(), "list.replacing")
	r.ok(os.WriteFile(journal, []byte("something else\n"), 0o600))
	_, err := must(NewStation(t.Context(), r.pki, Options{Replace: true})).Run(t.Context(), meters, RunOptions{Journal: journal})
	testenv.WantError(t, err, "not the record of an unfinished replacement")

	// An editor has saved it with a BOM and CRLF, and the last line is torn.
	old := r.records(devices[0])
	text := fmt.Sprintf("\ufeff%s\r\n%v\r\n%.10s", journalHeader, old[0].Serial, old[1].Serial.String())
	r.ok(os.WriteFile(journal, []byte(text), 0o600))
	_, report := r.run(meters, Options{Replace: true}, journal)
	if strings.TrimPrefix(report[0][revokedColumn], "'") != old[1].Serial.String() {
		t.Errorf("revoked %q, want only %v", report[0][revokedColumn], old[1].Serial)
	}
}

func TestFailedRowNamesThePendingCertificate(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, func(c *simulator.Config) { c.Faults = []simulator.Fault{simulator.WrongExport} })
	for run := range 2 {
		_, report := r.run([]Meter{{Row: 2, Config: d.Config}}, Options{}, "")
		if got := strings.TrimPrefix(report[0][pendingColumn], "'"); got != r.records(d)[0].Serial.String() {
			t.Errorf("run %d: the pending column has %q", run, got)
		}
		if fix := report[0][hintColumn]; strings.Contains(fix, "--replace") || run == 1 && !strings.Contains(fix, `column "replace"`) {
			t.Errorf("run %d: the hint is %q", run, fix)
		}
	}
}

func TestDryRunPredictsAndChangesNothing(t *testing.T) {
	t.Parallel()
	for _, replace := range []bool{false, true} {
		r := newFixture(t, keys.P256)
		devices, meters := r.startMeters(2)
		blank := r.meter(wrapper, nil)
		reset := r.meter(wrapper, func(c *simulator.Config) {
			c.Title = *devices[1].MeterTitle
			c.Secrets.GUEK = c.Secrets.GBEK // or its restarted counter would be refused
		})
		unconfirmed := r.meter(wrapper, nil)
		_, err := must(NewStation(t.Context(), &flakyCA{r.pki, 2}, Options{})).Personalise(t.Context(), unconfirmed.Config)
		testenv.WantError(t, err, "confirm the datasign certificate")
		devices = []device{devices[0], blank, reset, unconfirmed}
		meters = meters[:1]
		for i, d := range devices[1:] {
			meters = append(meters, Meter{Row: i + 3, Config: d.Config})
		}
		state := func() (s string) {
			for _, d := range devices {
				s += fmt.Sprint(d.Meter.Certificates())
				for _, record := range r.records(d) {
					s += fmt.Sprint(record.Serial, record.Status)
				}
			}
			return s
		}

		folder := t.TempDir()
		before := state()
		o := Options{Replace: replace, DryRun: true, Folder: filepath.Join(folder, "certs"), ClientCertificates: r.client.Certificates}
		predicted, plan := r.run(meters, o, filepath.Join(folder, "journal"))
		if state() != before || len(must(os.ReadDir(folder))) > 0 {
			t.Errorf("replace %t: the dry run changed something", replace)
		}
		o.DryRun = false
		actual, report := r.run(meters, o, "")
		predicted.RoundTrips = actual.RoundTrips
		if predicted != actual || replace != (actual.Revoked == 4) {
			t.Errorf("replace %t: predicted %+v, got %+v", replace, predicted, actual)
		}
		for i := range report {
			if plan[i][revokedColumn] != report[i][revokedColumn] {
				t.Errorf("replace %t: predicted %q, got %q", replace, plan[i], report[i])
			}
		}
	}
}
