package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// A flagGroup is a section of a command's help.
type flagGroup struct {
	heading string
	names   []string
}

// groupFlags makes the help list each group under its own heading, after the
// command's other flags. A command that talks to a meter has over twenty.
func groupFlags(cmd *cobra.Command, groups ...flagGroup) {
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		_, err := fmt.Fprint(cmd.OutOrStderr(), groupedUsage(cmd, groups))
		return err
	})
}

func groupedUsage(cmd *cobra.Command, groups []flagGroup) string {
	sections := []string{"Usage:\n  " + cmd.UseLine() + "\n"}
	if len(cmd.Aliases) > 0 {
		sections = append(sections, "Aliases:\n  "+cmd.NameAndAliases()+"\n")
	}
	sections = append(sections, "Examples:\n"+cmd.Example+"\n")

	// The lines come from one call, so that all sections have the same columns.
	lines := map[string]string{}
	other := "Flags:\n"
	for line := range strings.Lines(cmd.LocalFlags().FlagUsages()) {
		_, rest, _ := strings.Cut(line, "--")
		name, _, _ := strings.Cut(rest, " ")
		lines[name] = line
		if !slices.ContainsFunc(groups, func(g flagGroup) bool { return slices.Contains(g.names, name) }) {
			other += line
		}
	}
	sections = append(sections, other)
	for _, g := range groups {
		section := g.heading + ":\n"
		for _, name := range g.names {
			section += lines[name]
		}
		sections = append(sections, section)
	}
	sections = append(sections, "Global Flags:\n"+cmd.InheritedFlags().FlagUsages())
	return strings.Join(sections, "\n")
}
