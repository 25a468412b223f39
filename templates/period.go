package templates

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
)

// A period is a length of time in calendar months or in minutes, so that three
// years end on the day of the month on which they began.
type period struct {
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
	period
}{
	{"y", "year", period{Months: 12}},
	{"mo", "month", period{Months: 1}},
	{"d", "day", period{Minutes: minutesPerDay}},
	{"h", "hour", period{Minutes: 60}},
	{"min", "minute", period{Minutes: 1}},
}

var periodSyntax = regexp.MustCompile(`^([0-9]{1,9}) ?([a-z]+)$`)

func parsePeriod(s string) (period, error) {
	switch strings.ToLower(s) {
	case "indefinite":
		return period{Indefinite: true}, nil
	case "0":
		return period{}, nil
	}
	if m := periodSyntax.FindStringSubmatch(strings.ToLower(s)); m != nil {
		n, _ := strconv.ParseInt(m[1], 10, 64)
		for _, u := range units {
			if m[2] != u.short && strings.TrimSuffix(m[2], "s") != u.long {
				continue
			}
			if n*int64(u.Months) > maxYears*12 || n*int64(u.Minutes) > maxYears*365*minutesPerDay {
				return period{}, fmt.Errorf("%s is more than the limit of %d years", s, maxYears)
			}
			return period{Months: int(n) * u.Months, Minutes: int(n) * u.Minutes}, nil
		}
		if m[2] == "m" {
			return period{}, fmt.Errorf("%s could be months or minutes: write %dmo or %[2]dmin", s, n)
		}
	}
	return period{}, fmt.Errorf("%.40q is not a period such as 3y, 18mo, 90d, 12h or 30min", s)
}

func (p period) String() string {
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

func (p period) after(t time.Time) time.Time {
	if p.Indefinite {
		return cert.Indefinite()
	}
	return t.AddDate(0, p.Months, 0).Add(time.Duration(p.Minutes) * time.Minute)
}

func (p period) before(t time.Time) time.Time {
	return period{Months: -p.Months, Minutes: -p.Minutes}.after(t)
}
