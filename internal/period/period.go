// Package period holds the lengths of time in templates and specs, such as 3y.
package period

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Period is a length of time in calendar months or in minutes, so that three
// years end on the day of the month on which they began.
type Period struct {
	Indefinite bool `json:"indefinite,omitempty"`
	Months     int  `json:"months,omitempty"`
	Minutes    int  `json:"minutes,omitempty"`
}

const (
	minutesPerDay = 24 * 60
	maxYears      = 200
)

// units go from the largest to the smallest.
var units = []struct {
	short, long string
	Period
}{
	{"y", "year", Period{Months: 12}},
	{"mo", "month", Period{Months: 1}},
	{"d", "day", Period{Minutes: minutesPerDay}},
	{"h", "hour", Period{Minutes: 60}},
	{"min", "minute", Period{Minutes: 1}},
}

var syntax = regexp.MustCompile(`^([0-9]{1,9}) ?([a-z]+)$`)

// Parse reads a period such as 3y or "90 days", or the word indefinite.
func Parse(s string) (Period, error) {
	switch strings.ToLower(s) {
	case "indefinite":
		return Period{Indefinite: true}, nil
	case "0":
		return Period{}, nil
	}
	if m := syntax.FindStringSubmatch(strings.ToLower(s)); m != nil {
		n, _ := strconv.ParseInt(m[1], 10, 64)
		for _, u := range units {
			if m[2] != u.short && strings.TrimSuffix(m[2], "s") != u.long {
				continue
			}
			if n*int64(u.Months) > maxYears*12 || n*int64(u.Minutes) > maxYears*365*minutesPerDay {
				return Period{}, fmt.Errorf("%s is more than the limit of %d years", s, maxYears)
			}
			return Period{Months: int(n) * u.Months, Minutes: int(n) * u.Minutes}, nil
		}
		if m[2] == "m" {
			return Period{}, fmt.Errorf("%s could be months or minutes: write %dmo or %[2]dmin", s, n)
		}
	}
	return Period{}, fmt.Errorf("%.40q is not a period such as 3y, 18mo, 90d, 12h or 30min", s)
}

// String returns text that [Parse] reads, such as "3 years".
func (p Period) String() string {
	if p.Indefinite {
		return "indefinite"
	}
	for _, u := range units {
		n := p.Minutes
		size := u.Minutes
		if p.Months > 0 {
			n = p.Months
			size = u.Months
		}
		switch {
		case size == 0 || n%size != 0:
		case n == size:
			return "1 " + u.long
		default:
			return fmt.Sprintf("%d %ss", n/size, u.long)
		}
	}
	return ""
}

// After returns the end of a period that begins at t.
func (p Period) After(t time.Time) time.Time {
	if p.Indefinite {
		return time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC) // RFC 5280 4.1.2.5
	}
	return t.AddDate(0, p.Months, 0).Add(time.Duration(p.Minutes) * time.Minute)
}

// Before returns the start of a period that ends at t.
func (p Period) Before(t time.Time) time.Time {
	return Period{Months: -p.Months, Minutes: -p.Minutes}.After(t)
}

// Text is a Period whose JSON is a string such as "3 years".
type Text struct{ Period }

// MarshalText implements [encoding.TextMarshaler].
func (t Text) MarshalText() ([]byte, error) { return []byte(t.String()), nil }
