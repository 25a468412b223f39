package apdureport

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/systitle"
)

// A GBCSHeader is the header of a GBCS message, as --json prints it.
type GBCSHeader struct {
	Kind                           string          `json:"kind"`
	MessageCode                    string          `json:"message_code,omitempty"`
	UseCase                        string          `json:"use_case,omitempty"`
	Originator                     systitle.Title  `json:"originator"`
	Recipient                      systitle.Title  `json:"recipient"`
	Counter                        uint64          `json:"originator_counter"`
	SupplementaryParty             *systitle.Title `json:"supplementary_party,omitempty"`
	SupplementaryCounter           *uint64         `json:"supplementary_counter,omitempty"`
	SupplementaryOriginatorCounter *uint64         `json:"supplementary_originator_counter,omitempty"`
	SupplementaryCertificate       string          `json:"supplementary_certificate,omitempty"`

	certificateSubject string
}

// NewGBCSHeader returns the report of a message's header.
func NewGBCSHeader(m *dlms.GBCSMessage) *GBCSHeader {
	h := &GBCSHeader{
		Kind: m.Kind.String(), UseCase: gbcs.UseCase(m.Code), Originator: m.Originator, Recipient: m.Recipient, Counter: m.Counter,
		SupplementaryParty: m.SupplementaryParty, SupplementaryCounter: m.SupplementaryCounter,
		SupplementaryOriginatorCounter: m.SupplementaryOriginatorCounter,
		SupplementaryCertificate:       fmt.Sprintf("%X", m.SupplementaryCertificate),
	}
	if m.Code != 0 {
		h.MessageCode = fmt.Sprintf("%04X", m.Code)
	}
	if m.SupplementaryCertificate != nil {
		h.certificateSubject = "unreadable"
		if certificate, err := cert.Parse(m.SupplementaryCertificate); err == nil {
			h.certificateSubject = fmt.Sprintf("%v; serial %v", certificate.Subject(), certificate.Serial())
		}
	}
	return h
}

// AddFields adds the header's fields, except its kind, to a table.
func (h *GBCSHeader) AddFields(t cli.Table) {
	code := h.MessageCode
	if h.UseCase != "" {
		code += " (" + h.UseCase + ")"
	}
	t.Field("  Message code", code)
	t.Field("  Originator", h.Originator.String())
	t.Field("  Recipient", h.Recipient.String())
	t.Field("  Originator counter", counterText(&h.Counter))
	if h.SupplementaryParty != nil {
		t.Field("  Supplementary party", h.SupplementaryParty.String())
	}
	t.Field("  Supplementary counter", counterText(h.SupplementaryCounter))
	t.Field("  Supplementary originator counter", counterText(h.SupplementaryOriginatorCounter))
	t.Field("  Supplementary certificate", h.certificateSubject)
}

func counterText(counter *uint64) string {
	if counter == nil {
		return ""
	}
	return fmt.Sprintf("%d (0x%016[1]X)", *counter)
}

type gbcsReport struct {
	*GBCSHeader
	Items      []gbcsItemReport `json:"items"`
	ItemsError string           `json:"items_error,omitempty"`
}

type gbcsItemReport struct {
	Decrypted bool        `json:"decrypted"`
	Cluster   string      `json:"cluster,omitempty"`
	Plain     string      `json:"plain,omitempty"`
	Value     *dlms.Value `json:"value,omitempty"`
}

// newGBCSReport returns nil if m is nil.
func newGBCSReport(m *dlms.GBCSMessage) *gbcsReport {
	if m == nil {
		return nil
	}
	r := &gbcsReport{GBCSHeader: NewGBCSHeader(m), Items: []gbcsItemReport{}}
	if m.ItemsErr != nil {
		r.ItemsError = m.ItemsErr.Error()
	}
	for _, item := range m.Items {
		report := gbcsItemReport{Decrypted: item.Plain != nil, Plain: fmt.Sprintf("%X", item.Plain)}
		if item.Cluster != nil {
			report.Cluster = fmt.Sprintf("%04X", *item.Cluster)
		} else if value, err := dlms.DecodeValue(item.Plain); err == nil {
			report.Value = &value
		}
		r.Items = append(r.Items, report)
	}
	return r
}

// print does nothing if r is nil.
func (r *gbcsReport) print(s *cli.Session) {
	if r == nil {
		return
	}
	s.Printf("GBCS %s", r.Kind)
	t := s.Table()
	r.AddFields(t)
	r.addItems(t)
	t.Flush()
}

// addSummary adds the header on one line, and the items. It does nothing if r is nil.
func (r *gbcsReport) addSummary(t cli.Table) {
	if r == nil {
		return
	}
	line := fmt.Sprintf("%s to %v; originator counter %d", r.Kind, r.Recipient, r.Counter)
	if r.MessageCode != "" {
		line += "; message code " + r.MessageCode
	}
	if r.SupplementaryParty != nil {
		line += "; supplementary party " + r.SupplementaryParty.String()
	}
	if r.SupplementaryCounter != nil {
		line += fmt.Sprintf("; supplementary counter %d", *r.SupplementaryCounter)
	}
	if r.SupplementaryOriginatorCounter != nil {
		line += fmt.Sprintf("; supplementary originator counter %d", *r.SupplementaryOriginatorCounter)
	}
	t.Field("  GBCS", line)
	r.addItems(t)
}

func (r *gbcsReport) addItems(t cli.Table) {
	for i, item := range r.Items {
		label := fmt.Sprintf("  Item %d", i+1)
		if item.Cluster != "" {
			label += ", cluster " + item.Cluster
		}
		if !item.Decrypted {
			t.Row(label, "NOT decrypted")
			continue
		}
		t.Row(label, item.Plain)
		if item.Value != nil {
			t.Row(label+", decoded", item.Value.String())
		}
	}
}

// warnOfItems says once why the encrypted items of some messages are not shown.
func warnOfItems(s *cli.Session, apdus ...dlms.CapturedAPDU) {
	for _, apdu := range apdus {
		if apdu.GBCS != nil && apdu.GBCS.ItemsErr != nil {
			s.Warn(fmt.Sprintf("encrypted items were not decrypted: %v", apdu.GBCS.ItemsErr))
			return
		}
	}
}
