package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
)

const title, serial = "4D4D4D0000BC614E", "41A457F8FDC0F1E19A7B559624DDDF40"

var searches = []struct{ typed, title, serial string }{
	{"", "", ""},
	{title, title, title},
	{" 4d:4d:4d:00:00:bc:61:4e\t", title, title},
	{"4D 4D 4D\u00a000 00 BC 61 4E", title, title},
	{"4D-4D-4D–00-00-BC-61-4E", title, title},
	{"\ufeff“0x4d4d4d0000bc614e”", title, title},
	{"CN = " + title, title, title},
	{"MMM0000BC614E", title, ""},
	{"mmm", "4D4D4D", ""},
	{"MMM 00", "4D4D4D00", ""},
	{"4d4*", "4D4", "04D4"},
	{"ABB", "414242", "0ABB"},
	{"0xABB", "ABB", "0ABB"},
	{"ABB0", "ABB0", "ABB0"},
	{"ABB0000BC614E", "4142420000BC614E", "0ABB0000BC614E"},
	{"serial=" + serial, "", serial},
	{"Serial Number:\n  41:a4:57:f8:fd:c0:f1:e1:9a:7b:55:96:24:dd:df:40", "", serial},
	{"-0A", "", "-0A"},
}

func TestSearchesAsPeopleTypeThem(t *testing.T) {
	for _, c := range searches {
		if s, err := parseSearch(c.typed); err != nil || s.title.String() != c.title || s.serial.String() != c.serial {
			t.Errorf("%q: title %v, serial %v, %v", c.typed, s.title, s.serial, err)
		}
	}
	for _, typed := range []string{"meter 7", "0x", "-", "::", "4D\x00", "\xff", "' OR 1=1 --", "MMM0000BC614E0"} {
		_, err := parseSearch(typed)
		testenv.WantError(t, err, "neither a system title nor a serial")
	}
	_, err := parseSearch(strings.Repeat(" ", maxSearch+1))
	testenv.WantError(t, err, "at most 200")
}

func FuzzSearch(f *testing.F) {
	for _, c := range searches {
		f.Add(c.typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		s, err := parseSearch(typed)
		if err != nil || !s.hasTitle() {
			return
		}
		if again, err := parseSearch("0x" + s.title.String()); err != nil || again.title != s.title || !strings.Contains(s.describeTitle(), s.title.String()) {
			t.Errorf("%q gives %v, and that gives %v, %v", typed, s.title, again.title, err)
		}
	})
}

func (a answer) serials() []string { return a.all(`class="serial"><span class="hex">(.*?)<`) }

func (a answer) lists(want ...ca.Record) answer {
	a.t.Helper()
	var serials []string
	for _, r := range want {
		serials = append(serials, r.Serial.String())
	}
	if got := a.says(http.StatusOK).serials(); !slices.Equal(got, serials) {
		a.t.Errorf("%s lists %v, want %v", a.target, got, serials)
	}
	return a
}

func (v *visitor) search(typed string) answer {
	return v.get(listPath + "?q=" + url.QueryEscape(typed))
}

// indexed returns the index lines of count meters, with the serials 1000 and up.
func indexed(count int) (records []*store.Certificate) {
	for n := range count {
		records = append(records, &store.Certificate{Serial: cert.SerialFromBytes([]byte{0x10, byte(n)}), HasTitle: true, Title: catest.Title(n)})
	}
	return records
}

func TestSearch(t *testing.T) {
	s := newSite(t)
	signing, agreeing := s.issue(title, "meter-datasign"), s.issue(title, "meter-keyagree")
	neighbour, digits := s.issue("4D4D4D0000BC614F", "meter-datasign"), s.issue("1000000000000001", "meter-datasign")
	old := indexed(1)[0]
	old.HasTitle = false
	s.adopt("operator", old)
	v := s.reader()
	v.search(title).lists(agreeing, signing).says(http.StatusOK, "System title "+title+" (MMM)")
	v.search("mmm").lists(neighbour, agreeing, signing).says(http.StatusOK, "System titles that begin with 4D4D4D (MMM)")
	v.search("1000").lists(ca.Record{Serial: old.Serial}, digits).says(http.StatusOK, "With this serial number")
	v.search(strings.ToLower(signing.Serial.String())).leadsTo(pageOf(signing))
	v.search(serial).lists().says(http.StatusOK, "No certificate has this serial number")
	v.search("4D4D4E").lists().says(http.StatusOK, "No certificate matches")
	v.search(`"><script>`).says(http.StatusBadRequest, "neither a system title nor a serial").omits("<script>")
	v.get(listPath+"?status=lost").says(http.StatusBadRequest, "Invalid status")
	for _, query := range []string{"before=x", "after=-1", "before=1&after=2", "before=99999999999999999999"} {
		v.get(listPath+"?"+query).says(http.StatusBadRequest, "names no page")
	}
}

