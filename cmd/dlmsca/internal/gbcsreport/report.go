// Package gbcsreport prints the result of "dlmsca gbcs read" as text or JSON.
package gbcsreport

import (
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/apdureport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Report is the result of "gbcs read", as --json prints it.
type Report struct {
	Passed bool `json:"passed"`
	// Verified says that the message is authentic, even if it reports a failure.
	Verified bool   `json:"verified"`
	Error    string `json:"error,omitempty"`
	*apdureport.GBCSHeader
	Protection string `json:"protection,omitempty"`
	PreCommand bool   `json:"pre_command,omitempty"`

	Status      gbcs.Status   `json:"status,omitempty"`
	Usage       string        `json:"usage,omitempty"`
	CSR         string        `json:"csr,omitempty"`
	Certificate string        `json:"certificate,omitempty"`
	SenderRole  string        `json:"sender_role,omitempty"`
	Roles       []string      `json:"roles,omitempty"`
	Cells       []cellReport  `json:"cells,omitempty"`
	Path        []string      `json:"path,omitempty"`
	Floors      []floorReport `json:"floors,omitempty"`

	ExecutionTime  time.Time `json:"execution_time,omitzero"`
	Cancels        bool      `json:"cancels,omitempty"`
	SkipTimeChecks bool      `json:"skip_time_checks,omitempty"`
	Deferred       bool      `json:"deferred,omitempty"`
	CommandCounter uint64    `json:"command_counter,omitempty"`

	message *gbcs.Message
}

type cellReport struct {
	Role        string          `json:"role"`
	Usage       string          `json:"usage,omitempty"`
	TopUp       bool            `json:"top_up,omitempty"`
	Status      gbcs.Status     `json:"status,omitempty"`
	Holder      *systitle.Title `json:"holder,omitempty"`
	KeyID       string          `json:"key_id,omitempty"`
	OldHolder   *systitle.Title `json:"old_holder,omitempty"`
	OldKeyID    string          `json:"old_key_id,omitempty"`
	Certificate string          `json:"certificate,omitempty"`

	name string
}

type floorReport struct {
	Role    string  `json:"role"`
	Counter uint64  `json:"counter"`
	TopUp   *uint64 `json:"top_up_counter,omitempty"`
}

// New returns the report of a message, which is nil if it could not be read or verified.
// err is the error of the command.
func New(m *gbcs.Message, err error) Report {
	r := Report{Passed: err == nil, message: m}
	if err != nil {
		r.Error = err.Error()
	}
	if m == nil {
		return r
	}
	r.Verified = m.Protection&(dlms.Authenticated|dlms.Signed) != 0
	r.GBCSHeader = apdureport.NewGBCSHeader(&m.Header)
	r.Protection = m.Protection.String()
	r.PreCommand = m.PreCommand
	if certificate := deviceCertificate(m); certificate != nil {
		r.Certificate = string(certificate.PEM())
		r.Usage = certificate.KeyUsage().String()
	}
	if m.Response != nil {
		r.addResponse(m.Response)
	} else {
		r.addCommand(m.Command)
	}
	return r
}

// PEM returns the CSR or the device certificate in a message, or nil.
func PEM(m *gbcs.Message) []byte {
	if m.Response != nil && m.Response.CSR != nil {
		return m.Response.CSR.PEM()
	}
	if certificate := deviceCertificate(m); certificate != nil {
		return certificate.PEM()
	}
	return nil
}

func deviceCertificate(m *gbcs.Message) *cert.Certificate {
	if m.Response != nil {
		return m.Response.Certificate
	}
	store, _ := m.Command.(gbcs.StoreCert)
	return store.Certificate
}

func (r *Report) addCommand(command gbcs.Command) {
	switch c := command.(type) {
	case gbcs.NewKey:
		r.Usage = c.Usage.String()
	case gbcs.ReadCert:
		r.Usage = c.Usage.String()
	case gbcs.ListAnchors:
		r.SenderRole = c.Sender.Role.String()
		for _, role := range c.Roles {
			r.Roles = append(r.Roles, role.String())
		}
	case gbcs.ReplaceAnchors:
		r.addReplaceAnchors(c)
	}
}

func (r *Report) addReplaceAnchors(c gbcs.ReplaceAnchors) {
	r.SenderRole = c.Sender.Role.String()
	r.SkipTimeChecks = c.SkipTimeChecks
	r.Cancels = c.At.Equal(cert.Indefinite())
	if !r.Cancels {
		r.ExecutionTime = c.At
	}
	for _, anchor := range c.Anchors {
		cell := newCellReport(anchor.Cell)
		cell.Certificate = string(anchor.Certificate.PEM())
		if holder, err := anchor.Certificate.Title(); err == nil {
			cell.Holder = &holder
		}
		keyID, _ := anchor.Certificate.Extensions().SubjectKeyID() // a malformed one is left out
		cell.KeyID = fmt.Sprintf("%X", keyID)
		r.Cells = append(r.Cells, cell)
	}
	for _, ca := range c.Path {
		r.Path = append(r.Path, ca.Subject().String())
	}
	r.addFloors(c.Floors)
}

func (r *Report) addResponse(response *gbcs.Response) {
	r.Status = response.Status
	r.Deferred = response.Deferred
	r.ExecutionTime = response.ExecutedAt
	r.CommandCounter = response.CommandCounter
	if response.CSR != nil {
		r.CSR = string(response.CSR.PEM())
		if usage, err := response.CSR.Extensions().KeyUsage(); err == nil && usage != 0 {
			r.Usage = usage.String()
		}
	}
	for _, c := range response.Cells {
		cell := newCellReport(c.Cell)
		cell.Status = c.Status
		cell.Holder, cell.KeyID = credentialFields(c.Current)
		cell.OldHolder, cell.OldKeyID = credentialFields(c.Old)
		r.Cells = append(r.Cells, cell)
	}
	r.addFloors(response.Floors)
}

func (r *Report) addFloors(floors []gbcs.Floor) {
	for _, f := range floors {
		r.Floors = append(r.Floors, floorReport{Role: f.Role.String(), Counter: f.Counter, TopUp: f.TopUp})
	}
}

func newCellReport(c gbcs.Cell) cellReport {
	r := cellReport{Role: c.Role.String(), TopUp: c.TopUp, name: c.String()}
	if c.Usage != 0 {
		r.Usage = c.Usage.String()
	}
	return r
}

func credentialFields(c *gbcs.Credential) (holder *systitle.Title, keyID string) {
	if c == nil {
		return nil, ""
	}
	return &c.Holder, fmt.Sprintf("%X", c.KeyID)
}
