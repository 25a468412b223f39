package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// latest is how many certificates the overview lists.
const latest = 5

// A level is the severity of an alert or a badge. It names a colour in the style sheet.
type level string

const (
	good  level = "good"
	info  level = "info"
	warn  level = "warn"
	bad   level = "bad"
	quiet level = "quiet"
)

type alert struct {
	Level     level
	Text, Fix string
}

type overviewPage struct {
	Scope  string
	Alerts []alert
	CAs    []authority
	Tiles  []tile  // the store counts by CA alone, so these two
	Charts []chart // are for readers who see everything
	Latest []ca.Record
}

type tile struct {
	Label, Note, Link string
	Level             level
	Count             int
}

// A statusTile is the kind of tile that counts one status of the list.
type statusTile struct {
	status string
	level  level
}

var statusTiles = []statusTile{
	{string(ca.Valid), good}, {expiring, warn}, {string(ca.Pending), info},
	{string(ca.OnHold), warn}, {string(ca.Revoked), bad}, {string(ca.Expired), quiet},
}

func (t statusTile) tile(base url.Values, count int) tile {
	made := tile{Label: statusName(ca.Status(t.status)), Link: listLink(base, "status", t.status), Level: t.level, Count: count}
	if t.status == expiring {
		made.Label = "Expiring"
		made.Note = fmt.Sprintf("in %d days", soonDays)
	}
	return made
}

// activeFirst puts the CAs that are in use before those that are not.
func activeFirst(cas []authority) {
	rank := func(a authority) int {
		return slices.Index([]level{good, bad, warn, info, quiet}, a.Cells[0].Level)
	}
	slices.SortStableFunc(cas, func(a, b authority) int { return rank(a) - rank(b) })
}

func (x *exchange) showOverview() (err error) {
	page := overviewPage{Scope: x.scope()}
	if page.CAs, page.Alerts, err = x.health(); err != nil {
		return err
	}
	activeFirst(page.CAs)
	if x.reader.SeesAll() {
		if err := x.PKI.Store().View(x.ctx, func(tx *store.Tx) error { return x.addCounts(tx, &page) }); err != nil {
			return err
		}
	}
	if page.Latest, _, err = x.page(ca.Query{Newest: true, Limit: latest}); err != nil {
		return err
	}
	return x.render(http.StatusOK, "overview", "Overview", page)
}

// addCounts reads the store's counters, which have a row for each day and CA, however
// many certificates there are. The only records that it reads are the OCSP responders'.
func (x *exchange) addCounts(tx *store.Tx, page *overviewPage) error {
	today := x.now.Truncate(day)
	byCA, err := tx.Counts()
	if err != nil {
		return err
	}
	expiries, err := tx.Expiring(time.Time{}, cert.Indefinite().Add(-day))
	if err != nil {
		return err
	}
	expired, ahead := splitAt(expiries, today)
	ahead, err = withoutResponders(tx, ahead, today)
	if err != nil {
		return err
	}
	soon, _ := splitAt(ahead, today.AddDate(0, 0, soonDays+1))
	states := map[store.State]int{}
	for _, counts := range byCA {
		for state, n := range counts {
			states[state] += n
		}
	}
	counts := map[string]int{
		string(ca.Valid): states[store.Valid] - total(expired), expiring: total(soon), string(ca.Expired): total(expired),
		string(ca.Pending): states[store.Pending], string(ca.OnHold): states[store.OnHold], string(ca.Revoked): states[store.Revoked],
	}
	for _, t := range statusTiles {
		page.Tiles = append(page.Tiles, t.tile(nil, counts[t.status]))
	}
	issued, err := x.issuedChart(tx)
	page.Charts = []chart{issued, x.expiryChart(ahead)}
	return err
}

func (x *exchange) issuedChart(tx *store.Tx) (chart, error) {
	s, choices := x.spanOf("issued", spans[0])
	edges := s.edges(x.now, false)
	counts, err := tx.Issued(edges[0], x.now)
	c := s.draw(edges, false, counts)
	c.Name = "issued"
	c.Heading = "Issued"
	c.Spans = choices
	c.Summary = fmt.Sprintf("%s since %s", count(c.Total, "certificate"), date(edges[0]))
	if c.Total == 0 {
		c.Summary = "None since " + date(edges[0])
	}
	return c, err
}

func (x *exchange) expiryChart(ahead []store.DayCount) chart {
	s, choices := x.spanOf("expiries", spans[1])
	edges := s.edges(x.now, true)
	c := s.draw(edges, true, ahead)
	c.Name = "expiries"
	c.Heading = "Coming expiries"
	c.Spans = choices
	switch {
	case c.Total > 0:
		c.Summary = fmt.Sprintf("%s by %s", count(c.Total, "certificate"), date(edges[s.bars].Add(-day)))
	case len(ahead) > 0:
		c.Summary = "None until " + date(ahead[0].Day)
	default:
		c.Summary = "No valid certificate has an expiry date"
	}
	return c
}

// spanOf returns the span that the address chooses for a chart, and links to all.
func (x *exchange) spanOf(name string, chosen span) (span, []choice) {
	query := x.r.URL.Query()
	if i := slices.IndexFunc(spans, func(s span) bool { return s.name == query.Get(name) }); i >= 0 {
		chosen = spans[i]
	}
	base := url.Values{"issued": {query.Get("issued")}, "expiries": {query.Get("expiries")}}
	var choices []choice
	for _, s := range spans {
		choices = append(choices, choice{s.label, linkWith(homePath, base, name, s.name) + "#" + name, s == chosen})
	}
	return chosen, choices
}

// splitAt splits sorted counts at the beginning of a day.
func splitAt(counts []store.DayCount, at time.Time) (before, from []store.DayCount) {
	i, _ := slices.BinarySearchFunc(counts, at, func(d store.DayCount, t time.Time) int { return d.Day.Compare(t) })
	return counts[:i], counts[i:]
}

func total(counts []store.DayCount) (n int) {
	for _, d := range counts {
		n += d.Count
	}
	return n
}
