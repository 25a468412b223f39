package apdureport

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
)

// A dataReport is a request to a Data protection object, or its result.
type dataReport struct {
	Name    string   `json:"name"`
	Members []string `json:"members,omitempty"`
	// Requested is the protection that get_protected_attributes asks for.
	Requested string            `json:"requested,omitempty"`
	Verified  bool              `json:"verified"`
	Error     string            `json:"error,omitempty"`
	Layers    []apduLayerReport `json:"layers,omitempty"`
	Data      *dlms.Value       `json:"data,omitempty"`
	AXDR      string            `json:"axdr,omitempty"`
}

// addProtectedData adds the protected data of an APDU that passed, and returns the first
// failed check in it. A missing key is not one: the data may be for a third party.
func (r *apduReport) addProtectedData(all []dlms.ProtectedData) (failure error) {
	if !r.Passed {
		return nil
	}
	for _, data := range all {
		r.ProtectedData = append(r.ProtectedData, newDataReport(data))
		if failure == nil && IsFailedCheck(data.Err) {
			failure = fmt.Errorf("the protected data: %w", data.Err)
		}
	}
	if failure != nil {
		r.Passed = false
		r.Verified = false
		r.Error = failure.Error()
	}
	return failure
}

func newDataReport(data dlms.ProtectedData) dataReport {
	r := dataReport{Name: data.Name, Data: data.Value, Verified: data.Protection&(dlms.Authenticated|dlms.Signed) != 0}
	for _, m := range data.Members {
		r.Members = append(r.Members, m.String())
	}
	var requested dlms.Protection
	for _, l := range data.Requested {
		requested |= l.Protection
		r.Requested = requested.String()
	}
	for _, l := range data.Layers {
		r.Layers = append(r.Layers, newAPDULayerReport(l))
	}
	if data.Err != nil {
		r.Error = data.Err.Error()
	}
	if data.Value != nil {
		r.AXDR = fmt.Sprintf("%X", data.Value.Encode())
	}
	return r
}

func printProtectedData(s *cli.Session, indent string, all []dataReport) {
	for _, r := range all {
		s.Printf("%sProtected data: %s", indent, r.Name)
		t := s.Table()
		t.Field(indent+"  For", strings.Join(r.Members, ", "))
		t.Field(indent+"  Requested", r.Requested)
		for _, l := range r.Layers {
			t.Field(indent+"  Layer", l.summary())
		}
		if r.Data != nil {
			t.Field(indent+"  Value", r.Data.String())
		}
		t.Field(indent+"  NOT opened", r.Error)
		t.Flush()
	}
}

// warnUnopenedData tells how many protected values were not checked.
func warnUnopenedData(s *cli.Session, apdus ...dlms.CapturedAPDU) {
	count := 0
	for _, captured := range apdus {
		for _, data := range captured.Data {
			if data.Err != nil && !IsFailedCheck(data.Err) {
				count++
			}
		}
	}
	if count > 0 {
		s.Warn(fmt.Sprintf("protected values that could not be opened, and were not checked: %d", count))
	}
}
