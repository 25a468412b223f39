package meterreport

import (
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
)

// PrintRekey prints which key was replaced, and where it is saved.
func PrintRekey(s *cli.Session, title systitle.Title, o personalise.RekeyOptions) error {
	if s.JSON {
		return s.PrintJSON(struct {
			Title systitle.Title `json:"title"`
			Key   string         `json:"key"`
			File  string         `json:"file"`
		}{title, o.Key.String(), o.File})
	}
	s.Printf("%v: the meter has a new %v, saved in %s", title, o.Key, o.File)
	return nil
}
