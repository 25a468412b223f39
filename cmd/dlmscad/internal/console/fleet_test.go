package console

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

func (s *site) issueInLot(title, template, lot, note string) ca.Record {
	request := s.request(title, template)
	request.Lot = lot
	request.Note = note
	return s.submit(request)
}

func TestFiltersAndCounts(t *testing.T) {
	s := newSite(t)
	old := s.at(today.AddDate(-2, 0, 0)).issueInLot("4D4D4D0000000001", "meter-datasign", "A", "")
	client := s.at(today).issue("4D4D4D0000000002", "client-datasign")
	meter := s.issueInLot("4C475A0002FAF0FB", "meter-datasign", "A", "")
	copied := s.issueInLot("4D4D4D0050000123", "meter-keyagree", "B", "")
	s.revoke(meter, cert.CessationOfOperation)
	v := s.reader()
	v.get(listPath).says(http.StatusOK, "6 certificates", "client-datasign", "Lot B")
	v.get(listPath+"?lot=A").lists(meter, old).says(http.StatusOK, "2 certificates")
	v.get(listPath+"?lot=A&status=valid").lists(old).says(http.StatusOK, "1 certificate ")
	v.get(listPath + "?template=client-datasign&ca=sub").lists(client)
	v.get(listPath + "?ca=sub&from=2025-03-18&to=2025-03-18").lists(old)
	v.get(listPath+"?from=2027-03-18&q=MMM").lists(copied, client)
	v.get(listPath+"?lot=C").lists().says(http.StatusOK, "Try fewer filters")
	v.get(listPath+"?from=18.3.2027").says(http.StatusBadRequest, "not a date")
	v.get(listPath+"?lot=a%0Ab").says(http.StatusBadRequest, "line break")
	v.search("50000123").lists(meter, copied).says(http.StatusOK, "With this meter number").omits("No certificate")

	limited := s.visitorAs(access.Account{Name: "lgz", TitlePrefixes: prefixes(t, "4C475A")})
	limited.get(listPath+"?lot=A").lists(meter).says(http.StatusOK, "1 certificate ")
	limited.search("50000123").lists(meter)
	twoPrefixes := s.visitorAs(access.Account{Name: "two", TitlePrefixes: prefixes(t, "4C475A", "4D4D4E")})
	twoPrefixes.get(listPath + "?lot=A").lists(meter).omits("2 certificates")
}

func TestADownloadIsSafeAndWithinTheScope(t *testing.T) {
	s := newSite(t)
	own := s.issueInLot("4C475A0002FAF0FB", "meter-datasign", "=cmd|A1", "+1;@x")
	other := s.issueInLot("4D4D4D0000000001", "meter-datasign", "=cmd|A1", "")
	target := linkWith(downloadPath, nil, "lot", own.Lot)
	all := s.reader().get(target).says(http.StatusOK, own.Serial.String(), other.Serial.String(), `'=cmd|A1,'+1;'@x,`)
	if got := all.header.Get("Content-Disposition"); got != "attachment; filename=certificates-2027-03-18.csv" {
		t.Errorf("Content-Disposition is %q", got)
	}
	limited := s.visitorAs(access.Account{Name: "lgz", TitlePrefixes: prefixes(t, "4C475A")})
	limited.get(target).says(http.StatusOK, own.Serial.String()).omits(other.Serial.String())
	if got := s.anonymous().get(target); got.status != http.StatusSeeOther {
		t.Errorf("without a session the status is %d", got.status)
	}
}

func TestADownloadHasEveryPage(t *testing.T) {
	s := newSite(t)
	records := storetest.Records(0, store.MaxPage+10)
	for _, r := range records {
		r.DER = nil
	}
	s.adopt("operator", records...)
	body := s.reader().get(downloadPath + "?ca=sub").body
	if rows := strings.Count(body, "\n") - 1; rows != len(records) {
		t.Errorf("the download has %d rows, want %d", rows, len(records))
	}
}

