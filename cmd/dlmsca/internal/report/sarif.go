package report

import (
	"io"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
)

// The part of OASIS SARIF 2.1.0 that code scanning services read.
type (
	sarifLog struct {
		Schema  string     `json:"$schema"`
		Version string     `json:"version"`
		Runs    []sarifRun `json:"runs"`
	}
	sarifRun struct {
		Tool struct {
			Driver struct {
				Name    string      `json:"name"`
				Version string      `json:"version"`
				Rules   []sarifRule `json:"rules"`
			} `json:"driver"`
		} `json:"tool"`
		Invocations [1]struct {
			Successful    bool                  `json:"executionSuccessful"`
			Notifications []sarifLocatedMessage `json:"toolExecutionNotifications,omitempty"`
		} `json:"invocations"`
		Results []sarifResult `json:"results"`
	}
	sarifRule struct {
		ID      string    `json:"id"`
		Short   sarifText `json:"shortDescription"`
		Full    sarifText `json:"fullDescription"`
		Help    sarifText `json:"help"`
		Default struct {
			Level string `json:"level"`
		} `json:"defaultConfiguration"`
	}
	sarifResult struct {
		RuleID    string `json:"ruleId"`
		RuleIndex int    `json:"ruleIndex"`
		sarifLocatedMessage
		Suppressions []sarifSuppression `json:"suppressions,omitempty"`
	}
	sarifSuppression struct {
		Kind          string `json:"kind"`
		Status        string `json:"status"`
		Justification string `json:"justification"`
	}
	sarifLocatedMessage struct {
		Level     string    `json:"level"`
		Message   sarifText `json:"message"`
		Locations [1]struct {
			Physical struct {
				Artifact struct {
					URI string `json:"uri"`
				} `json:"artifactLocation"`
				Region struct {
					StartLine int `json:"startLine"`
				} `json:"region"`
			} `json:"physicalLocation"`
		} `json:"locations"`
	}
	sarifText struct {
		Text string `json:"text"`
	}
)

var sarifLevels = map[profiles.Level]string{profiles.Error: "error", profiles.Warning: "warning", profiles.Notice: "note"}

// sarifEscaper keeps a name in a certificate from becoming a placeholder or a
// link (SARIF 3.11.5, 3.11.6).
var sarifEscaper = strings.NewReplacer("[", `\[`, "]", `\]`, "{", "{{", "}", "}}")

type sarifWriter struct {
	w       io.Writer
	run     sarifRun
	index   map[string]int // of each rule in the run
	results jsonList
}

func newSARIFWriter(w io.Writer, rules []profiles.Rule) *sarifWriter {
	s := &sarifWriter{w: w, run: sarifRun{Results: []sarifResult{}}, index: map[string]int{}, results: jsonList{depth: 3}}
	s.run.Tool.Driver.Name = "dlmsca"
	s.run.Tool.Driver.Version = cli.Version()
	for _, r := range rules {
		s.addRule(r)
	}
	return s
}

func (s *sarifWriter) addRule(r profiles.Rule) {
	driver := &s.run.Tool.Driver
	full := sarifText{"Expects " + r.Expected + " (" + r.Clause + ")."}
	rule := sarifRule{ID: r.Name, Short: sarifText{"Expects " + r.Expected + "."}, Full: full, Help: full}
	rule.Default.Level = sarifLevels[r.Level]
	s.index[r.Name] = len(driver.Rules)
	driver.Rules = append(driver.Rules, rule)
}

func (s *sarifWriter) add(_ *Report, r *Result) {
	if r.Error != "" {
		invocation := &s.run.Invocations[0]
		invocation.Notifications = append(invocation.Notifications, newSARIFMessage(r, profiles.Error, r.Error))
	}
	for _, f := range r.Findings {
		if _, known := s.index[f.Rule]; !known { // one of verify's reasons
			s.addRule(profiles.Rule{Name: f.Rule, Level: f.Level, Clause: f.Clause, Expected: f.Expected})
		}
		result := sarifResult{RuleID: f.Rule, RuleIndex: s.index[f.Rule]}
		message := r.description() + ": " + f.Message()
		level := f.Level
		if f.Waiver != nil {
			message += "; " + f.Waiver.String()
		}
		if f.Waived() {
			// The level is lowered too, for services that ignore suppressions (SARIF 3.27.23).
			level = profiles.Notice
			result.Suppressions = []sarifSuppression{{"external", "accepted", f.Waiver.String()}}
		}
		result.sarifLocatedMessage = newSARIFMessage(r, level, message)
		s.results.add(result)
	}
}

func (s *sarifWriter) finish(report *Report) error {
	s.run.Invocations[0].Successful = report.Summary.Unreadable == 0
	return s.results.writeInto(s.w, sarifLog{"https://json.schemastore.org/sarif-2.1.0.json", "2.1.0", []sarifRun{s.run}})
}

func (s *sarifWriter) discard() { s.results.discard() }

func newSARIFMessage(r *Result, level profiles.Level, message string) sarifLocatedMessage {
	located := sarifLocatedMessage{Level: sarifLevels[level], Message: sarifText{sarifEscaper.Replace(termsafe.Line(message))}}
	place := &located.Locations[0].Physical
	place.Artifact.URI = fileURI(r.File)
	place.Region.StartLine = max(r.Line, 1)
	return located
}

// fileURI keeps a relative path relative, so that a code scanning service can
// find the file in the repository.
func fileURI(path string) string {
	u := url.URL{Path: filepath.ToSlash(filepath.Clean(path))}
	if filepath.IsAbs(path) {
		u.Scheme = "file"
		u.Path = "/" + strings.TrimPrefix(u.Path, "/")
	}
	return u.String()
}
