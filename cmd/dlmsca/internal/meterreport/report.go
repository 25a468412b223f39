// Package meterreport prints the results of the "dlmsca meter" commands as text
// or JSON.
package meterreport

// A verdict is how a command on one meter ended, for --json.
type verdict struct {
	Meter  string `json:"meter"`
	Passed bool   `json:"passed"`
	Error  string `json:"error,omitempty"`
}

// remark returns text in parentheses if it applies, and otherwise "".
func remark(applies bool, text string) string {
	if applies {
		return " (" + text + ")"
	}
	return ""
}

func newVerdict(address string, err error) verdict {
	if err != nil {
		return verdict{Meter: address, Error: err.Error()}
	}
	return verdict{Meter: address, Passed: true}
}
