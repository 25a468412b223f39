package console

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var (
	update   = flag.Bool("update", false, "remake docs/console.png")
	pictures = flag.String("pictures", "", "a folder for pictures of every page that the browser checks")
)

// checkAppearance checks the open page on a desk and on a small phone, light and dark.
func (b *browser) checkAppearance(name string) {
	b.t.Helper()
	for _, look := range []struct {
		width  int64
		scheme string
	}{{320, "dark"}, {900, "dark"}, {1280, "light"}} {
		b.look(look.width, 800, look.scheme)
		if faults := evaluate[string](b, string(testenv.ReadFile(b.t, "testdata/looks.js"))); faults != "" {
			b.t.Errorf("%s, %d wide, %s:\n%s", name, look.width, look.scheme, faults)
		}
		if *pictures != "" {
			b.save(filepath.Join(*pictures, fmt.Sprintf("%s-%d.png", name, look.width)), chromedp.FullScreenshot(100))
		}
	}
}

func (b *browser) save(path string, screenshot chromedp.Action[[]byte]) {
	picture, err := chromedp.Run(b.ctx, screenshot)
	must(b.t, err)
	must(b.t, os.WriteFile(path, picture, 0o644))
}

// updateScreenshot writes the manual's screenshot. It is compared with nothing,
// since it depends on the machine's fonts.
func updateScreenshot(t *testing.T) {
	s := exampleSite(t)
	b := newBrowser(t, s)
	b.open(homePath)
	b.logIn("auditor", s.account(access.Account{Name: "auditor"}))
	b.shows("No problems with CAs or CRLs")
	for name, target := range map[string]string{"fleet-list": listPath + "?ca=sub", "fleet-lots": homePath + "lots", "fleet-lot": lotLink("PO-2027-03"), "fleet-log": logPath} {
		b.open(target)
		b.checkAppearance(name)
	}
	b.open(homePath)
	b.checkAppearance("showcase")
	b.look(1200, evaluate[int64](b, `Math.round(document.querySelector("#cas").getBoundingClientRect().bottom) + 15`), "light")
	b.save("../../../../docs/console.png", chromedp.CaptureScreenshot())
}

// exampleSite returns a made-up PKI: clients from three years ago that are coming
// to their end, and a production line that has worked on weekdays for a month.
func exampleSite(t *testing.T) *site {
	s, random, next := newSite(t), rand.New(rand.NewPCG(1, 2)), 0xBC0000
	issue := func(when time.Time, n int, pending bool, templates ...string) (records []ca.Record) {
		var requests []ca.Request
		for range n {
			next++
			for _, template := range templates {
				request := s.request(fmt.Sprintf("4D4D4D%010X", next), template)
				request.Pending = pending
				request.Lot = when.Format("PO-2006-01")
				requests = append(requests, request)
			}
		}
		for outcome, err := range s.at(when).service.PKI.IssueEach(t.Context(), slices.Values(requests), ca.StreamOptions{}) {
			must(t, err)
			records = append(records, outcome.Issued.Record)
		}
		return records
	}
	for month := -1; month < 12; month++ {
		issue(today.AddDate(-3, month, 3), 8+random.IntN(40), false, "client-datasign")
	}
	s.at(today.AddDate(0, 0, -74)).signCRL("root")
	for ago := 29; ago >= 0; ago-- {
		if when := today.AddDate(0, 0, -ago); when.Weekday() != time.Saturday && when.Weekday() != time.Sunday {
			records := issue(when, 340-5*ago+random.IntN(120), false, "meter-datasign", "meter-keyagree")
			s.revoke(records[0], []cert.Reason{cert.CessationOfOperation, cert.CertificateHold}[ago%7/6])
			s.signCRL("sub")
		}
	}
	issue(today, 3, true, "meter-datasign", "meter-keyagree")
	return s.at(today.Add(3 * time.Hour))
}
