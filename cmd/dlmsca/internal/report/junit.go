package report

import (
	"encoding/xml"
	"fmt"
	"io"
	"strings"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

type junitCase struct {
	XMLName   xml.Name      `xml:"testcase"`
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

type junitWriter struct {
	w     io.Writer
	cases spool
}

// add makes each object one test case. Findings that do not fail it become its
// output.
func (j *junitWriter) add(report *Report, r *Result) {
	test := junitCase{Name: termsafe.Line(r.Location()), ClassName: "dlmsca." + report.command, File: termsafe.Line(r.File)}
	var failing strings.Builder
	var broken []string // the names of the rules in failing
	for _, f := range r.Findings {
		line := fmt.Sprintf("%v %v\n", f.Level, f)
		if f.Level >= report.FailOn && !f.Waived() {
			failing.WriteString(line)
			broken = append(broken, f.Rule)
		} else {
			test.Output += line
		}
	}
	if broken != nil {
		verb := " breaks "
		if r.Reason != "" {
			verb = " is not valid: "
		}
		test.Failure = &junitProblem{termsafe.Line(r.description()) + verb + strings.Join(broken, ", "), broken[0], failing.String()}
	}
	if r.Error != "" {
		test.Error = &junitProblem{Message: termsafe.Line(r.Error), Type: "unreadable"}
	}
	text, err := xml.MarshalIndent(test, "    ", "  ")
	if j.cases.err == nil {
		j.cases.err = err
	}
	j.cases.add("\n", text)
}

func (j *junitWriter) finish(report *Report) error {
	counts := fmt.Sprintf(`name="dlmsca %s" tests="%d" failures="%d" errors="%d"`, report.command, j.cases.items, report.Summary.Failed, report.Summary.Unreadable)
	head := fmt.Appendf(nil, "%s<testsuites %s>\n  <testsuite %[2]s>\n", xml.Header, counts)
	return j.cases.writeBetween(j.w, head, []byte("\n  </testsuite>\n</testsuites>\n"))
}

func (j *junitWriter) discard() { j.cases.discard() }
