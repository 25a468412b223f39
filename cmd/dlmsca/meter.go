package main

import "github.com/spf13/cobra"

func (a *app) meterCommands() []*cobra.Command { return nil }
