package der

import (
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// RFC 5280 4.1.2.5: UTCTime covers these years, GeneralizedTime the others.
const firstUTCYear, lastUTCYear = 1950, 2049

// AppendTime appends t, to the second, in the form that RFC 5280 prescribes
// for its year, which must lie between 0 and 9999.
func AppendTime(dst []byte, t time.Time) []byte {
	if year := t.UTC().Year(); year >= firstUTCYear && year <= lastUTCYear {
		return appendClock(append(dst, byte(asn1.UTCTime), 13), t)
	}
	return AppendGeneralizedTime(dst, t)
}

// AppendGeneralizedTime appends t as a GeneralizedTime whatever its year.
func AppendGeneralizedTime(dst []byte, t time.Time) []byte {
	century := t.UTC().Year() / 100
	return appendClock(append(dst, byte(asn1.GeneralizedTime), 15, '0'+byte(century/10), '0'+byte(century%10)), t)
}

func appendClock(dst []byte, t time.Time) []byte {
	year, month, day := t.UTC().Date()
	hour, minute, second := t.UTC().Clock()
	for _, n := range [...]int{year % 100, int(month), day, hour, minute, second} {
		dst = append(dst, '0'+byte(n/10), '0'+byte(n%10))
	}
	return append(dst, 'Z')
}

// PeekTime reports whether a Time comes next.
func PeekTime(s cryptobyte.String) bool {
	return s.PeekASN1Tag(asn1.UTCTime) || s.PeekASN1Tag(asn1.GeneralizedTime)
}

// ReadTime reads a Time. It is canonical if AppendTime would write the same:
// the right type for the year, with seconds, without fraction or offset.
func ReadTime(s *cryptobyte.String) (t time.Time, canonical, ok bool) {
	var text cryptobyte.String
	var tag asn1.Tag
	if !PeekTime(*s) || !s.ReadAnyASN1(&text, &tag) || len(text) < 2 || len(text) > 32 {
		return time.Time{}, false, false
	}
	century := ""
	if tag == asn1.UTCTime {
		century = "20"
		if text[0] >= '5' {
			century = "19"
		}
	}
	full := century + string(text)
	if t, ok := parseCanonicalTime(full); ok {
		inUTCRange := t.Year() >= firstUTCYear && t.Year() <= lastUTCYear
		return t, inUTCRange == (tag == asn1.UTCTime), true
	}
	for _, layout := range []string{"20060102150405Z0700", "200601021504Z0700"} {
		// An offset may move the time outside the years 0 to 9999.
		if t, err := time.Parse(layout, century+string(text)); err == nil && t.UTC().Year() >= 0 && t.UTC().Year() <= 9999 {
			return t.UTC(), false, true
		}
	}
	return time.Time{}, false, false
}

// parseCanonicalTime reads YYYYMMDDHHMMSSZ, several times faster than time.Parse: a
// CRL has a time in each of its entries.
func parseCanonicalTime(s string) (time.Time, bool) {
	if len(s) != 15 || s[14] != 'Z' {
		return time.Time{}, false
	}
	var n [7]int
	for i := range n {
		high := s[2*i] - '0'
		low := s[2*i+1] - '0'
		if high > 9 || low > 9 {
			return time.Time{}, false
		}
		n[i] = int(high*10 + low)
	}
	t := time.Date(n[0]*100+n[1], time.Month(n[2]), n[3], n[4], n[5], n[6], 0, time.UTC)
	_, month, day := t.Date()
	return t, int(month) == n[2] && day == n[3] && n[4] < 24 && n[5] < 60 && n[6] < 60
}
