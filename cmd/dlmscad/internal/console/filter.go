package console

import (
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/label"
)

// A filter is the form above the list. The fields hold its texts, as they were typed.
type filter struct {
	Search, Status    string
	CA, Template, Lot string
	From, To          string // days of recording, both included
}

func filterOf(values url.Values) filter {
	get := func(name string) string { return strings.TrimSpace(values.Get(name)) }
	return filter{Search: get("q"), Status: get("status"), CA: get("ca"), Template: get("template"), Lot: get("lot"), From: get("from"), To: get("to")}
}

func (f filter) values() url.Values {
	return url.Values{"q": {f.Search}, "status": {f.Status}, "ca": {f.CA}, "template": {f.Template}, "lot": {f.Lot}, "from": {f.From}, "to": {f.To}}
}

// IsNarrowed reports whether a field other than the search and the status is set.
func (f filter) IsNarrowed() bool { return f != filter{Search: f.Search, Status: f.Status} }

// query returns what the filter selects, apart from its search text.
func (f filter) query(now time.Time) (q ca.Query, err error) {
	q = ca.Query{CA: f.CA, Template: f.Template, Lot: f.Lot}
	if err := label.CheckLot(f.Lot); err != nil {
		return q, web.Malformed("%v", err)
	}
	q.Since, err = parseDay(f.From)
	if err != nil {
		return q, err
	}
	lastDay, err := parseDay(f.To)
	if err != nil {
		return q, err
	}
	if !lastDay.IsZero() {
		q.Before = lastDay.Add(day)
	}
	switch f.Status {
	case "":
	case expiring:
		q.Status = ca.Valid
		q.ExpiresBefore = now.Truncate(day).AddDate(0, 0, soonDays+1)
	default:
		q.Status, err = ca.ParseStatus(f.Status)
		if err != nil {
			return q, web.Malformed("%v", err)
		}
	}
	return q, nil
}

// parseDay returns the zero time for an empty text.
func parseDay(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	t, err := time.Parse(time.DateOnly, text)
	if err != nil {
		return t, web.Malformed("%.40q is not a date such as 2027-03-18", text)
	}
	return t, nil
}

// filterOptions returns the names of the CAs that the reader sees, and of the server's templates.
func (x *exchange) filterOptions() (cas, templates []string, err error) {
	infos, err := x.PKI.CAs(x.ctx)
	for _, info := range infos {
		if x.reader.HasCA(info.Name) {
			cas = append(cas, info.Name)
		}
	}
	return cas, slices.Sorted(maps.Keys(x.Templates)), err
}
