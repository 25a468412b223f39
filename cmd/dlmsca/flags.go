package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// titleFlag adds a flag that holds a system title; *title stays nil without it.
func titleFlag(cmd *cobra.Command, title **systitle.Title, name, usage string) {
	cli.Flag(cmd, title, name, "TITLE", usage, func(s string) (*systitle.Title, error) {
		t, err := systitle.Parse(s)
		return &t, err
	})
}

// suiteFlag adds --suite. Its usage should name the default.
func suiteFlag(cmd *cobra.Command, suite *keys.Suite, usage string) {
	cli.Flag(cmd, suite, "suite", "SUITE", "1 (p256), 2 (p384) or 9 (gost)"+usage, keys.ParseSuite)
	cli.Complete(cmd, "suite", "p256", "p384", "gost")
}
