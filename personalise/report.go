package personalise

import (
	"cmp"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/sheet"
)

var reportHeader = []string{"row", "meter", "title", "outcome", "datasign", "keyagree", "tls", "message", "hint", "pending", "revoked"}

func (r *listRun) reportRow(o Outcome, outcome string) []string {
	var title, pending string
	if t := cmp.Or(o.Result.Title, o.Meter.Config.MeterTitle); t != nil {
		title = t.String()
	}
	var serials [dlms.TLSKey + 1]string
	for _, c := range o.Result.Certificates {
		serials[dlms.KeyTypeOf(c.Certificate)] = c.Serial.String()
	}
	message := strings.Join(o.Result.Planned, "; ")
	if o.Err != nil {
		message = o.Err.Error()
	}
	if o.Result.Pending != nil {
		pending = o.Result.Pending.Serial.String()
	}
	var revoked []string
	for _, serial := range o.Result.Revoked {
		revoked = append(revoked, serial.String())
	}
	return slices.Concat(
		[]string{strconv.Itoa(o.Meter.Row), o.Meter.Config.Address, title, outcome},
		serials[:],
		[]string{message, r.hintOf(o.Err), pending, strings.Join(revoked, " ")},
	)
}

func (r *listRun) report(w io.Writer, meters []Meter) error {
	if w == nil {
		return nil
	}
	report := sheet.NewReport(w, reportHeader...)
	for i, row := range r.rows {
		if row == nil {
			row = r.reportRow(Outcome{Meter: &meters[i], Result: &Result{}}, "not tried")
		}
		if err := report.Write(row...); err != nil {
			return err
		}
	}
	return report.Flush()
}
