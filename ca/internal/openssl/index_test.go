package openssl

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const (
	valid   = "V\t351231235959Z\t\t0A\tunknown\t/O=M\\xC3\\xBCller \\/ Sohn/CN=4D4D4D0000000001\n"
	revoked = "R\t99991231235959Z\t200102030405Z%s\tFF00\tunknown\t/CN=b\n"
)

func readAll(text string) (entries []indexEntry, err error) {
	for e, err := range readIndex(strings.NewReader(text)) {
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

func TestEveryWayToSaveAnIndex(t *testing.T) {
	text := "# a comment\n" + valid + "\n" + fmt.Sprintf(revoked, "")
	utf16 := "\xFF\xFE" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
	for _, saved := range []string{
		text, strings.TrimSpace(text), "\uFEFF" + text, utf16, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"),
	} {
		entries, err := readAll(saved)
		if err != nil || len(entries) != 2 {
			t.Fatalf("%q: %v, %v", saved, entries, err)
		}
		a, b := entries[0], entries[1]
		if a.Subject != `O=Müller \/ Sohn, CN=4D4D4D0000000001` || a.CommonName != "4D4D4D0000000001" || a.NotAfter.Year() != 2035 || !a.RevokedAt.IsZero() ||
			b.Line != 4 || b.Serial.String() != "FF00" || !b.Serial.Positive() || b.NotAfter.Year() != 9999 || b.RevokedAt.Year() != 2020 {
			t.Errorf("%q: %+v", saved, entries)
		}
	}
}

func TestReasons(t *testing.T) {
	for field, want := range map[string]string{
		"":                                     "2020 unspecified 0001",
		",CACompromise":                        "2020 cACompromise 0001",
		",cessationOfOperation":                "2020 cessationOfOperation 0001",
		",holdInstruction,holdInstructionNone": "2020 certificateHold 0001",
		",keyTime,20190102030405Z":             "2020 keyCompromise 2019",
		",CAkeyTime,20180102030405Z":           "2020 cACompromise 2018",
		",removeFromCRL":                       "0001 unspecified 0001",
	} {
		entries, err := readAll(fmt.Sprintf(revoked, field))
		if err != nil {
			t.Fatal(err)
		}
		if e := entries[0]; fmt.Sprint(e.RevokedAt.Format("2006 "), e.Reason, e.InvalidSince.Format(" 2006")) != want {
			t.Errorf("%q: %+v, want %s", field, e, want)
		}
	}
}

func TestADamagedLineIsNamed(t *testing.T) {
	for line, cause := range map[string]string{
		"R\t351231235959Z\t2001":                  "3 fields",
		strings.TrimSpace(valid) + valid:          "11 fields",
		strings.ReplaceAll(valid, "\t", " "):      "1 fields",
		strings.Replace(valid, "V", "S", 1):       "none of V, R and E",
		strings.Replace(valid, "V", "R", 1):       "no date of revocation",
		"V" + fmt.Sprintf(revoked, "")[1:]:        "there is a revocation",
		strings.Replace(valid, "1231", "1331", 1): "the expiry",
		strings.Replace(valid, "0A", "A", 1):      "pairs of hex digits",
		strings.Replace(valid, "0A", "1E+5", 1):   "pairs of hex digits",
		fmt.Sprintf(revoked, ",bored"):            "invalid revocation reason",
		fmt.Sprintf(revoked, ",keyTime"):          "time of compromise",
		strings.Repeat("V", maxLine+1):            "longer than 64 KiB",
	} {
		_, err := readAll(valid + line)
		testenv.WantError(t, err, "line 2", cause)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(valid + fmt.Sprintf(revoked, ",keyTime,20190102030405Z"))
	f.Fuzz(func(t *testing.T, text string) {
		entries, _ := readAll(text)
		for _, e := range entries {
			if e.Serial.Len() == 0 || e.NotAfter.Before(time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC)) || !e.Reason.Valid() || strings.ContainsAny(e.Subject, "\x00\n\x1b") {
				t.Errorf("%+v", e)
			}
		}
	})
}
