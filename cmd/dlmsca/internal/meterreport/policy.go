package meterreport

import (
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
)

// A policyReport is a security policy, for --json.
type policyReport struct {
	Requests  string `json:"requests"`
	Responses string `json:"responses"`
}

func newPolicyReport(p *personalise.Policy) *policyReport {
	if p == nil {
		return nil
	}
	return &policyReport{p.Requests.String(), p.Responses.String()}
}

// PrintPolicy prints a meter's security policy, and whether it was changed.
func PrintPolicy(s *cli.Session, address string, dryRun bool, result *personalise.Result, failure error) error {
	if s.JSON {
		return s.PrintJSON(struct {
			Title   *systitle.Title `json:"title,omitempty"`
			Policy  *policyReport   `json:"policy,omitempty"`
			Planned []string        `json:"planned,omitempty"`
			Changed bool            `json:"changed"`
			DryRun  bool            `json:"dry_run,omitempty"`
			verdict
		}{result.Title, newPolicyReport(result.Policy), result.Planned, result.Changed(), dryRun, newVerdict(address, failure)})
	}
	if failure != nil {
		return nil
	}
	s.Printf("%v: %v%s", result.Title, result.Policy, remark(result.Changed() && !dryRun, "activated"))
	for _, step := range result.Planned {
		s.Printf("would %s", step)
	}
	return nil
}
