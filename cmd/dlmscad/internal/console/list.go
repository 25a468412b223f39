package console

import (
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	pageSize = 25

	// expiring selects the valid certificates that expire within soonDays.
	expiring = "expiring"
	soonDays = 90
)

// A choice is one link in a row of alternatives.
type choice struct {
	Label, Link string
	Current     bool
}

type listPage struct {
	Search, Status string
	Problem        string // what is wrong with the search text
	Scope          string
	Statuses       []choice

	BySerial []ca.Record
	Heading  string // of Records; "" if no title was searched for
	Records  []ca.Record

	Newest, Newer, Older string // links, or ""
}

func (x *exchange) showList() error {
	values := x.r.URL.Query()
	page := listPage{Search: strings.TrimSpace(values.Get("q")), Status: values.Get("status"), Scope: x.scope()}
	base := url.Values{"q": {page.Search}, "status": {page.Status}}
	q, err := x.queryOf(values)
	if err != nil {
		return err
	}
	s, err := parseSearch(page.Search)
	if err != nil {
		page.Problem = sentence(err.Error())
		return x.render(http.StatusBadRequest, "list", "Certificates", page)
	}
	if s.hasSerial() && q.After == 0 {
		if page.BySerial, err = x.find(ca.Selector{Serial: s.serial}); err != nil {
			return err
		}
	}
	if s.hasSerial() && !s.hasTitle() {
		if len(page.BySerial) == 1 {
			return x.redirect(pageOf(page.BySerial[0]))
		}
		return x.render(http.StatusOK, "list", "Certificates", page)
	}
	page.Heading = "All certificates"
	page.Statuses = statusChoices(base)
	q.Title = s.title
	if s.hasTitle() {
		page.Heading = s.describeTitle()
	}
	if err := x.fillPage(&page, q, base); err != nil {
		return err
	}
	return x.render(http.StatusOK, "list", "Certificates", page)
}

// queryOf reads the status and the position. A page lies "before" or "after" a
// record's ID, so every page costs the same, and no page shifts
// while certificates are being issued.
func (x *exchange) queryOf(values url.Values) (q ca.Query, err error) {
	q = ca.Query{Newest: !values.Has("after"), Limit: pageSize}
	if position := values.Get("after") + values.Get("before"); position != "" {
		q.After, err = strconv.ParseUint(position, 10, 63)
		if err != nil || values.Has("after") && values.Has("before") {
			return q, web.Malformed("the address names no page of the list")
		}
	}
	switch status := values.Get("status"); status {
	case "":
	case expiring:
		q.Status = ca.Valid
		q.ExpiresBefore = x.now.Truncate(day).AddDate(0, 0, soonDays+1)
	default:
		if q.Status, err = ca.ParseStatus(status); err != nil {
			return q, web.Malformed("%v", err)
		}
		if q.Status == ca.Expired {
			q.ExpiresBefore = x.now // lets the store skip the other records
		}
	}
	return q, nil
}

func (x *exchange) fillPage(page *listPage, q ca.Query, base url.Values) (err error) {
	var next uint64
	if page.Records, next, err = x.page(q); err != nil {
		return err
	}
	nextParameter := "before"
	previousParameter := "after"
	nextLink := &page.Older
	previousLink := &page.Newer
	if !q.Newest {
		nextParameter, previousParameter = previousParameter, nextParameter
		nextLink, previousLink = previousLink, nextLink
	}
	if next != 0 {
		*nextLink = listLink(base, nextParameter, strconv.FormatUint(next, 10))
	}
	if q.After != 0 && len(page.Records) > 0 {
		*previousLink = listLink(base, previousParameter, strconv.FormatUint(page.Records[0].ID, 10))
	}
	if q.After != 0 && (page.Newer != "" || len(page.Records) == 0) {
		page.Newest = listLink(base, "before", "")
	}
	if !q.Newest {
		slices.Reverse(page.Records)
	}
	return nil
}

// page returns a page of what the reader may see. Where the reader's scope fits
// into the query, the store applies it, which is many times quicker than
// reading every record in order to hide it.
func (x *exchange) page(q ca.Query) ([]ca.Record, uint64, error) {
	var overlaps []systitle.Prefix
	for _, own := range x.reader.TitlePrefixes {
		if strings.HasPrefix(own.String(), q.Title.String()) {
			overlaps = append(overlaps, own)
		} else if strings.HasPrefix(q.Title.String(), own.String()) {
			overlaps = append(overlaps, q.Title)
		}
	}
	if len(overlaps) == 1 {
		q.Title = overlaps[0]
	} else if len(overlaps) == 0 && len(x.reader.TitlePrefixes) > 0 {
		return nil, 0, nil
	}
	return x.reader.Page(x.ctx, q)
}

// find returns what a selector names. It makes no difference between what is
// not there and what the reader may not see.
func (x *exchange) find(s ca.Selector) ([]ca.Record, error) {
	records, err := x.reader.Find(x.ctx, s)
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok && (refusal.Cause == ca.NotFound || refusal.Cause == ca.Forbidden) {
		return nil, nil
	}
	return records, err
}

// scope tells a limited reader what is left out, and is "" for any other.
func (x *exchange) scope() string {
	var limits []string
	if len(x.reader.TitlePrefixes) > 0 {
		var prefixes []string
		for _, p := range x.reader.TitlePrefixes {
			prefixes = append(prefixes, p.String())
		}
		limits = append(limits, "for system titles that begin with "+strings.Join(prefixes, " or "))
	}
	if len(x.reader.CAs) > 0 {
		limits = append(limits, "from the CA "+strings.Join(x.reader.CAs, " or "))
	}
	if limits == nil {
		return ""
	}
	return "Your account sees certificates " + strings.Join(limits, ", ") + "."
}

func statusChoices(base url.Values) []choice {
	var choices []choice
	add := func(label, status string) {
		choices = append(choices, choice{label, listLink(base, "status", status), base.Get("status") == status})
	}
	add("All", "")
	add("Valid", string(ca.Valid))
	add("Expiring", expiring)
	for _, status := range []ca.Status{ca.Pending, ca.OnHold, ca.Revoked, ca.Expired} {
		add(statusName(status), string(status))
	}
	return choices
}

func listLink(base url.Values, name, value string) string {
	return linkWith(listPath, base, name, value)
}

// linkWith returns a link with one parameter changed, and the empty ones left out.
func linkWith(path string, base url.Values, name, value string) string {
	query := url.Values{}
	maps.Copy(query, base)
	query.Set(name, value)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return link(path, query)
}

// pageOf returns the address of a certificate's page. A serial is unique only
// within its CA.
func pageOf(r ca.Record) string { return certificateLink(r.CA, r.Serial) }

func certificateLink(issuer string, serial cert.Serial) string {
	return listPath + "/" + url.PathEscape(issuer) + "/" + serial.String()
}
