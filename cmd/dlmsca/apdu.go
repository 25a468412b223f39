package main

import "github.com/spf13/cobra"

func (a *app) apduCommands() []*cobra.Command { return nil }
