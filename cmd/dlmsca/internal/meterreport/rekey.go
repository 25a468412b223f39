package meterreport

import (
	"fmt"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// PrintRekey prints which secrets were replaced, and where they are saved.
func PrintRekey(s *cli.Session, address string, plan personalise.RekeyPlan, result *personalise.Result, failure error) error {
	s.Warn(result.Warnings...)
	file := plan.File
	if plan.Vault != nil {
		file = plan.Vault.Path()
	}
	if s.JSON {
		var only vault.Name
		if len(plan.Names) == 1 {
			only = plan.Names[0]
		}
		return s.PrintJSON(struct {
			Title   *systitle.Title         `json:"title,omitempty"`
			Key     vault.Name              `json:"key,omitempty"`
			File    string                  `json:"file"`
			Keys    []personalise.KeyChange `json:"keys"`
			Planned []string                `json:"planned,omitempty"`
			Changed bool                    `json:"changed"`
			DryRun  bool                    `json:"dry_run,omitempty"`
			verdict
		}{result.Title, only, file, append([]personalise.KeyChange{}, result.Keys...), result.Planned, result.Changed(), plan.DryRun, newVerdict(address, failure)})
	}
	name := address // An association without ciphering does not show the system title.
	if result.Title != nil {
		name = result.Title.String()
	}
	for _, k := range result.Keys {
		switch {
		case k.IsNew():
			s.Printf("%s: the meter has a new %s, saved in %s%s", name, k.Name, file, keyRemark(k))
		case k.Outcome == personalise.KeyKept:
			s.Printf("%s: the %s was replaced earlier, and is kept", name, k.Name)
		}
	}
	for _, step := range result.Planned {
		s.Printf("would %s", step)
	}
	switch {
	case failure != nil:
	case plan.DryRun:
		s.Printf("%s: dry run; nothing was changed", name)
	case !result.Changed() && plan.Vault != nil:
		s.Notef("nothing was changed; --before TIME replaces secrets again")
	}
	return nil
}

// keyRemark is empty for the usual case, a key that was transferred and tested.
func keyRemark(k personalise.KeyChange) string {
	if !k.Tested {
		return fmt.Sprintf(" (%s; acknowledged, but not tested)", k.Outcome)
	}
	return remark(k.Outcome != personalise.KeyTransferred, string(k.Outcome))
}
