package main

import "github.com/spf13/cobra"

func (a *app) issueCommands() []*cobra.Command { return nil }