func TestLotPages(t *testing.T) {
	const name = `../<b>PO&1`
	s := newSite(t)
	first := s.at(today.AddDate(0, 0, -3)).issueInLot("4D4D4D0000000001", "meter-datasign", name, "")
	second := s.at(today).issueInLot("4D4D4D0000000002", "meter-datasign", name, "<i>van 12")
	s.revoke(first, cert.CertificateHold)
	v := s.reader()
	lots := v.get(homePath+"lots").says(http.StatusOK, name+" 2 certificates 15 Mar 2027 to 18 Mar 2027")
	v.get(lots.all(`scope="row"><a href="(.*?)"`)[0]).lists(second, first).
		says(http.StatusOK, "2 certificates, recorded from 15 Mar 2027 to 18 Mar 2027", "Valid 1", "On hold 1", "Revoked 0")
	page := v.get(pageOf(second)).says(http.StatusOK, "Lot "+name, "Note <i>van 12")
	if strings.Contains(lots.body+page.body, "<b>") || strings.Contains(page.body, "<i>") {
		t.Error("a lot or a note became markup")
	}
	v.get(lotLink("other")).says(http.StatusNotFound, "no lot of that name")

	limited := s.visitorAs(access.Account{Name: "lgz", TitlePrefixes: prefixes(t, "4C475A")})
	limited.get(homePath+"lots").says(http.StatusForbidden, "sees all certificates")
	limited.get(lotLink(name)).leadsTo(listLink(nil, "lot", name))
}

func TestTheAuditLog(t *testing.T) {
	s := newSite(t)
	s.adopt("root", indexed(logPageSize)...)
	s.revoke(s.issue(title, "meter-datasign"), cert.KeyCompromise)
	v := s.reader()
	newest := v.get(logPath).says(http.StatusOK, "Revoked keyCompromise", "the account helpdesk@api", "the local user root").omits("Newer")
	older := v.get(newest.all(`href="([^"]*)" rel="next"`)[0]).says(http.StatusOK, "CA changed", "Newer").omits("Older", "helpdesk")
	v.get(older.all(`href="([^"]*)" rel="prev"`)[0]).says(http.StatusOK, "helpdesk")
	v.get(logPath+"?before=x").says(http.StatusBadRequest, "no page of the log")
	s.visitorAs(access.Account{Name: "sub-only", CAs: []string{"sub"}}).get(logPath).says(http.StatusForbidden, "sees all certificates")
}

func TestASupersededCertificateNamesItsSuccessor(t *testing.T) {
	s := newSite(t)
	old := s.issue(title, "meter-datasign")
	request := s.request(title, "meter-datasign")
	request.Replace = true
	successor := s.at(today.Add(time.Hour)).submit(request)
	s.reader().get(pageOf(old)).says(http.StatusOK, "Superseded by "+successor.Serial.String()).omits("validates for as long")
}

func TestAYearStandsUnderJanuary(t *testing.T) {
	months := spans[1]
	for month := range 12 {
		edges := months.edges(today.AddDate(0, month, 0), true)
		for i, b := range months.draw(edges, true, nil).Bars {
			if isJanuary := b.Tick == "Jan"; isJanuary && b.Year == "" || !isJanuary && i > 0 && b.Year != "" {
				t.Errorf("%s has the year %q", b.Period, b.Year)
			}
		}
	}
}

func TestOCSPRespondersAreNotExpiring(t *testing.T) {
	s := newSite(t)
	request := s.request(title, "client-datasign")
	request.Validity = 10 * day
	client := s.submit(request)
	for range pageSize + 1 {
		statuses, err := s.service.PKI.NewResponder().Renew(t.Context())
		if err != nil || !statuses[0].Renewed {
			t.Fatal(statuses, err)
		}
	}
	v := s.reader()
	v.get(homePath).says(http.StatusOK, "Expiring 1 ", "1 certificate by")
	v.get(listPath+"?status=expiring").lists(client).says(http.StatusOK, "1 certificate ").omits("Older")
	v.get(downloadPath+"?status=expiring").says(http.StatusOK, client.Serial.String()).omits("ocsp-responder")
}
