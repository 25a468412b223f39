package main

import "github.com/spf13/cobra"

func (a *app) caCommands() []*cobra.Command { return nil }
