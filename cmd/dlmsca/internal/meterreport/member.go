package meterreport

import (
	"fmt"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A memberReport is the outcome for one attribute or method, for --json.
type memberReport struct {
	Class  uint16      `json:"class"`
	Object string      `json:"object"`
	Index  uint8       `json:"index"`
	Passed bool        `json:"passed"`
	Error  string      `json:"error,omitempty"`
	Data   *dlms.Value `json:"data,omitempty"`
	AXDR   string      `json:"axdr,omitempty"`
}

// PrintMember prints the outcome of one GET, SET or ACTION request. It returns
// failure, or the error from decoding or printing the result.
func PrintMember(s *cli.Session, member dlms.Member, encoded []byte, failure error) error {
	r := memberReport{Class: member.Class, Object: member.Object.String(), Index: member.Index, AXDR: fmt.Sprintf("%X", encoded)}
	if failure == nil && encoded != nil {
		value, err := dlms.DecodeValue(encoded)
		if err == nil {
			r.Data = &value
		} else {
			failure = hint.With(fmt.Errorf("the result cannot be decoded: %w", err), `--json shows its bytes, as "axdr"`)
		}
	}
	r.Passed = failure == nil
	if failure != nil {
		r.Error = failure.Error()
	}
	switch {
	case s.JSON:
		if err := s.PrintJSON(r); err != nil {
			return err
		}
	case failure != nil:
	case r.Data == nil:
		s.Printf("%v  done", member)
	default:
		lines := r.Data.Lines()
		s.Printf("%v  %s", member, lines[0])
		for _, line := range lines[1:] {
			s.Printf("%s", line)
		}
	}
	return failure
}
