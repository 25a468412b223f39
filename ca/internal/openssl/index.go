package openssl

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

const (
	maxLine    = 64 << 10
	maxSubject = 2 << 10 // longer subjects are truncated
	maxSerial  = 64      // octets
)

// An indexEntry is one certificate's line.
type indexEntry struct {
	Line     int
	Serial   cert.Serial
	NotAfter time.Time
	// Subject is like "O=Acme, CN=name", and safe to print.
	Subject, CommonName string

	// RevokedAt is zero unless the certificate is revoked or on hold.
	RevokedAt, InvalidSince time.Time
	Reason                  cert.Reason
}

// readIndex yields the entries of an index of any length. A damaged line ends it
// with an error that has its number.
func readIndex(r io.Reader) iter.Seq2[indexEntry, error] {
	return func(yield func(indexEntry, error) bool) {
		lines := bufio.NewScanner(input.NewTextReader(r))
		lines.Buffer(nil, maxLine)
		lines.Split(splitLines)
		number := 1
		for ; lines.Scan(); number++ {
			line := strings.TrimLeft(lines.Text(), " \t")
			if strings.TrimSpace(line) == "" || line[0] == '#' {
				continue
			}
			e, err := parseLine(line)
			e.Line = number
			if err != nil {
				yield(indexEntry{}, fmt.Errorf("line %d: %w", number, err))
				return
			}
			if !yield(e, nil) {
				return
			}
		}
		if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(indexEntry{}, fmt.Errorf("line %d: it is longer than %s", number, input.Size(maxLine)))
		} else if err != nil {
			yield(indexEntry{}, err)
		}
	}
}

// splitLines also ends a line at a bare CR. Otherwise all later lines would be
// read as part of the first line's subject.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	i := bytes.IndexAny(data, "\r\n")
	switch {
	case i < 0 || data[i] == '\n' || i == len(data)-1:
		return bufio.ScanLines(data, atEOF)
	case data[i+1] == '\n':
		return i + 2, data[:i], nil
	}
	return i + 1, data[:i], nil
}

func parseLine(line string) (e indexEntry, err error) {
	// OpenSSL escapes a tab within a field. More fields than six mean that
	// two lines have run together.
	fields := strings.Split(strings.ReplaceAll(line, "\\\t", " "), "\t")
	for len(fields) > 6 && strings.TrimSpace(fields[len(fields)-1]) == "" {
		fields = fields[:len(fields)-1]
	}
	if len(fields) != 6 {
		return e, fmt.Errorf("it has %d fields between tabs, not the 6 of status, expiry, revocation, serial, file and subject", len(fields))
	}
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	status := fields[0]
	revocation := fields[2]
	switch {
	case status != "V" && status != "R" && status != "E":
		return e, fmt.Errorf("the status %.20q is none of V, R and E", status)
	case status == "R" && revocation == "":
		return e, errors.New("the status is R, but there is no date of revocation")
	case status != "R" && revocation != "":
		return e, fmt.Errorf("the status is %s, but there is a revocation", status)
	case status == "R":
		if err := e.parseRevocation(revocation); err != nil {
			return e, err
		}
	}
	if e.NotAfter, err = parseTime("expiry", fields[1]); err != nil {
		return e, err
	}
	// OpenSSL writes whole octets. Anything else has lost a digit, or has been
	// through a spreadsheet.
	if octets, err := hex.DecodeString(strings.TrimPrefix(fields[3], "-")); err != nil || len(octets) == 0 || len(octets) > maxSerial {
		return e, fmt.Errorf("the serial %.60q is not 1 to %d pairs of hex digits", fields[3], maxSerial)
	}
	e.Subject, e.CommonName = parseSubject(fields[5])
	e.Serial, err = cert.ParseSerial(fields[3])
	return e, err
}

func (e *indexEntry) parseRevocation(field string) (err error) {
	date, rest, _ := strings.Cut(field, ",")
	reason, detail, _ := strings.Cut(rest, ",")
	if e.RevokedAt, err = parseTime("date of revocation", date); err != nil {
		return err
	}
	switch strings.ToLower(reason) {
	case "":
	case "holdinstruction":
		e.Reason = cert.CertificateHold
	case "keytime":
		e.Reason = cert.KeyCompromise
		e.InvalidSince, err = parseTime("time of compromise", detail)
	case "cakeytime":
		e.Reason = cert.CACompromise
		e.InvalidSince, err = parseTime("time of compromise", detail)
	default:
		if e.Reason, err = cert.ParseReason(reason); err != nil {
			return fmt.Errorf("invalid revocation reason %.40q", reason)
		}
	}
	if e.Reason == cert.RemoveFromCRL { // OpenSSL accepts a certificate that is listed so
		e.RevokedAt = time.Time{}
		e.Reason = cert.Unspecified
	}
	return err
}

func parseTime(what, text string) (time.Time, error) {
	tag := asn1.UTCTime
	if len(text) >= len("20060102150405Z") {
		tag = asn1.GeneralizedTime
	}
	element := cryptobyte.String(der.Element(tag, []byte(text)))
	t, _, ok := der.ReadTime(&element)
	if !ok || t.Year() < 1950 {
		return time.Time{}, fmt.Errorf("the %s %.40q is not a time like 351231235959Z", what, text)
	}
	return t, nil
}

var (
	escapedByte = regexp.MustCompile(`\\x[0-9A-Fa-f]{2}`)
	attribute   = regexp.MustCompile(`(^|[^\\])/([A-Za-z0-9.]+=)`)
	commonName  = regexp.MustCompile(`/CN=([^/]*)`)
)

// parseSubject reads OpenSSL's one-line form, "/O=Acme/CN=name".
func parseSubject(text string) (subject, cn string) {
	if m := commonName.FindAllStringSubmatch(text, 2); len(m) == 1 {
		cn = m[0][1]
	}
	text = attribute.ReplaceAllString(text[:min(len(text), maxSubject)], "$1, $2")
	text = escapedByte.ReplaceAllStringFunc(text, func(escape string) string {
		b, _ := hex.DecodeString(escape[2:]) // the pattern has checked it
		return string(b)
	})
	return termsafe.Line(strings.ToValidUTF8(strings.TrimPrefix(text, ", "), "\uFFFD")), cn
}
