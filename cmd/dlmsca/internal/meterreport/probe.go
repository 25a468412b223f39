package meterreport

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/systitle"
)

// ModelFile returns the meter-model file for the settings that a probe found.
func ModelFile(found *dlms.ProbeResult) []byte {
	head := "# Written by dlmsca meter probe. The meter accepted an association with these settings.\n"
	if !found.Authenticated {
		head = "# Written by dlmsca meter probe without keys. No association has confirmed these settings.\n"
	}
	return append([]byte(head), found.Model.YAML()...)
}

// A Probe is the report on a probe. A field is empty if it could not be read.
type Probe struct {
	verdict
	DeviceName     string                `json:"device_name,omitempty"`
	Title          *systitle.Title       `json:"title,omitempty"`
	Authenticated  bool                  `json:"authenticated"`
	Objects        []objectReport        `json:"objects"`
	Associations   []associationReport   `json:"associations"`
	SecuritySetups []securitySetupReport `json:"security_setups"`
	Counters       []counterReport       `json:"counters"`
	Notes          []string              `json:"notes"`
	Model          map[string]string     `json:"model,omitempty"`

	modelLines []string
}

type objectReport struct {
	Class   uint16 `json:"class"`
	Object  string `json:"object"`
	Version uint8  `json:"version"`
}

type associationReport struct {
	Object        string `json:"object"`
	ClientAddress uint16 `json:"client_address"`
	Mechanism     string `json:"mechanism,omitempty"`
	SecuritySetup string `json:"security_setup,omitempty"`
}

type securitySetupReport struct {
	Object    string      `json:"object"`
	Version   *uint8      `json:"version,omitempty"`
	Suite     *dlms.Suite `json:"suite,omitempty"`
	Requests  string      `json:"requests,omitempty"`
	Responses string      `json:"responses,omitempty"`
}

type counterReport struct {
	Object string `json:"object"`
	Value  uint32 `json:"value"`
}

// NewProbe returns the report on a probe that ended with failure, which may be nil.
func NewProbe(found *dlms.ProbeResult, address string, failure error) Probe {
	r := Probe{
		verdict:        newVerdict(address, failure),
		DeviceName:     textOrHex(found.DeviceName),
		Title:          found.Title,
		Authenticated:  found.Authenticated,
		Objects:        []objectReport{},
		Associations:   []associationReport{},
		SecuritySetups: []securitySetupReport{},
		Counters:       []counterReport{},
		Notes:          append([]string{}, found.Notes...),
	}
	for _, o := range found.Objects {
		r.Objects = append(r.Objects, objectReport{o.Class, o.Name.String(), o.Version})
	}
	for _, a := range found.Associations {
		row := associationReport{Object: a.Name.String(), ClientAddress: a.ClientAddress, Mechanism: optionalText(a.Mechanism)}
		if a.SecuritySetup != (dlms.ObjectName{}) {
			row.SecuritySetup = a.SecuritySetup.String()
		}
		r.Associations = append(r.Associations, row)
	}
	for _, s := range found.SecuritySetups {
		r.SecuritySetups = append(r.SecuritySetups, securitySetupReport{s.Name.String(), s.Version, s.Suite, optionalText(s.Requests), optionalText(s.Responses)})
	}
	for _, c := range found.Counters {
		r.Counters = append(r.Counters, counterReport{c.Name.String(), c.Value})
	}
	if failure == nil {
		r.modelLines = strings.Split(strings.TrimSpace(string(found.Model.YAML())), "\n")
		r.Model = map[string]string{}
		for _, line := range r.modelLines {
			name, value, _ := strings.Cut(line, ": ")
			r.Model[name] = value
		}
	}
	return r
}

// optionalText returns "" for nil.
func optionalText[T any](value *T) string {
	if value == nil {
		return ""
	}
	return fmt.Sprint(*value)
}

// textOrHex returns printable ASCII as it is, and anything else in hex.
func textOrHex(b []byte) string {
	if slices.ContainsFunc(b, func(c byte) bool { return c < ' ' || c > '~' }) {
		return fmt.Sprintf("%X", b)
	}
	return string(b)
}

// Print prints the report. The text includes the object list only if objects is
// true. modelPath is the file in which the model was saved, or "".
func (r Probe) Print(s *cli.Session, objects bool, modelPath string) error {
	if s.JSON {
		return s.PrintJSON(r)
	}
	r.printText(s, objects, modelPath)
	return nil
}

func (r Probe) printText(s *cli.Session, objects bool, modelPath string) {
	table := s.Table()
	table.Field("Device name", r.DeviceName)
	table.Field("System title", optionalText(r.Title))
	if len(r.Objects) > 0 {
		table.Field("Objects", strconv.Itoa(len(r.Objects)))
	}
	if r.Authenticated {
		table.Field("Authentication", "accepted")
	}
	table.Flush()

	if objects {
		printSection(s, r.Objects, []string{"OBJECT", "CLASS", "VERSION"}, func(o objectReport) []string {
			return []string{o.Object, fmt.Sprint(o.Class), fmt.Sprint(o.Version)}
		})
	}
	printSection(s, r.Associations, []string{"ASSOCIATION", "CLIENT", "MECHANISM", "SECURITY SETUP"}, func(a associationReport) []string {
		return []string{a.Object, fmt.Sprint(a.ClientAddress), a.Mechanism, a.SecuritySetup}
	})
	printSection(s, r.SecuritySetups, []string{"SECURITY SETUP", "VERSION", "SUITE", "REQUESTS", "RESPONSES"}, func(s securitySetupReport) []string {
		return []string{s.Object, optionalText(s.Version), optionalText(s.Suite), s.Requests, s.Responses}
	})
	printSection(s, r.Counters, []string{"INVOCATION COUNTER", "VALUE"}, func(c counterReport) []string {
		return []string{c.Object, fmt.Sprint(c.Value)}
	})
	if len(r.Notes) > 0 {
		s.Printf("")
	}
	for _, note := range r.Notes {
		s.Printf("%s", note)
	}
	if !r.Passed {
		return
	}
	s.Printf("")
	if modelPath == "" {
		s.Printf("Model (--out FILE saves it):")
	} else {
		s.Printf("Model, saved in %s:", modelPath)
	}
	for _, line := range r.modelLines {
		s.Printf("  %s", line)
	}
}

// printSection prints an empty line and a table, unless it has no rows.
func printSection[T any](s *cli.Session, rows []T, header []string, cells func(T) []string) {
	if len(rows) == 0 {
		return
	}
	s.Printf("")
	table := s.Table()
	defer table.Flush()
	table.Row(header...)
	for _, row := range rows {
		line := cells(row)
		for i := range line {
			line[i] = cmp.Or(line[i], "-")
		}
		table.Row(line...)
	}
}
