package main

import (
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/step"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

type addFlags struct {
	account               access.Account
	validity              time.Duration
	x5cRoot               string
	noIssue, jwk, replace bool
}

type addReport struct {
	Name    string    `json:"name"`
	Token   string    `json:"token"`
	Expires time.Time `json:"expires,omitzero"`
}

func (a app) addCommand() *cobra.Command {
	var f addFlags
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Add an account, and print its token",
		Long: `Add an account, and print its token. The token is shown only once, because only
its hash is stored.

An account may issue from its templates. --may adds:
  replace   give a system title a new key, which revokes the old certificate
  revoke    revoke certificates, or put them on hold
  release   release certificates from hold
  read      search and show certificates, see the status, use the console

Every permission except read applies only to certificates of the account's
templates. --title-prefix and --ca limit every permission. Flags that take
several values may be repeated, or take a comma-separated list.`,
		Example: `  dlmscad access add line3 --template meter-datasign,meter-keyagree --title-prefix 4D4D4D > line3.token
  dlmscad access add auditor --may read --validity 30d
  dlmscad access add helpdesk --template '*' --no-issue --may revoke,read
  dlmscad access add headend --template client-tls --jwk`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			token := access.NewToken(args[0])
			account, err := a.newAccount(args[0], token, f)
			if err != nil {
				return err
			}
			return a.withTable(cmd.Context(), func(table *access.Table) error {
				if err := table.Add(cmd.Context(), operator(), account, token, f.replace); errors.Is(err, access.ErrExists) {
					return hint.With(err, "--replace gives it these permissions and a new token; the old token stops working")
				} else if err != nil {
					return err
				}
				if a.JSON {
					return a.PrintJSON(addReport{account.Name, token, account.Expires})
				}
				a.Printf("%s", token)
				return nil
			})
		},
	}
	asIs := func(s string) (string, error) { return s, nil }
	commaFlag(cmd, &f.account.Templates, "template", "NAME", "a template that the server offers, or '*' for all", asIs)
	commaFlag(cmd, &f.account.TitlePrefixes, "title-prefix", "HEX", "only system titles that begin with these digits (default: all)", systitle.ParsePrefix)
	commaFlag(cmd, &f.account.Permissions, "may", "PERMISSION", "replace, revoke, release or read", access.ParsePermission)
	cli.Complete(cmd, "may", "replace", "revoke", "release", "read")
	commaFlag(cmd, &f.account.CAs, "ca", "NAME", "only this CA and its successors (default: every Sub-CA)", asIs)
	cli.Flag(cmd, &f.validity, "validity", "SPAN", "let the account expire after this time, such as 90d (default: never)", cli.ParseSpan)
	cmd.Flags().BoolVar(&f.noIssue, "no-issue", false, "do not allow issuing; the templates only limit the other permissions")
	cmd.Flags().BoolVar(&f.jwk, "jwk", false, "add JWK provisioners for step, NAME/TEMPLATE, whose password is the token")
	cmd.Flags().StringVar(&f.x5cRoot, "x5c-root", "", "add X5C provisioners for step, for clients with a certificate under a root in `FILE`")
	cmd.Flags().BoolVar(&f.replace, "replace", false, "replace an existing account of that name; its old token stops working")
	a.JSONFlag(cmd)
	_ = cmd.RegisterFlagCompletionFunc("ca", a.CompleteCAs) // fails only for an unknown flag
	_ = cmd.RegisterFlagCompletionFunc("template", a.completeTemplates)
	cmd.MarkFlagsMutuallyExclusive("jwk", "x5c-root")
	return cmd
}

// commaFlag adds a flag that may be repeated, or list its values with commas.
func commaFlag[T comparable](cmd *cobra.Command, target *[]T, name, kind, usage string, parse func(string) (T, error)) {
	cli.Flag(cmd, target, name, kind, usage, func(list string) ([]T, error) {
		items := *target
		for text := range strings.SplitSeq(list, ",") {
			item, err := parse(strings.TrimSpace(text))
			if err != nil {
				return nil, err
			}
			if !slices.Contains(items, item) {
				items = append(items, item)
			}
		}
		return items, nil
	})
}

func (a app) newAccount(name, token string, f addFlags) (account access.Account, err error) {
	account = f.account
	account.Name = name
	if err := a.checkTemplates(account.Templates); err != nil {
		return account, err
	}
	switch {
	case f.noIssue && account.May(access.Issue):
		return account, cli.Usagef("--no-issue contradicts --may issue")
	case len(account.Templates) > 0 && !f.noIssue && !account.May(access.Issue):
		account.Permissions = append([]access.Permission{access.Issue}, account.Permissions...)
	}
	if f.validity != 0 {
		account.Expires = time.Now().Add(f.validity).UTC().Truncate(time.Second)
	}
	if f.jwk {
		account.JWK, err = step.NewJWK(token)
	}
	if f.x5cRoot != "" {
		roots, err := config.ReadCertificates(f.x5cRoot)
		if err != nil {
			return account, err
		}
		for _, root := range roots {
			account.X5CRoots += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Raw}))
		}
	}
	return account, err
}

func (a app) completeTemplates(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	offered, _ := config.Templates(a.Dir) // the command itself reports a bad file
	return slices.Sorted(maps.Keys(offered)), cobra.ShellCompDirectiveNoFileComp
}

func (a app) checkTemplates(names []string) error {
	offered, err := config.Templates(a.Dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		switch {
		case offered[name] != nil || name == access.AnyTemplate:
		case slices.Contains(templates.Names(), name):
			return cli.Refusal(fmt.Errorf("template %q is for CA certificates, which are never issued online", name))
		default:
			return hint.With(fmt.Errorf("the server offers no template %.80q", name), "name one of %s; or put your file in %s, and name it without its extension",
				strings.Join(slices.Sorted(maps.Keys(offered)), ", "), filepath.Join(config.Folder(a.Dir), "templates"))
		}
	}
	return nil
}
