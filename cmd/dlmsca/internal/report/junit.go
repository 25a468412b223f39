package report

import (
	"encoding/xml"
	"fmt"
	"io"
	"strings"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

type junitCounts struct {
	Name     string `xml:"name,attr"`
	Tests    int    `xml:"tests,attr"`
	Failures int    `xml:"failures,attr"`
	Errors   int    `xml:"errors,attr"`
}

type junitReport struct {
	XMLName xml.Name `xml:"testsuites"`
	junitCounts
	Suite struct {
		junitCounts
		Cases []junitCase `xml:"testcase"`
	} `xml:"testsuite"`
}

type junitCase struct {
	Name      string        `xml:"name,attr"`
	ClassName string        `xml:"classname,attr"`
	File      string        `xml:"file,attr"`
	Failure   *junitProblem `xml:"failure"`
	Error     *junitProblem `xml:"error"`
	Output    string        `xml:"system-out,omitempty"`
}

type junitProblem struct {
	Message string `xml:"message,attr"`
	Type    string `xml:"type,attr"`
	Text    string `xml:",chardata"`
}

// writeJUnit makes each object one test case. Findings that do not fail it
// become its output.
func writeJUnit(w io.Writer, report *Report) error {
	counts := junitCounts{"dlmsca " + report.command, len(report.Results), report.Summary.Failed, report.Summary.Unreadable}
	junit := junitReport{junitCounts: counts}
	junit.Suite.junitCounts = counts
	for _, r := range report.Results {
		test := junitCase{Name: termsafe.Line(r.Location()), ClassName: "dlmsca." + report.command, File: termsafe.Line(r.File)}
		var failing strings.Builder
		var broken []string // the names of the rules in failing
		for _, f := range r.Findings {
			line := fmt.Sprintf("%v %v\n", f.Level, f)
			if f.Level >= report.FailOn {
				failing.WriteString(line)
				broken = append(broken, f.Rule)
			} else {
				test.Output += line
			}
		}
		if broken != nil {
			test.Failure = &junitProblem{termsafe.Line(r.description()) + " breaks " + strings.Join(broken, ", "), broken[0], failing.String()}
		}
		if r.Error != "" {
			test.Error = &junitProblem{Message: termsafe.Line(r.Error), Type: "unreadable"}
		}
		junit.Suite.Cases = append(junit.Suite.Cases, test)
	}
	text, err := xml.MarshalIndent(junit, "", "  ")
	if err == nil {
		_, err = fmt.Fprintf(w, "%s%s\n", xml.Header, text)
	}
	return err
}
