package meterreport

import (
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/systitle"
)

// A storedReport is a meter's certificate, for --json.
type storedReport struct {
	Entity  string          `json:"entity"`
	Type    string          `json:"type"`
	Serial  cert.Serial     `json:"serial"`
	Title   *systitle.Title `json:"title,omitempty"`
	Subject string          `json:"subject"`
	Issuer  string          `json:"issuer"`
}

func newStoredReport(c dlms.StoredCertificate) storedReport {
	r := storedReport{c.Entity.String(), c.Type.String(), c.Serial, c.Title, c.Subject, c.Issuer}
	if c.Entity == dlms.CAEntity {
		r.Type = "ca"
	}
	return r
}

// PrintCertificates prints the certificates that a meter lists.
func PrintCertificates(s *cli.Session, list []dlms.StoredCertificate) error {
	table := s.Table()
	defer table.Flush()
	if !s.JSON && len(list) > 0 {
		table.Row("ENTITY", "TYPE", "SERIAL", "SUBJECT", "ISSUER")
	}
	for _, c := range list {
		r := newStoredReport(c)
		if !s.JSON {
			table.Row(r.Entity, r.Type, r.Serial.String(), r.Subject, r.Issuer)
		} else if err := s.PrintJSON(r); err != nil {
			return err
		}
	}
	return nil
}

// PrintChange prints that a certificate was imported or removed.
func PrintChange(s *cli.Session, outcome string, serial cert.Serial, subject string) error {
	if s.JSON {
		return s.PrintJSON(struct {
			Outcome string      `json:"outcome"`
			Serial  cert.Serial `json:"serial"`
			Subject string      `json:"subject"`
		}{outcome, serial, subject})
	}
	s.Printf("%s %v, %s", outcome, serial, subject)
	return nil
}
