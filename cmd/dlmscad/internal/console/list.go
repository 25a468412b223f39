package console

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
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
	filter
	Problem        string // what is wrong with the search text
	Scope          string
	CAs, Templates []string // to choose from
	Statuses       []choice

	BySerial, ByNumber []ca.Record
	Heading            string // of Records; "" if no title was searched for
	Count, Download    string
	Records            []ca.Record

	Newest, Newer, Older string // links, or ""
}

func (x *exchange) showList() error {
	values := x.r.URL.Query()
	page := listPage{filter: filterOf(values), Scope: x.scope()}
	q, err := page.query(x.now)
	if err != nil {
		return err
	}
	newest, after, err := positionOf(values)
	if err != nil {
		return err
	}
	page.CAs, page.Templates, err = x.filterOptions()
	if err != nil {
		return err
	}
	s, err := parseSearch(page.Search)
	if err != nil {
		page.Problem = sentence(err.Error())
		return x.render(http.StatusBadRequest, "list", "Certificates", page)
	}
	if after == 0 {
		if err := x.addOtherReadings(&page, s, q); err != nil {
			return err
		}
	}
	if s.hasSerial() && !s.hasTitle() {
		if len(page.BySerial) == 1 {
			return x.redirect(pageOf(page.BySerial[0]))
		}
		return x.render(http.StatusOK, "list", "Certificates", page)
	}

	q.Title = s.title
	page.Count, err = x.describeCount(q)
	if err != nil {
		return err
	}
	base := page.values()
	page.Statuses = statusChoices(base)
	page.Download = linkWith(downloadPath, base, "q", page.Search)
	q.Newest = newest
	q.After = after
	q.Limit = pageSize
	if err := x.fillPage(&page, q, base); err != nil {
		return err
	}
	page.Heading = headingOf(&page, s)
	return x.render(http.StatusOK, "list", "Certificates", page)
}

// headingOf returns "" if only another reading of the search text has found something.
func headingOf(page *listPage, s search) string {
	switch {
	case len(page.Records) == 0 && page.Older == "" && len(page.ByNumber) > 0:
		return ""
	case s.hasTitle():
		return s.describeTitle()
	case page.IsNarrowed():
		return "Matching certificates"
	}
	return "All certificates"
}

// addOtherReadings finds the search text as a serial, and as a meter's number.
func (x *exchange) addOtherReadings(page *listPage, s search, q ca.Query) (err error) {
	if s.hasSerial() {
		page.BySerial, err = x.find(ca.Selector{Serial: s.serial})
		if err != nil {
			return err
		}
	}
	q.Newest = true
	q.Limit = pageSize
	for _, q.MeterNumber = range meterNumbers(page.Search) {
		records, _, err := x.page(q)
		if err != nil {
			return err
		}
		page.ByNumber = append(page.ByNumber, records...)
	}
	return nil
}

// positionOf reads which page is wanted. A page lies "before" or "after" a
// record's ID, so every page costs the same, and no page shifts
// while certificates are being issued.
func positionOf(values url.Values) (newest bool, id uint64, err error) {
	if position := values.Get("after") + values.Get("before"); position != "" {
		id, err = strconv.ParseUint(position, 10, 63)
		if err != nil || values.Has("after") && values.Has("before") {
			return false, 0, web.Malformed("the address names no page of the list")
		}
	}
	return !values.Has("after"), id, nil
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
