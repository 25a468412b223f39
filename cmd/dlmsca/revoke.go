package main

import "github.com/spf13/cobra"

func (a *app) revokeCommands() []*cobra.Command { return nil }
