package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/user"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a app) accessCommand() *cobra.Command {
	group := cli.Group("access", "Manage accounts and their permissions", a.addCommand(), a.listCommand(), a.withdrawCommand())
	group.Long = `Manage the accounts. Their permissions apply to the JSON API, EST, step and the
console. A change takes effect with the next request, on every replica.`
	group.Example = `  dlmscad access add line3 --template meter-datasign > line3.token
  dlmscad access list
  dlmscad access withdraw line3`
	return group
}

func (a app) withTable(ctx context.Context, use func(*access.Table) error) error {
	pki, err := a.openPKI(ctx, nil)
	if err != nil {
		return err
	}
	defer pki.Close()
	err = use(access.NewTable(pki.Store(), time.Now))
	if errors.Is(err, access.ErrExists) || errors.Is(err, access.ErrNoAccount) {
		return cli.Refusal(err)
	}
	return err
}

// operator returns the name of the user who runs the command, for the store's log.
func operator() string {
	if u, err := user.Current(); err == nil && u.Username != "" {
		return u.Username
	}
	return "local"
}

func (a app) listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the accounts and their permissions",
		Long:    "List the accounts and their permissions. With --json, each is one line.",
		Example: "  dlmscad access list",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withTable(cmd.Context(), func(table *access.Table) error {
				accounts, err := table.List(cmd.Context())
				if err != nil {
					return err
				}
				return a.printAccounts(accounts)
			})
		},
	}
	a.JSONFlag(cmd)
	return cmd
}

func (a app) printAccounts(accounts []*access.Account) error {
	if len(accounts) == 0 && !a.JSON {
		a.Notef("there are no accounts, so nothing is allowed: see dlmscad access add --help")
		return nil
	}
	table := a.Table()
	defer table.Flush()
	if !a.JSON {
		table.Row("NAME", "MAY", "TEMPLATES", "TITLES", "CAS", "STEP", "EXPIRES")
	}
	for _, account := range accounts {
		step := "-"
		expires := "never"
		if account.JWK != nil {
			step = "jwk"
			account.JWK.Encrypted = ""
		} else if account.X5CRoots != "" {
			step = "x5c"
		}
		if account.ExpiredAt(time.Now()) {
			expires = "expired"
		} else if !account.Expires.IsZero() {
			expires = cli.FormatTime(account.Expires)
		}
		if !a.JSON {
			table.Row(account.Name, joined(account.Permissions, "-"), joined(account.Templates, "-"), joined(account.TitlePrefixes, "all"), joined(account.CAs, "all"), step, expires)
		} else if err := a.PrintJSON(account); err != nil {
			return err
		}
	}
	return nil
}

func joined[T any](items []T, none string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return cmp.Or(strings.Join(texts, ","), none)
}

type withdrawReport struct {
	Name string `json:"name"`
}

func (a app) withdrawCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "withdraw NAME",
		Aliases: []string{"remove"},
		Short:   "Remove an account, with immediate effect",
		Long: `Remove an account. Its token and its step provisioners stop working, and so does
the renewal of its certificates by mutual TLS. Those certificates stay valid.`,
		Example: "  dlmscad access withdraw line3",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withTable(cmd.Context(), func(table *access.Table) error {
				if err := table.Withdraw(cmd.Context(), operator(), args[0]); err != nil {
					return err
				}
				if a.JSON {
					return a.PrintJSON(withdrawReport{args[0]})
				}
				a.Notef("withdrew %s", args[0])
				return nil
			})
		},
	}
	a.JSONFlag(cmd)
	return cmd
}
