package meterreport

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
)

// personalised is the outcome of a personalisation that changed a meter.
const personalised = "personalised"

// PrintPersonalisation prints the result for one meter. failure is the error that
// ended its personalisation, or nil.
func PrintPersonalisation(s *cli.Session, address string, dryRun bool, result *personalise.Result, failure error) error {
	return printStation(s, personalised, address, dryRun, result, failure)
}

// PrintTakeover is [PrintPersonalisation] for a takeover.
func PrintTakeover(s *cli.Session, address string, dryRun bool, result *personalise.Result, failure error) error {
	return printStation(s, "taken over", address, dryRun, result, failure)
}

// printStation prints a result. done says what has happened to a meter that was changed.
func printStation(s *cli.Session, done, address string, dryRun bool, result *personalise.Result, failure error) error {
	s.Warn(result.Warnings...)
	for _, c := range result.Certificates {
		s.Warn(c.Warnings...)
	}
	if s.JSON {
		return s.PrintJSON(struct {
			*personalise.Result
			verdict
			Changed bool `json:"changed"`
			DryRun  bool `json:"dry_run,omitempty"`
		}{result, newVerdict(address, failure), result.Changed(), dryRun})
	}
	if dryRun {
		printPlan(s, result, failure)
		return nil
	}
	for _, subject := range result.Imported {
		s.Printf("imported %s", subject)
	}
	for _, c := range result.Certificates {
		notes := []string{"new"}
		if c.Existing {
			notes[0] = "kept"
		}
		for _, old := range c.Replaced {
			notes = append(notes, "replaces "+old.String())
		}
		if c.File != "" {
			notes = append(notes, c.File)
		}
		s.Printf("%-8s %v  %s", c.Profile, c.Serial, strings.Join(notes, ", "))
	}
	if pending := result.Pending; pending != nil {
		s.Printf("%-8s %v  pending", pending.Profile, pending.Serial)
	}
	for _, k := range result.Keys {
		if k.IsNew() {
			s.Printf("replaced the %s%s", k.Name, keyRemark(k))
		}
	}
	for _, removed := range result.Removed {
		s.Printf("removed %v, %s", removed.Serial, removed.Subject)
	}
	revoked := revokedRemark(len(result.Revoked), false)
	switch {
	case failure != nil && revoked != "":
		s.Printf("%v: not finished%s", result.Title, revoked)
	case failure != nil:
	case result.Changed() && result.Proof != nil:
		s.Printf("%v: %s, and the check passed%s", result.Title, done, revoked)
	case result.Changed():
		s.Printf("%v: %s in %d round trips%s", result.Title, done, result.RoundTrips, revoked)
	default:
		s.Printf("%v: %s already; nothing was changed", result.Title, done)
	}
	return nil
}

func printPlan(s *cli.Session, result *personalise.Result, failure error) {
	for _, c := range result.Certificates {
		if c.Existing {
			s.Printf("would keep the %s certificate %v", c.Profile, c.Serial)
		}
	}
	for _, step := range result.Planned {
		s.Printf("would %s", step)
	}
	for _, serial := range result.Revoked {
		s.Printf("would revoke %v", serial)
	}
	if failure == nil {
		s.Printf("%v: dry run; nothing was changed%s", result.Title, revokedRemark(len(result.Revoked), true))
	}
}

// revokedRemark ends a summary line. It is empty if nothing was revoked.
func revokedRemark(count int, dryRun bool) string {
	if count == 0 {
		return ""
	}
	noun := "certificates"
	if count == 1 {
		noun = "certificate"
	}
	if dryRun {
		return fmt.Sprintf("; %d %s would be revoked", count, noun)
	}
	return fmt.Sprintf("; %d %s revoked", count, noun)
}
