package console

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// A span is a run of calendar periods, with one bar each.
type span struct {
	name, label         string
	bars, labelEvery    int
	years, months, days int // one period
	tick, period        string
}

var spans = []span{
	{name: "days", label: "30 days", bars: 30, labelEvery: 7, days: 1, tick: "2 Jan", period: "Mon 2 Jan 2006"},
	{name: "months", label: "12 months", bars: 12, labelEvery: 1, months: 1, tick: "Jan", period: "January 2006"},
	{name: "years", label: "10 years", bars: 10, labelEvery: 1, years: 1, tick: "2006", period: "2006"},
}

// edges returns when each bar begins, and then when the last has ended. The
// current period is the first bar if ahead is set, and otherwise the last.
func (s span) edges(now time.Time, ahead bool) []time.Time {
	year, month, day := now.Date()
	if s.days == 0 {
		day = 1
	}
	if s.years != 0 {
		month = time.January
	}
	edges := make([]time.Time, s.bars+1)
	for i := range edges {
		n := i
		if !ahead {
			n -= s.bars - 1
		}
		edges[i] = time.Date(year+n*s.years, month+time.Month(n*s.months), day+n*s.days, 0, 0, 0, 0, time.UTC)
	}
	return edges
}

// A chart is drawn in percentages, so that it stretches while its text does not.
type chart struct {
	Name, Heading, Summary string
	Spans                  []choice
	Total                  int
	Bars                   []bar
	Lines                  []gridLine
}

type bar struct {
	Period, Tick, Year string
	Count              int
	Minor              bool // its label is hidden on a narrow screen

	Left, Middle, Slot  percent
	X, Y, Width, Height percent
}

type gridLine struct {
	Y     percent
	Label string
}

type percent float64

func (p percent) String() string { return fmt.Sprintf("%.2f%%", float64(p)) }

// draw sorts counts into the periods between edges.
func (s span) draw(edges []time.Time, ahead bool, counts []store.DayCount) chart {
	c := chart{Bars: make([]bar, s.bars)}
	most := 0
	for _, d := range counts {
		i, exact := slices.BinarySearchFunc(edges, d.Day, time.Time.Compare)
		if !exact {
			i--
		}
		if i >= 0 && i < s.bars {
			c.Bars[i].Count += d.Count
			c.Total += d.Count
			most = max(most, c.Bars[i].Count)
		}
	}
	step := gridStep(most)
	top := max(1, (most+step-1)/step) * step
	for n := 0; n <= most+step-1; n += step {
		c.Lines = append(c.Lines, gridLine{100 - 100*percent(n)/percent(top), compact(n)})
	}
	slot := 100 / percent(s.bars)
	year := 0
	for i := range c.Bars {
		b := &c.Bars[i]
		fromNow := i
		if !ahead {
			fromNow = s.bars - 1 - i
		}
		b.Period = edges[i].Format(s.period)
		b.Left = percent(i) * slot
		b.Slot = slot
		b.Middle = b.Left + slot/2
		b.X = b.Left + 0.16*slot
		b.Width = 0.68 * slot
		if b.Count > 0 {
			b.Height = max(1.2, 100*percent(b.Count)/percent(top)) // a count of 1 stays visible next to a million
		}
		b.Y = 100 - b.Height
		if fromNow%s.labelEvery == 0 {
			b.Tick = edges[i].Format(s.tick)
			b.Minor = s.labelEvery == 1 && fromNow%2 == 1
			// There is no room for a year under both December and January.
			isLastOfYear := s.months > 0 && edges[i].Month() == time.December
			if s.years == 0 && !isLastOfYear && edges[i].Year() != year {
				year = edges[i].Year()
				b.Year = strconv.Itoa(year)
			}
		}
	}
	return c
}

// gridStep returns a round distance between grid lines, so that at most five steps reach most.
func gridStep(most int) int {
	for power := 1; ; power *= 10 {
		for _, step := range []int{power, 2 * power, 5 * power} {
			if 5*step >= most {
				return step
			}
		}
	}
}

// compact writes a round number for an axis.
func compact(n int) string {
	switch {
	case n >= 1e6:
		return fmt.Sprintf("%gM", float64(n)/1e6)
	case n >= 1e3:
		return fmt.Sprintf("%gk", float64(n)/1e3)
	}
	return strconv.Itoa(n)
}
