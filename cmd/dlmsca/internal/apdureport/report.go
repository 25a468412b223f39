// Package apdureport decides whether opened APDUs pass, and prints the result of
// "dlmsca apdu open" as text or JSON.
package apdureport

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/systitle"
)

// An apduReport is the result of "apdu open", as --json prints it.
type apduReport struct {
	Passed bool `json:"passed"`
	// Verified also says that there was a tag or a signature to check.
	Verified   bool              `json:"verified"`
	Error      string            `json:"error,omitempty"`
	Carriers   []string          `json:"carriers,omitempty"`
	Layers     []apduLayerReport `json:"layers"`
	Protection string            `json:"protection,omitempty"`
	PlainName  string            `json:"plain_name,omitempty"`
	Plain      string            `json:"plain,omitempty"`
	Malformed  bool              `json:"malformed,omitempty"`
	GBCS       *gbcsReport       `json:"gbcs,omitempty"`

	ProtectedData []dataReport `json:"protected_data,omitempty"`
}

type apduLayerReport struct {
	Name             string          `json:"name"`
	Passed           bool            `json:"passed"`
	Sender           *systitle.Title `json:"sender,omitempty"`
	Recipient        systitle.Title  `json:"recipient,omitzero"`
	TransactionID    string          `json:"transaction_id,omitempty"`
	DateTime         string          `json:"date_time,omitempty"`
	OtherInformation string          `json:"other_information,omitempty"`
	Suite            *dlms.Suite     `json:"suite,omitempty"`
	Protection       string          `json:"protection"`
	Compressed       bool            `json:"compressed,omitempty"`
	SecurityControl  string          `json:"security_control,omitempty"`
	Counter          *uint32         `json:"counter,omitempty"`
	KeySource        string          `json:"key_source,omitempty"`
	KeyData          string          `json:"key_data,omitempty"`
	Dialect          dlms.Dialect    `json:"dialect,omitempty"`
	Tag              string          `json:"tag,omitempty"`
	Signature        string          `json:"signature,omitempty"`
	Checks           []string        `json:"checks"`
	Unverified       bool            `json:"unverified,omitempty"`
}

func newAPDUReport(opened dlms.Opened, err error) apduReport {
	r := apduReport{Passed: err == nil, Carriers: opened.Carriers, Layers: []apduLayerReport{}}
	for _, l := range opened.Layers {
		r.Layers = append(r.Layers, newAPDULayerReport(l))
	}
	if err != nil {
		r.Error = err.Error()
		return r
	}
	r.Malformed = opened.Malformed
	r.GBCS = newGBCSReport(opened.GBCS)
	r.Verified = opened.Protection&(dlms.Authenticated|dlms.Signed) != 0
	r.Protection = opened.Protection.String()
	r.PlainName = opened.Name
	r.Plain = fmt.Sprintf("%X", opened.Plain)
	return r
}

func newAPDULayerReport(l dlms.OpenedLayer) apduLayerReport {
	hex := func(b ...byte) string { return fmt.Sprintf("%X", b) }
	r := apduLayerReport{
		Name: l.Name, Passed: l.Passed, Sender: l.Sender, Recipient: l.Recipient,
		TransactionID: hex(l.TransactionID...), DateTime: hex(l.DateTime...), OtherInformation: hex(l.OtherInformation...),
		Suite: &l.Suite, Protection: l.Protection.String(), KeyData: hex(l.KeyData...), Dialect: l.Dialect,
		Checks: append([]string{}, l.Checks()...), Unverified: l.Unverified, Compressed: l.Compressed,
	}
	if l.Kind != dlms.GeneralSigning {
		r.SecurityControl = hex(l.SecurityControl)
		r.Counter = &l.Counter
		r.Tag = hex(l.Proof...)
		if l.Protection != 0 {
			r.KeySource = l.Key.String()
		}
		return r
	}
	r.Signature = hex(l.Proof...)
	if !l.Passed || l.Unverified {
		// Only a certificate that verifies the signature shows these two.
		r.Suite = nil
		r.Dialect = ""
	}
	return r
}

func printAPDUReport(s *cli.Session, r apduReport) {
	if len(r.Carriers) > 0 {
		s.Printf("Carried in: %s", strings.Join(r.Carriers, ", "))
	}
	for i, l := range r.Layers {
		s.Printf("Layer %d: %s", i+1, l.Name)
		t := s.Table()
		for _, field := range l.fields() {
			t.Field("  "+field[0], field[1])
		}
		t.Flush()
	}
	r.GBCS.print(s)
	switch {
	case r.Plain == "":
		return
	case r.Malformed:
		s.Printf("Content, which is no well-formed APDU:")
	default:
		s.Printf("Plain APDU: %s", cmp.Or(r.PlainName, "not xDLMS"))
	}
	s.Printf("  %s", r.Plain)
	printProtectedData(s, "", r.ProtectedData)
}

// verdict says what was verified in the layer.
func (l apduLayerReport) verdict() string {
	switch {
	case !l.Passed:
		return "NO"
	case l.Unverified:
		return "NOTHING (--unverified)"
	}
	return cmp.Or(strings.Join(l.Checks, ", "), "nothing to verify")
}

func (l apduLayerReport) fields() [][2]string {
	var sender, recipient, suite, compression, counter string
	if l.Sender != nil {
		sender = l.Sender.String()
	}
	if l.Recipient != (systitle.Title{}) {
		recipient = l.Recipient.String()
	}
	if l.Suite != nil {
		suite = l.Suite.String()
	}
	if l.Compressed {
		compression = "V.44"
	}
	if l.Counter != nil {
		counter = fmt.Sprintf("%d (0x%08[1]X)", *l.Counter)
	}
	return [][2]string{
		{"Sender", sender}, {"Recipient", recipient}, {"Transaction", l.TransactionID},
		{"Date and time", l.DateTime}, {"Other information", l.OtherInformation},
		{"Suite", suite}, {"Protection", l.Protection}, {"Compression", compression},
		{"Security control", l.SecurityControl}, {"Counter", counter},
		{"Key", l.KeySource}, {"Key data", l.KeyData}, {"Dialect", string(l.Dialect)},
		{"Tag", l.Tag}, {"Signature", l.Signature}, {"Verified", l.verdict()},
	}
}
