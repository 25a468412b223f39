package axdr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

// The sizes of a date, a time and a date-time. A date-time is a date, a time, the
// deviation in minutes from local time to UTC, and the clock status.
const (
	dateSize     = 5
	timeSize     = 4
	dateTimeSize = 12
)

// The values that mean "not specified".
const (
	anyField     = 0xFF
	anyYear      = 0xFFFF
	anyDeviation = math.MinInt16
)

// DateTime returns the 12 bytes of a date-time, with the clock status unspecified.
func DateTime(t time.Time) []byte {
	_, offset := t.Zone()
	b := append(encodeDate(t), encodeTime(t)...)
	b = binary.BigEndian.AppendUint16(b, uint16(-offset/60))
	return append(b, anyField)
}

func encodeDate(t time.Time) []byte {
	weekday := (t.Weekday()+6)%7 + 1 // Monday is 1 and Sunday is 7
	return append(binary.BigEndian.AppendUint16(nil, uint16(t.Year())), byte(t.Month()), byte(t.Day()), byte(weekday))
}

func encodeTime(t time.Time) []byte {
	return []byte{byte(t.Hour()), byte(t.Minute()), byte(t.Second()), byte(t.Nanosecond() / 1e7)}
}

func deviationOf(dateTime []byte) int {
	return int(int16(binary.BigEndian.Uint16(dateTime[dateSize+timeSize:])))
}

// AsTime returns the instant in a date-time, or in an octet-string that holds one.
// local is the time zone to use if the value has no deviation.
func (d Data) AsTime(local *time.Location) (time.Time, error) {
	b := d.Bytes
	if d.Type != TypeDateTime && d.Type != TypeOctets || len(b) != dateTimeSize {
		return time.Time{}, d.isNot("a date-time")
	}
	year := int(binary.BigEndian.Uint16(b))
	month := time.Month(b[2])
	day := int(b[3])
	hour := int(b[5])
	minute := int(b[6])
	second := zeroIfUnspecified(b[7])
	hundredths := zeroIfUnspecified(b[8])
	deviation := deviationOf(b)

	const maxDeviation = 14 * 60
	dayExists := time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Day() == day && month >= time.January && month <= time.December
	deviationExists := deviation == anyDeviation || deviation >= -maxDeviation && deviation <= maxDeviation
	if year > 9999 || !dayExists || hour > 23 || minute > 59 || second > 59 || hundredths > 99 || !deviationExists {
		return time.Time{}, errors.New("the date-time has a wildcard or an invalid field")
	}
	zone := local
	if deviation != anyDeviation {
		zone = time.FixedZone("", -deviation*60)
	}
	return time.Date(year, month, day, hour, minute, second, hundredths*1e7, zone), nil
}

func zeroIfUnspecified(field byte) int {
	if field == anyField {
		return 0
	}
	return int(field)
}

// TimeText shows a date-time, a date or a time, with * for a field that is not
// specified. For an octet-string it does so only if it holds a plausible instant.
// It returns "" for any other value.
func (d Data) TimeText() string {
	switch d.Type {
	case TypeDate:
		return dateText(d.Bytes)
	case TypeTime:
		return clockText(d.Bytes)
	case TypeDateTime:
		return dateTimeText(d.Bytes)
	}
	t, err := d.AsTime(time.UTC)
	if err != nil || t.Year() < 1970 || t.Year() > 2200 {
		return ""
	}
	return dateTimeText(d.Bytes)
}

func fieldText(field byte) string {
	if field == anyField {
		return "*"
	}
	return fmt.Sprintf("%02d", field)
}

func dateText(b []byte) string {
	year := "*"
	if n := binary.BigEndian.Uint16(b); n != anyYear {
		year = fmt.Sprintf("%04d", n)
	}
	return year + "-" + fieldText(b[2]) + "-" + fieldText(b[3])
}

func clockText(b []byte) string {
	text := fieldText(b[0]) + ":" + fieldText(b[1]) + ":" + fieldText(b[2])
	if zeroIfUnspecified(b[3]) != 0 {
		text += "." + fieldText(b[3])
	}
	return text
}

// dateTimeText shows the deviation as it was sent, because meters disagree on its sign.
func dateTimeText(b []byte) string {
	text := dateText(b) + " " + clockText(b[dateSize:])
	if deviation := deviationOf(b); deviation != anyDeviation {
		text += fmt.Sprintf(", deviation %d min", deviation)
	}
	return text
}