func TestPagingBothWaysWhileCertificatesAreIssued(t *testing.T) {
	s := newSite(t)
	records := indexed(2*pageSize + 3)
	s.adopt("operator", records...)
	v := s.reader()
	var pages [][]string
	a := v.search("MMM")
	if a.omits("Newer", "Newest"); len(a.serials()) != pageSize {
		t.Fatalf("the first page has %v", a.serials())
	}
	late := s.issue(title, "meter-datasign")
	for {
		pages = append(pages, a.serials())
		older := a.all(`href="([^"]*)" rel="next"`)
		if older == nil {
			break
		}
		a = v.get(older[0])
	}
	var want []string
	for _, r := range slices.Backward(records) {
		want = append(want, r.Serial.String())
	}
	if got := slices.Concat(pages...); len(pages) != 3 || !slices.Equal(got, want) {
		t.Fatalf("the pages hold %v", pages)
	}
	for _, page := range [][]string{pages[1], pages[0], {late.Serial.String()}} {
		if a = v.get(a.all(`href="([^"]*)" rel="prev"`)[0]); !slices.Equal(a.serials(), page) {
			t.Errorf("going back gives %v, want %v", a.serials(), page)
		}
	}
	a.omits("Newer").says(http.StatusOK, "Older")
	v.get(listPath+"?before=1").lists().says(http.StatusOK, "Newest")
}

func TestALimitedReaderSeesOnlyItsOwn(t *testing.T) {
	s := newSite(t)
	own, second := s.issue(title, "meter-datasign"), s.issue("4B464D0000000001", "meter-datasign")
	hidden := s.issue("4C475A0000000001", "client-datasign")
	sub, root := s.record("sub"), s.record("root")
	for _, c := range []struct {
		account access.Account
		sees    []ca.Record
		scope   string
	}{
		{access.Account{TitlePrefixes: prefixes(t, "4D4D4D")}, []ca.Record{own}, "for system titles that begin with 4D4D4D."},
		{access.Account{TitlePrefixes: prefixes(t, "4D4D4D", "4B")}, []ca.Record{second, own, sub, root}, "4D4D4D or 4B."},
		{access.Account{CAs: []string{"root"}}, []ca.Record{sub, root}, "from the CA root."},
	} {
		c.account.Name = "limited"
		v := s.visitorAs(c.account)
		v.get(homePath).lists(c.sees...).says(http.StatusOK, c.scope, "Example Metering Root CA").omits("tiles", "chart issued", "expiries")
		v.get(listPath).lists(c.sees...).says(http.StatusOK, c.scope)
		v.get(pageOf(sub)).says(http.StatusOK, "Example Metering Sub-CA")
		v.search("4C").lists()
		v.search(hidden.Title.String()).lists()
		// What is hidden looks just like what does not exist.
		for _, pattern := range []string{listPath + "?q=%s", listPath + "/sub/%s", listPath + "/sub/%s/pem", listPath + "/sub/%s/chain"} {
			got, absent := v.get(fmt.Sprintf(pattern, hidden.Serial)), v.get(fmt.Sprintf(pattern, serial))
			if got.status != absent.status || strings.ReplaceAll(got.body, hidden.Serial.String(), serial) != absent.body {
				t.Errorf("%s: %d %s", got.target, got.status, got.text())
			}
		}
	}
	v := s.visitorAs(access.Account{Name: "limited", TitlePrefixes: prefixes(t, "4D4D4D", "4B")})
	v.search("4").lists(second, own)
	v.search("4D").lists(own)
	v.search(title).lists(own)
}
