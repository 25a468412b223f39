package personalise

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/sheet"
)

// reportRow returns the cells of the task's columns. A cell with several values has
// spaces between them.
func (r *listRun) reportRow(o Outcome, outcome string) []string {
	values := resultValues(o.Result)
	values["row"] = []string{strconv.Itoa(o.Meter.Row)}
	values["meter"] = []string{o.Meter.Config.Address}
	values["outcome"] = []string{outcome}
	values["message"] = []string{reportMessage(o)}
	values["hint"] = []string{r.Hint(o.Err)}
	if title := cmp.Or(o.Result.Title, o.Meter.Config.MeterTitle); title != nil {
		values["title"] = []string{title.String()}
	}
	row := make([]string, len(r.kind.columns))
	for i, column := range r.kind.columns {
		row[i] = strings.Join(values[column], " ")
	}
	return row
}

func reportMessage(o Outcome) string {
	switch {
	case o.Err != nil:
		return o.Err.Error()
	case len(o.Result.Planned) > 0:
		return strings.Join(o.Result.Planned, "; ")
	}
	return strings.Join(o.Result.Warnings, "; ")
}

// resultValues returns what a result says, by the names of the reports' columns.
func resultValues(result *Result) map[string][]string {
	values := map[string][]string{}
	addSerial := func(column string, serial cert.Serial) { values[column] = append(values[column], serial.String()) }
	for _, c := range result.Certificates {
		addSerial(dlms.KeyTypeOf(c.Certificate).String(), c.Serial)
	}
	if result.Proof != nil && len(result.Certificates) == 0 {
		for _, v := range result.Proof.Certificates {
			addSerial(dlms.KeyTypeOf(v.Certificate).String(), v.Serial)
		}
	}
	for _, s := range result.Stored {
		switch s.Entity {
		case dlms.MeterEntity:
			addSerial(s.Type.String(), s.Serial)
		case dlms.CAEntity:
			addSerial("cas", s.Serial)
		default:
			addSerial("clients", s.Serial)
		}
	}
	if result.Pending != nil {
		addSerial("pending", result.Pending.Serial)
	}
	for _, serial := range result.Revoked {
		addSerial("revoked", serial)
	}
	for _, removed := range result.Removed {
		addSerial("removed", removed.Serial)
	}
	for _, k := range result.Keys {
		if k.IsNew() {
			values["secrets"] = append(values["secrets"], string(k.Name))
		}
	}
	if result.Policy != nil {
		values["requests"] = []string{result.Policy.Requests.String()}
		values["responses"] = []string{result.Policy.Responses.String()}
	}
	return values
}

func (r *listRun) writeReport() error {
	if r.Report == nil {
		return nil
	}
	report := sheet.NewReport(r.Report, r.kind.columns...)
	for i, row := range r.rows {
		if row == nil {
			row = r.reportRow(Outcome{Meter: &r.meters[i], Result: &Result{}}, "not tried")
		}
		if err := report.Write(row...); err != nil {
			return err
		}
	}
	return report.Flush()
}
