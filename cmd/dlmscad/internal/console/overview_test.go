package console

import (
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/store"
)

func TestEachTotalLeadsToThoseCertificates(t *testing.T) {
	s, n := newSite(t), 0
	issue := func(when time.Time, template string, pending bool) ca.Record {
		n++
		request := s.request(catest.Title(n).String(), template)
		request.Pending = pending
		return s.at(when).submit(request)
	}
	for _, daysLeft := range []int{-40, -1, 1, soonDays - 1, soonDays, soonDays + 1} {
		issue(today.AddDate(-3, 0, daysLeft), "client-datasign", false)
	}
	s.revoke(issue(today.AddDate(-3, 0, 5), "client-datasign", false), cert.KeyCompromise)
	s.revoke(issue(today.AddDate(0, 0, -30), "meter-datasign", false), cert.CertificateHold)
	issue(today.AddDate(0, 0, -29), "meter-datasign", true)
	issue(today, "meter-datasign", false)

	v := s.reader()
	a := v.get(homePath).says(http.StatusOK, "Valid 7 Expiring 3 in 90 days Pending 1 On hold 1 Revoked 1 Expired 2",
		"2 certificates since 17 Feb 2027", "Wed 17 Feb 2027: 1", "Thu 18 Mar 2027: 1",
		"4 certificates by 29 Feb 2028", "March 2027: 1", "April 2027: 0", "June 2027: 3")
	counts := a.all(`</span> <strong>(\d+)`)
	for i, target := range a.all(`<a class="card \w+" href="(.*?)"`) {
		if got := len(v.get(target).serials()); strconv.Itoa(got) != counts[i] {
			t.Errorf("%s lists %d, and its tile says %s", target, got, counts[i])
		}
	}
	a = v.get(a.all(`href="([^"]*)#issued">10 years`)[0]).says(http.StatusOK, "12 certificates since 1 Jan 2018", "2023: 2", "2024: 7")
	v.get(a.all(`href="([^"]*)#expiries">30 days`)[0]).says(http.StatusOK, "since 1 Jan 2018", "1 certificate by 16 Apr 2027")
}

func TestEmptyCharts(t *testing.T) {
	newSite(t).reader().get(homePath+"?issued=nonsense").
		says(http.StatusOK, "None since 17 Feb 2027", "None until 18 Mar 2063", "Nothing in this period").omits("NaN", `class="bar"`)
}

func TestHealth(t *testing.T) {
	s := newSite(t)
	overview := func(when time.Time) answer { return s.at(when).reader().get(homePath) }
	overview(today).says(http.StatusOK, "CRL None", "has no CRL", "dlmsca crl --ca root").omits("No problems")
	s.at(today.AddDate(0, 0, -74)).signCRL("root")
	s.at(today).signCRL("sub")
	overview(today).says(http.StatusOK, "No problems with CAs or CRLs",
		"Root CA root · Suite 1 (P-256) State Active Expires 18 Mar 2073 in 46 years CRL Current Download no. 1 CRL signed 3 Jan 2027 74 days ago")
	overview(today.AddDate(0, 0, 27)).says(http.StatusOK, "Due soon", "is due by").omits("No problems", "alert bad")
	overview(today.AddDate(0, 0, 33)).says(http.StatusOK, "Overdue", "17 Apr 2027 3 days ago", "is stale").omits("No problems", "alert warn")
	s.at(today).revoke(s.record("sub"), cert.CACompromise)
	overview(today).says(http.StatusOK, "State Revoked since 18 Mar 2027", "Outdated", "no other Sub-CA issues").omits("No problems")
}

func TestEveryLinkWorksAfterRollovers(t *testing.T) {
	s := newSite(t)
	meter := s.issue(title, "meter-datasign")
	var opts ca.RolloverOptions
	opts.Successor.Key.NoPassphrase = true
	for _, name := range []string{"root", "sub"} {
		_, err := s.service.PKI.Rollover(t.Context(), name, opts)
		must(t, err)
	}
	opts.Request = true
	_, err := s.service.PKI.Rollover(t.Context(), "sub-2", opts)
	must(t, err)

	v := s.reader()
	v.get(homePath).says(http.StatusOK, "root · Suite 1 (P-256) State Retired", "root-2 · Suite 1 (P-256) State Active", "sub-3 State Requested")
	v.get(pageOf(meter)).says(http.StatusOK, "This certificate Example Metering Sub-CA Valid").omits(`class="alert`)
	targets := []string{homePath}
	for i := 0; i < len(targets); i++ {
		for _, target := range v.get(targets[i]).says(http.StatusOK).all(`href="(/console/[^"#]*)`) {
			if !slices.Contains(targets, target) {
				targets = append(targets, target)
			}
		}
	}
	if !slices.Contains(targets, pageOf(meter)+"/chain") {
		t.Errorf("the links lead only to %q", targets)
	}
}

func TestPeriodsFollowTheCalendar(t *testing.T) {
	now := time.Date(2028, 3, 31, 23, 59, 0, 0, time.UTC) // a month before it has no such day
	for i, want := range [][4]string{
		{"2 Mar 2028", "1 Apr 2028", "31 Mar 2028", "30 Apr 2028"},
		{"1 Apr 2027", "1 Apr 2028", "1 Mar 2028", "1 Mar 2029"},
		{"1 Jan 2019", "1 Jan 2029", "1 Jan 2028", "1 Jan 2038"},
	} {
		s := spans[i]
		behind, ahead := s.edges(now, false), s.edges(now, true)
		if got := [4]string{date(behind[0]), date(behind[s.bars]), date(ahead[0]), date(ahead[s.bars])}; got != want {
			t.Errorf("%s: %q", s.label, got)
		}
	}
}

func TestAxesHaveRoundNumbers(t *testing.T) {
	s := spans[0]
	edges := s.edges(today, true)
	for most, want := range map[int][]string{
		1: {"0", "1"}, 5: {"0", "1", "2", "3", "4", "5"}, 6: {"0", "2", "4", "6"}, 1001: {"0", "500", "1k", "1.5k"},
		1_200_000: {"0", "500k", "1M", "1.5M"},
	} {
		c := s.draw(edges, true, []store.DayCount{{Day: edges[0], Count: 1}, {Day: edges[1], Count: most}, {Day: edges[s.bars], Count: 9e6}})
		var got []string
		for _, line := range c.Lines {
			got = append(got, line.Label)
		}
		if !slices.Equal(got, want) || c.Lines[len(got)-1].Y != 0 || c.Total != most+1 || c.Bars[0].Height < 1 || c.Bars[1].Y < 0 || c.Bars[2].Height != 0 {
			t.Errorf("up to %d: %+v", most, c)
		}
	}
}

func TestFormatting(t *testing.T) {
	for _, c := range [][2]string{
		{number(999), "999"}, {number(1000), "1,000"}, {number(12_345_678), "12,345,678"},
		{relativeTime(today, today), "just now"}, {relativeTime(today.Add(-time.Minute), today), "1 minute ago"},
		{relativeTime(today.Add(30*time.Hour), today), "in 30 hours"}, {relativeTime(today.AddDate(1, 0, 0), today), "in 12 months"},
		{relativeTime(today.AddDate(500, 0, 0), today), "in 500 years"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
