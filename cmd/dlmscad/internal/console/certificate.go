package console

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// maxEvents is how much of a certificate's history is shown.
const maxEvents = 100

var (
	errNoCertificate = &web.Problem{Status: http.StatusNotFound, Cause: wire.Malformed, Message: "there is no such certificate among those that your account sees"}
	errOnlyIndexed   = &web.Problem{Status: http.StatusNotFound, Cause: wire.Malformed, Message: "this record was adopted without its certificate"}
)

type certificatePage struct {
	Record ca.Record
	Alerts []alert
	Facts  []factGroup
	Chain  []issuer // nearest first

	Findings profiles.Findings
	History  []event // newest first
	Omitted  int     // older events

	Successor *ca.Record  // the certificate that superseded it
	Others    []ca.Record // of the same title, newest first
	AllOthers string      // a link, if there are more than fit
}

type factGroup struct {
	Heading string
	Facts   []fact
}

type fact struct {
	Label, Value, Note, Link string
	Hex                      bool
}

// An issuer is a CA certificate in the chain.
type issuer struct {
	Name     string
	NotAfter time.Time
	Record   *ca.Record // nil if another PKI issued it
}

// recordInURL returns the record that the address names, and the certificates above it.
func (x *exchange) recordInURL() (r ca.Record, above []*cert.Certificate, err error) {
	serial, err := cert.ParseSerial(x.r.PathValue("serial"))
	if err != nil {
		return r, nil, errNoCertificate
	}
	found, err := x.find(ca.Selector{Serial: serial, CA: x.r.PathValue("ca")})
	if err != nil || len(found) == 0 {
		return r, nil, cmp.Or[error](err, errNoCertificate)
	}
	r = found[0]
	above, err = x.PKI.Chain(x.ctx, r.CA)
	if err == nil && r.Certificate != nil && slices.Equal(above[0].RawPublicKey(), r.Certificate.RawPublicKey()) {
		above = above[1:] // a root
	}
	return r, above, err
}

func (x *exchange) showCertificate() error {
	r, above, err := x.recordInURL()
	if err != nil {
		return err
	}
	page := certificatePage{Record: r, Facts: x.factsOf(r)}
	if page.Chain, err = x.issuers(above); err != nil {
		return err
	}
	page.Alerts = x.alertsOf(r, page.Chain)
	if r.Certificate != nil {
		options := profiles.LintOptions{Profile: r.Profile}
		if len(above) > 0 {
			options.Issuer = above[0]
		}
		page.Findings = profiles.Lint(r.Certificate, options)
	}
	if err := x.addHistory(&page); err != nil {
		return err
	}
	if err := x.addOthers(&page); err != nil {
		return err
	}
	return x.render(http.StatusOK, "certificate", holder(r), page)
}

func (x *exchange) issuers(above []*cert.Certificate) (chain []issuer, err error) {
	for _, c := range above {
		found, err := x.find(ca.Selector{Certificate: c})
		if err != nil {
			return nil, err
		}
		next := issuer{Name: nameOf(c.Subject()), NotAfter: c.NotAfter()}
		if len(found) > 0 {
			next.Record = &found[0]
		}
		chain = append(chain, next)
	}
	return chain, nil
}

// alertsOf says why a certificate is not valid, or will soon expire.
func (x *exchange) alertsOf(r ca.Record, chain []issuer) (alerts []alert) {
	add := func(l level, format string, args ...any) {
		alerts = append(alerts, alert{Level: l, Text: fmt.Sprintf(format, args...)})
	}
	switch {
	case r.Status == ca.Revoked:
		add(bad, "Revoked on %s, with the reason %v.", dateTime(r.Revocation.Time), r.Revocation.Reason)
	case r.Status == ca.OnHold:
		add(warn, "On hold since %s. It counts as revoked until the hold is released.", dateTime(r.Revocation.Time))
	case r.Status == ca.Pending:
		add(info, "Issued, but the meter has not yet confirmed that it holds this certificate.")
	case r.Status == ca.Expired:
		add(warn, "Expired %s.", relativeTime(r.NotAfter, x.now))
	case r.NotBefore.After(x.now):
		add(info, "Its validity begins %s.", relativeTime(r.NotBefore, x.now))
	case r.NotAfter.Before(x.now.AddDate(0, 0, soonDays)):
		add(warn, "Expires %s.", relativeTime(r.NotAfter, x.now))
	}
	for _, above := range chain {
		if above.Record != nil && above.Record.Revocation != nil {
			add(bad, "%s, above it in the chain, is %s.", above.Name, strings.ToLower(statusName(above.Record.Status)))
		} else if above.NotAfter.Before(x.now) {
			add(bad, "%s, above it in the chain, has expired.", above.Name)
		}
	}
	if r.Certificate == nil {
		add(info, "This record was adopted from a line in another CA’s index, so there is no certificate to download.")
	}
	return alerts
}

