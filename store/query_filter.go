package store

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/systitle"
)

// This file says the same twice: conditions is what a record must meet, and
// filter is what the search index must find.

func (q *Query) wholeTitle() (title systitle.Title, ok bool) {
	title, err := systitle.Parse(q.Title.String())
	return title, err == nil
}

// roundUp returns the first whole second that is not before t, within the years
// that the store keeps.
func roundUp(t time.Time) time.Time {
	t = truncateToSecond(t.Add(time.Second - 1))
	if t.Before(time.Time{}) {
		return time.Time{}
	}
	return t
}

// isEnd reports whether t, as the end of a range, excludes anything.
func isEnd(t time.Time) bool { return !t.IsZero() && !t.After(endOfTime) }

func (q *Query) conditions() (where []storedriver.Condition) {
	addText := func(column int, op storedriver.Op, value string) {
		if value != "" {
			where = append(where, storedriver.Condition{Column: column, Op: op, Value: []byte(value)})
		}
	}
	addTime := func(column int, op storedriver.Op, t time.Time) {
		value := storedriver.Fields{}.Time(roundUp(t)).Reader().Bytes()
		where = append(where, storedriver.Condition{Column: column, Op: op, Value: value})
	}
	addTimes := func(column int, from, before time.Time) {
		if !from.IsZero() {
			addTime(column, storedriver.NotBelow, from)
		}
		if isEnd(before) {
			addTime(column, storedriver.Below, before)
		}
	}
	addText(storedriver.ColCA, storedriver.Equal, q.CA)
	addText(storedriver.ColTitle, storedriver.HasPrefix, q.Title.String())
	if q.MeterNumber != 0 {
		addText(storedriver.ColTitle, storedriver.HasSuffix, fmt.Sprintf("%07X", q.MeterNumber))
	}
	addText(storedriver.ColState, storedriver.Equal, string(q.State))
	if q.Unlisted {
		addText(storedriver.ColState, storedriver.NotEqual, string(OnHold))
		addText(storedriver.ColState, storedriver.NotEqual, string(Revoked))
	}
	addText(storedriver.ColProfile, storedriver.Equal, string(q.Profile))
	addText(storedriver.ColTemplate, storedriver.Equal, q.Template)
	addText(storedriver.ColLot, storedriver.Equal, q.Lot)
	addTimes(storedriver.ColNotAfter, q.ExpiresFrom, q.ExpiresBefore)
	addTimes(storedriver.ColRecorded, q.RecordedFrom, q.RecordedBefore)
	return where
}

func (q *Query) filter(ids idRange) *filter {
	f := &filter{ids: ids, newest: q.Newest}
	f.addText(fieldCA, q.CA)
	f.addText(fieldProfile, string(q.Profile))
	f.addText(fieldTemplate, q.Template)
	f.addText(fieldLot, q.Lot)
	f.addTitlePrefix(q.Title)
	if q.MeterNumber != 0 {
		t := meterNumberTerm(q.MeterNumber)
		f.ranges = append(f.ranges, termRange{t, t})
	}
	f.addTimes(fieldNotAfter, q.ExpiresFrom, q.ExpiresBefore)
	f.addTimes(fieldRecorded, q.RecordedFrom, q.RecordedBefore)
	if q.State == "" && !q.Unlisted {
		return f
	}
	f.states = slices.DeleteFunc(slices.Clone(states), func(s State) bool {
		return q.State != "" && s != q.State || q.Unlisted && s.Listed()
	})
	return f
}

func (f *filter) addText(field term, text string) {
	if text != "" {
		t := textTerm(field, text)
		f.ranges = append(f.ranges, termRange{t, t})
	}
}

func (f *filter) addTitlePrefix(prefix systitle.Prefix) {
	digits := prefix.String()
	if digits == "" {
		return
	}
	value, _ := strconv.ParseUint(digits, 16, 64) // a Prefix has 1 to 16 hex digits
	freeBits := 64 - 4*len(digits)
	low := value << freeBits
	high := low | (1<<freeBits - 1)
	f.ranges = append(f.ranges, termRange{titleTerm(low), titleTerm(high)})
}

func (f *filter) addTimes(field term, from, before time.Time) {
	if from.IsZero() && !isEnd(before) {
		return
	}
	r := termRange{timeTerm(field, roundUp(from)), field | maxTermValue}
	if isEnd(before) {
		r.high = timeTerm(field, roundUp(before)) - 1
	}
	f.ranges = append(f.ranges, r)
}
