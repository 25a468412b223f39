package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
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

// completeCAArgument gives the shell a CA's name as the first argument, and files after it.
func (a *app) completeCAArgument(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return a.CompleteCAs(cmd, args, typed)
}

// completeCommonFlags gives the shell the values of the flags that many
// commands share, wherever a command has no narrower list of its own.
func (a *app) completeCommonFlags(root *cobra.Command) {
	const noFiles = cobra.ShellCompDirectiveNoFileComp
	template := cobra.FixedCompletions(templates.Names(), cobra.ShellCompDirectiveDefault) // or a file
	protection := cobra.FixedCompletions([]string{"none", "authenticated", "encrypted", "signed", "authenticated,encrypted", "authenticated,encrypted,signed"}, noFiles)
	ciphering := cobra.FixedCompletions([]string{"service-specific", "general-glo", "general-ciphering"}, noFiles)
	common := map[string]cobra.CompletionFunc{
		"template": template, "root-template": template, "sub-template": template,
		"profile": cobra.FixedCompletions(namesOf(profiles.All(), profiles.Profile.String), noFiles),
		"suite":   cobra.FixedCompletions([]string{"0", "1", "2", "8", "9"}, noFiles),
		"ca":      a.CompleteCAs, "parent": a.CompleteCAs,
		"mechanism":  cobra.FixedCompletions([]string{"none", "lls", "aes-ecb", "md5", "sha1", "gmac", "sha256", "ecdsa", "cmac", "streebog", "gost"}, noFiles),
		"dialect":    cobra.FixedCompletions([]string{"iec", "values", "gurux"}, noFiles),
		"protection": protection, "require": protection,
		"ciphering": ciphering, "handshake-ciphering": ciphering,
	}
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		for name, complete := range common {
			if cmd.Flags().Lookup(name) != nil {
				_ = cmd.RegisterFlagCompletionFunc(name, complete) // this fails if the flag has its own completion, which is kept
			}
		}
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
	}
	walk(root)
}
