package console

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

func TestACertificateThroughItsLife(t *testing.T) {
	s := newSite(t)
	v := s.reader()
	request := s.request(title, "meter-datasign")
	request.Pending = true
	meter := s.submit(request)
	page := pageOf(meter)
	v.get(page).lists().says(http.StatusOK, "has not yet confirmed", "Issued (pending)", "There are no others",
		"System title "+title, "Manufacturer MMM", "Purpose Digital signature", "Template meter-datasign", "Suite 1 (P-256)",
		"Serial number "+meter.Serial.String(), "Expires Never", "Key usage digitalSignature", "No findings",
		"This certificate Example Metering Sub-CA Valid · expires 18 Mar 2063 Example Metering Root CA Valid · expires 18 Mar 2073")

	_, err := s.service.PKI.Confirm(ca.WithActor(t.Context(), "line3@api"), meter.Certificate)
	must(t, err)
	v.get(page).omits(`class="alert`)
	s.at(today.Add(time.Minute)).revoke(meter, cert.CertificateHold)
	v.get(page).says(http.StatusOK, "On hold since 18 Mar 2027, 09:31:00 UTC")
	s.revoke(meter, cert.RemoveFromCRL)
	request = s.request(title, "meter-datasign")
	request.Replace = true
	successor := s.submit(request)
	a := v.get(page).lists(successor).says(http.StatusOK, "with the reason superseded", "Put on hold 18 Mar 2027, 09:31:00 UTC by the account helpdesk@api")
	want := []string{"Revoked (superseded)", "Released from hold", "Put on hold", "Confirmed by the meter", "Issued (pending)"}
	if got := a.all(`<strong>([^<]*)</strong><small>18 Mar`); !slices.Equal(got, want) {
		t.Errorf("the history is %q", got)
	}

	s.revoke(s.record("sub"), cert.CACompromise)
	v.get(pageOf(successor)).lists(meter).says(http.StatusOK, "Example Metering Sub-CA, above it in the chain, is revoked")
}

func TestACertificateNearAndPastItsExpiry(t *testing.T) {
	s := newSite(t)
	client := s.issue(title, "client-tls")
	s.at(client.NotAfter.AddDate(0, 0, -12)).reader().get(pageOf(client)).says(http.StatusOK, "Expires in 12 days", "clientAuth")
	s.at(client.NotAfter.AddDate(45, 0, 0)).reader().get(pageOf(client)).says(http.StatusOK, "Expired 45 years ago", "Root CA, above it in the chain, has expired")
}

func TestHardwareTypeAndLintFindings(t *testing.T) {
	s := newSite(t)
	request := s.request(title, "meter-datasign")
	var err error
	request.Template, err = templates.Parse("typed", []byte(request.Template.Text()+"\nhardware_type: 1.3.6.1.4.1.32473.2\n"))
	must(t, err)
	meter := s.submit(request)
	v := s.reader()
	v.get(pageOf(meter)).says(http.StatusOK, "Template typed", "Hardware type 1.3.6.1.4.1.32473.2", "No findings")

	misfiled := indexed(1)[0]
	misfiled.DER, misfiled.Profile = meter.Certificate.Raw(), profiles.KeyAgree
	s.adopt("operator", misfiled)
	v.get(certificateLink("sub", misfiled.Serial)).says(http.StatusOK, "Profile check error: ", "digitalSignature").omits("No findings")
}

func TestDownloads(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P384, keys.GOST} {
		s := newSiteOf(t, ca.InitOptions{Name: "Test", Suite: suite})
		meter := s.submit(catest.Request(t, catest.Key(t, suite), 1, "meter-keyagree"))
		v, sub, root := s.reader(), s.record("sub"), s.record("root")
		v.get(pageOf(meter)).says(http.StatusOK, "("+suite.String()+")", "No findings")
		v.get(pageOf(root)).says(http.StatusOK, "Test Root CA", "No findings").omits("with chain", "Other certificates")
		name := "attachment; filename=4D4D4D0000000001-" + meter.Serial.String()
		for _, c := range []struct {
			target, disposition string
			want                []byte
		}{
			{pageOf(meter) + "/pem", name + ".pem", meter.Certificate.PEM()},
			{pageOf(meter) + "/der", name + ".der", meter.Certificate.Raw()},
			{pageOf(meter) + "/chain", name + "-chain.pem", slices.Concat(meter.Certificate.PEM(), sub.Certificate.PEM(), root.Certificate.PEM())},
			{pageOf(root) + "/chain", "attachment; filename=" + root.Serial.String() + "-chain.pem", root.Certificate.PEM()},
		} {
			if a := v.get(c.target).says(http.StatusOK); !bytes.Equal([]byte(a.body), c.want) || a.header.Get("Content-Disposition") != c.disposition {
				t.Errorf("%s: %v\n%q", c.target, a.header, a.body)
			}
		}
		v.get(pageOf(meter)+"/p12").says(http.StatusNotFound, "no page at this address")
		for _, target := range []string{"/root/" + meter.Serial.String(), "/sub/xyz", "/%00/01", "/sub/" + strings.Repeat("F", 500)} {
			v.get(listPath+target).says(http.StatusNotFound, "no such certificate")
		}
	}
}

func TestOpenSSLVerifiesADownloadedChain(t *testing.T) {
	openssl, s := testenv.NewTool(t, "openssl"), newSite(t)
	meter := s.at(today.AddDate(-3, 0, 0)).issue(title, "meter-datasign")
	v := s.reader()
	root, chain := openssl.Write("root.pem", []byte(v.get(pageOf(s.record("root"))+"/pem").body)), openssl.Write("chain.pem", []byte(v.get(pageOf(meter)+"/chain").body))
	if out := openssl.RunBoth("verify", "-no_check_time", "-CAfile", root, "-untrusted", chain, chain); !strings.Contains(out, ": OK") {
		t.Error(out)
	}
}

func TestAnAdoptedIndexLine(t *testing.T) {
	s := newSite(t)
	line := indexed(1)[0]
	line.Serial = cert.SerialFromBytes([]byte{0xF6})
	s.adopt("operator", line)
	v := s.reader()
	v.search("-0A").leadsTo(listPath + "/sub/-0A")
	v.get(listPath+"/sub/-0A").says(http.StatusOK, "no certificate to download", "Imported", "Example Metering Root CA").omits("Download PEM", "Profile check")
	v.get(listPath+"/sub/-0A/pem").says(http.StatusNotFound, "adopted without its certificate")
}

func TestNamesStayText(t *testing.T) {
	const markup = `</title><img src=x>"'&`
	s := newSiteOf(t, ca.InitOptions{Name: markup})
	line := indexed(1)[0]
	line.HasTitle, line.Subject, line.Template = false, markup+"\u202e", markup+"\u202e"
	s.adopt(markup+"\u202e", line)
	v := s.reader()
	for _, target := range []string{homePath, listPath, pageOf(s.record("root")), pageOf(s.record("sub")), certificateLink("sub", line.Serial)} {
		v.get(target).says(http.StatusOK, markup).omits("\u202e")
		if body := v.get(target).body; strings.Contains(body, "<img src=x") {
			t.Errorf("%s: %s", target, body)
		}
	}
}
