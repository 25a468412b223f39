package main

import (
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
)

// describe names a certificate within a sentence.
func describe(r ca.Record) string {
	if r.Profile == "" {
		return fmt.Sprintf("%v (%s)", r.Serial, r.Holder())
	}
	return fmt.Sprintf("%v (%v for %s)", r.Serial, r.Profile, r.Holder())
}

func until(notAfter time.Time) string {
	if notAfter.Equal(cert.Indefinite()) {
		return "no expiry"
	}
	return "until " + notAfter.Format(time.DateOnly)
}

func expiry(notAfter time.Time, layout string) string {
	if notAfter.Equal(cert.Indefinite()) {
		return "never"
	}
	return notAfter.Format(layout)
}

func countOf(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
