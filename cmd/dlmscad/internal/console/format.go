package console

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

const day = 24 * time.Hour

// number groups a count's digits in threes.
func number(n int) string {
	digits := strconv.Itoa(n)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func count(n int, unit string) string {
	if n != 1 {
		unit += "s"
	}
	return number(n) + " " + unit
}

func date(t time.Time) string     { return formatTime(t, "2 Jan 2006") }
func dateTime(t time.Time) string { return formatTime(t, "2 Jan 2006, 15:04:05 UTC") }

func formatTime(t time.Time, layout string) string {
	switch {
	case t.IsZero():
		return "Unknown"
	case t.Equal(cert.Indefinite()):
		return "Never"
	}
	return t.UTC().Format(layout)
}

// relativeTime says how far t is from now, such as "in 3 days" or "2 years ago". It
// counts in seconds, since a time.Duration ends at 292 years.
func relativeTime(t, now time.Time) string {
	const minute, hour, day, year = 60, 3600, 86400, 31_556_952
	ahead := t.Unix() - now.Unix()
	seconds := max(ahead, -ahead)
	in := func(size int64, unit string) string { return count(int((seconds+size/2)/size), unit) }
	var span string
	switch {
	case seconds < minute && ahead <= 0:
		return "just now"
	case seconds < minute:
		span = "a moment"
	case seconds < hour:
		span = in(minute, "minute")
	case seconds < 2*day:
		span = in(hour, "hour")
	case seconds <= 100*day:
		span = in(day, "day")
	case seconds < 23*year/12:
		span = in(year/12, "month")
	default:
		span = in(year, "year")
	}
	if ahead > 0 {
		return "in " + span
	}
	return span + " ago"
}

// sentence turns an error's text into a sentence.
func sentence(s string) string {
	first, size := utf8.DecodeRuneInString(s)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(s[size:], ".") + "."
}

// holder returns a short name for a certificate's subject, such as its system title.
func holder(r ca.Record) string {
	if r.Title == nil && r.Certificate != nil {
		return nameOf(r.Certificate.Subject())
	}
	return termsafe.Line(cmp.Or(r.Holder(), "No name"))
}

func nameOf(n cert.Name) string {
	return termsafe.Line(cmp.Or(n.Text(cert.OIDCommonName()), n.String(), "No name"))
}

var purposes = map[profiles.Profile]string{
	"":                          "No profile",
	profiles.Root:               "Root CA",
	profiles.SubCA:              "Sub-CA",
	profiles.DataSign:           "Digital signature",
	profiles.KeyAgree:           "Key agreement",
	profiles.TLS:                "TLS",
	profiles.SMKIRoot:           "SMKI root CA",
	profiles.SMKICA:             "SMKI issuing CA",
	profiles.SMKIDeviceDataSign: "SMKI device signature",
	profiles.SMKIDeviceKeyAgree: "SMKI device key agreement",
	profiles.SMKIOrgDataSign:    "SMKI organisation signature",
	profiles.SMKIOrgKeyAgree:    "SMKI organisation key agreement",
}

func purpose(p profiles.Profile) string { return cmp.Or(purposes[p], termsafe.Line(string(p))) }

var statusNames = map[ca.Status]string{
	ca.Valid: "Valid", ca.Pending: "Pending", ca.OnHold: "On hold", ca.Revoked: "Revoked", ca.Expired: "Expired",
}

func statusName(s ca.Status) string { return cmp.Or(statusNames[s], string(s)) }

func suiteOf(key *keys.PublicKey) string {
	if key.Suite() == 0 {
		return fmt.Sprintf("No DLMS suite (%v)", key)
	}
	return fmt.Sprintf("Suite %d (%v)", uint8(key.Suite()), key.Suite())
}
