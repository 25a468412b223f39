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

func writeSARIF(w io.Writer, report *Report) error {
	run := sarifRun{Results: []sarifResult{}}
	driver := &run.Tool.Driver
	invocation := &run.Invocations[0]
	driver.Name = "dlmsca"
	driver.Version = cli.Version()
	index := map[string]int{}
	for i, r := range report.rules {
		full := sarifText{"Expects " + r.Expected + " (" + r.Clause + ")."}
		rule := sarifRule{ID: r.Name, Short: sarifText{"Expects " + r.Expected + "."}, Full: full, Help: full}
		rule.Default.Level = sarifLevels[r.Level]
		driver.Rules = append(driver.Rules, rule)
		index[r.Name] = i
	}
	invocation.Successful = report.Summary.Unreadable == 0
	for _, r := range report.Results {
		if r.Error != "" {
			invocation.Notifications = append(invocation.Notifications, newSARIFMessage(r, profiles.Error, r.Error))
		}
		for _, f := range r.Findings {
			run.Results = append(run.Results, sarifResult{f.Rule, index[f.Rule], newSARIFMessage(r, f.Level, r.description()+": "+f.Message())})
		}
	}
	return writeJSON(w, sarifLog{"https://json.schemastore.org/sarif-2.1.0.json", "2.1.0", []sarifRun{run}})
}

func newSARIFMessage(r Result, level profiles.Level, message string) sarifLocatedMessage {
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