func (x *exchange) factsOf(r ca.Record) []factGroup {
	var dlms, x509 []fact
	if r.Title != nil {
		dlms = append(dlms, fact{Label: "System title", Value: r.Title.String(), Hex: true},
			fact{Label: "Manufacturer", Value: r.Title.Manufacturer()}, fact{Label: "Role", Value: r.Role})
	}
	dlms = append(dlms, fact{Label: "Purpose", Value: purpose(r.Profile)}, fact{Label: "Template", Value: r.Template},
		fact{Label: "Lot", Value: r.Lot, Link: lotLink(r.Lot)}, fact{Label: "Note", Value: r.Note})
	expires := x.timeFact("Expires", r.NotAfter)
	if r.NotAfter.Equal(cert.Indefinite()) && r.Revocation == nil && r.RevokedCA == "" {
		expires.Note = "it validates for as long as its CAs do"
	}
	x509 = append(x509, fact{Label: "Serial number", Value: r.Serial.String(), Hex: true}, fact{Label: "Subject", Value: r.Subject},
		x.timeFact("Valid from", r.NotBefore), expires)
	if r.Revocation != nil {
		x509 = append(x509, x.timeFact("Invalid since", r.Revocation.InvalidSince))
	}
	if c := r.Certificate; c != nil {
		dlms = append(dlms, dlmsFacts(c)...)
		x509 = append(x509, x509Facts(c)...)
	}
	isEmpty := func(f fact) bool { return f.Value == "" }
	return []factGroup{{"DLMS", slices.DeleteFunc(dlms, isEmpty)}, {"X.509", slices.DeleteFunc(x509, isEmpty)}}
}

func (x *exchange) timeFact(label string, t time.Time) fact {
	switch {
	case t.IsZero():
		return fact{}
	case t.Equal(cert.Indefinite()):
		return fact{Label: label, Value: "Never"}
	}
	return fact{Label: label, Value: dateTime(t), Note: relativeTime(t, x.now)}
}

// dlmsFacts and x509Facts leave out a malformed extension: lint reports it.
func dlmsFacts(c *cert.Certificate) (facts []fact) {
	if key, err := c.PublicKey(); err == nil {
		facts = append(facts, fact{Label: "Security suite", Value: suiteOf(key)})
	}
	names, _ := c.Extensions().SubjectAltNames()
	for _, name := range names {
		if module, ok := name.HardwareModule(); ok {
			facts = append(facts, fact{Label: "Hardware type", Value: module.Type.String()})
		} else {
			facts = append(facts, fact{Label: "Other name", Value: name.String()})
		}
	}
	return append(facts, fact{Label: "Size", Value: count(len(c.Raw()), "byte"), Note: "as a meter stores it"})
}

func x509Facts(c *cert.Certificate) []fact {
	extended, _ := c.Extensions().ExtendedKeyUsage()
	policies, _ := c.Extensions().Policies()
	keyID, _ := c.Extensions().SubjectKeyID()
	return []fact{
		{Label: "Issuer", Value: c.Issuer().String()},
		{Label: "Signed with", Value: c.Algorithm().String()},
		{Label: "Key usage", Value: c.KeyUsage().String()},
		{Label: "Extended key usage", Value: namesOf(extended)},
		{Label: "Policies", Value: namesOf(policies)},
		{Label: "Key identifier", Value: fmt.Sprintf("%X", keyID), Hex: true},
		{Label: "SHA-256", Value: fmt.Sprintf("%X", sha256.Sum256(c.Raw())), Hex: true},
	}
}

func namesOf(oids []cert.OID) string {
	names := make([]string, len(oids))
	for i, oid := range oids {
		names[i] = oid.Name()
	}
	return strings.Join(names, ", ")
}

func (x *exchange) addHistory(page *certificatePage) error {
	return x.PKI.Store().View(x.ctx, func(tx *store.Tx) error {
		entries, err := tx.History(page.Record.ID)
		page.Omitted = max(0, len(entries)-maxEvents)
		for _, entry := range slices.Backward(entries[page.Omitted:]) {
			page.History = append(page.History, eventOf(entry))
		}
		return err
	})
}

func (x *exchange) addOthers(page *certificatePage) error {
	title := page.Record.Title
	if title == nil {
		return nil
	}
	others, err := x.find(ca.Selector{Title: title})
	others = slices.DeleteFunc(others, func(r ca.Record) bool { return r.ID == page.Record.ID })
	page.Successor = successorOf(page.Record, others)
	slices.Reverse(others)
	page.Others = others
	if len(others) > pageSize {
		page.Others = others[:pageSize]
		page.AllOthers = listLink(nil, "q", title.String())
	}
	return err
}

// successorOf returns the certificate that superseded r, or nil: the newest of its
// holder and profile that was recorded by then. Others are sorted oldest first.
func successorOf(r ca.Record, others []ca.Record) *ca.Record {
	if r.Status != ca.Revoked || r.Revocation.Reason != cert.Superseded {
		return nil
	}
	for _, other := range slices.Backward(others) {
		if other.ID > r.ID && other.Profile == r.Profile && other.Role == r.Role && !other.Recorded.After(r.Revocation.Time.Add(time.Second)) {
			return &other
		}
	}
	return nil
}

func (x *exchange) download() error {
	r, above, err := x.recordInURL()
	if err != nil {
		return err
	}
	if r.Certificate == nil {
		return errOnlyIndexed
	}
	ending := ".pem"
	contentType := "application/x-pem-file"
	body := r.Certificate.PEM()
	switch x.r.PathValue("format") {
	case "pem":
	case "der":
		ending = ".der"
		contentType = "application/pkix-cert"
		body = r.Certificate.Raw()
	case "chain":
		ending = "-chain.pem"
		for _, c := range above {
			body = append(body, c.PEM()...)
		}
	default:
		return errNoPage
	}
	name := r.Serial.String() + ending
	if r.Title != nil {
		name = r.Title.String() + "-" + name
	}
	x.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	x.send(http.StatusOK, contentType, body)
	return nil
}
