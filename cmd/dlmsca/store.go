package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/store"
)

func (a *app) storeCommands() []*cobra.Command {
	group := cli.Group("store", "Check, back up, restore and move the store",
		a.storeCheckCommand(), a.storeLogCommand(), a.storeBackupCommand(), a.storeRestoreCommand(), a.storeMigrateCommand())
	group.Example = `  dlmsca store check
  dlmsca store backup monday.zip
  dlmsca store log --last 20`
	return []*cobra.Command{group}
}

// storeSummary is the part that the reports of the store's commands share.
type storeSummary struct {
	CAs          uint64    `json:"cas"`
	Certificates uint64    `json:"certificates"`
	LogEntries   uint64    `json:"log_entries"`
	LogHash      string    `json:"log_hash"`
	LastChange   time.Time `json:"last_change,omitzero"`
}

func toStoreSummary(s store.Summary) storeSummary {
	return storeSummary{s.CAs, s.Certificates, s.LogLength, fmt.Sprintf("%X", s.LogHash), s.LastChange}
}

func (s storeSummary) String() string {
	return fmt.Sprintf("CAs %d, certificates %d, log entries %d, last change %s", s.CAs, s.Certificates, s.LogEntries, cli.FormatTime(s.LastChange))
}

// orEmpty makes a nil list encode as [] in JSON, not as null.
func orEmpty(list []string) []string { return append([]string{}, list...) }
