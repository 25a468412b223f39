package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// meterLotFlag adds --lot for the meters of a vault.
func meterLotFlag(cmd *cobra.Command, lot *string, usage string) {
	cli.Flag(cmd, lot, "lot", "NAME", usage, func(text string) (string, error) {
		if text == "" { // as from an unset shell variable, which must not select every meter
			return "", errors.New("the lot name is empty")
		}
		return text, label.CheckLot(text)
	})
}

// A meterSelection is the flags that select meters of a vault.
type meterSelection struct {
	lot   string
	title *systitle.Title
}

func (s *meterSelection) add(cmd *cobra.Command) {
	meterLotFlag(cmd, &s.lot, "only the meters of this lot")
	titleFlag(cmd, &s.title, "title", "only the meter with this system title")
	cmd.MarkFlagsMutuallyExclusive("lot", "title")
}

func (s *meterSelection) meters(ctx context.Context, v *vault.Vault) iter.Seq2[*vault.Meter, error] {
	if s.title == nil {
		return v.Meters(ctx, s.lot)
	}
	return func(yield func(*vault.Meter, error) bool) {
		m, err := v.Meter(ctx, *s.title)
		if errors.Is(err, vault.ErrUnknownMeter) {
			err = cli.Refusal(err)
		}
		yield(m, err)
	}
}

// vaultMeter is the JSON of a meter in a vault. It holds no key.
type vaultMeter struct {
	Title    systitle.Title `json:"title"`
	Lot      string         `json:"lot,omitempty"`
	Supplier string         `json:"supplier,omitempty"`
	Keys     []vaultKey     `json:"keys"`
}

type vaultKey struct {
	Name       vault.Name   `json:"name"`
	Bytes      int          `json:"bytes"`
	Origin     vault.Origin `json:"origin,omitempty"`
	Since      time.Time    `json:"since,omitzero"`
	Candidates int          `json:"candidates"`
	Earlier    int          `json:"earlier"`
}

func toVaultMeter(m *vault.Meter) vaultMeter {
	listed := vaultMeter{Title: m.Title, Lot: m.Lot, Supplier: m.Supplier.Name, Keys: []vaultKey{}}
	for _, k := range m.Keys {
		listed.Keys = append(listed.Keys, vaultKey{k.Name, len(k.Value), k.Origin, k.Since, len(k.Candidates), len(k.Earlier)})
	}
	return listed
}

func (a *app) vaultListCommand() *cobra.Command {
	var selection meterSelection
	cmd := &cobra.Command{
		Use:   "list --vault FILE",
		Short: "List a vault's meters, without their keys",
		Long: `List the meters, with the origin of each key:

  initial     the meter was first reached with it, and other meters may share it
  imported    from a key table or a key file
  shipped     from a shipment, so the manufacturer knows it too
  rekeyed     given to the meter with this vault
  unfinished  a change of this key was interrupted`,
		Example: `  dlmsca vault list --vault keys.vault --lot 2026-07`,
		Args:    cli.Args(0, 0),
	}
	selection.add(cmd)
	a.JSONFlag(cmd)
	a.runWithVault(cmd, func(v *vault.Vault, _ []string) error {
		table := a.Table()
		defer table.Flush()
		count := 0
		for m, err := range selection.meters(cmd.Context(), v) {
			if err != nil {
				return err
			}
			count++
			if a.JSON {
				if err := a.PrintJSON(toVaultMeter(m)); err != nil {
					return err
				}
				continue
			}
			if count == 1 {
				table.Row("TITLE", "LOT", "GUEK", "GAK", "GBEK", "KEK", "HLS_SECRET", "PASSWORD")
			}
			table.Row(vaultRow(m)...)
		}
		if count == 0 && !a.JSON {
			a.Notef("%v", selection.errNone(v))
		}
		return nil
	})
	return cmd
}

func (s *meterSelection) errNone(v *vault.Vault) error {
	if s.lot != "" {
		return fmt.Errorf("%s holds no meter of the lot %q", v.Path(), s.lot)
	}
	return fmt.Errorf("%s holds no meters", v.Path())
}

func vaultRow(m *vault.Meter) []string {
	cells := []string{m.Title.String(), cmp.Or(m.Lot, "-")}
	for _, name := range vault.Names() {
		k := m.Key(name)
		state := cmp.Or(string(k.Origin), "-")
		if len(k.Candidates) > 0 {
			state = "unfinished"
		}
		cells = append(cells, state)
	}
	return cells
}

func (a *app) vaultImportCommand() *cobra.Command {
	var o vault.ImportOptions
	var lot string
	var title *systitle.Title
	cmd := &cobra.Command{
		Use:   "import TABLE|YAML... --vault FILE",
		Short: "Import key tables or key files",
		Long: `Import meters' keys. If any meter is refused, nothing is imported.

A table is a CSV, TSV or XLSX file with the columns title, lot, guek, gak, gbek, kek,
hls_secret and password, of which title and one key are needed. Keys are in hex.
A key file (.yaml or .yml) is for one meter. Its system title comes from --title,
or from its name, as in 4D4D4D0000BC614E.yaml.

A key that the vault has replaced since is skipped. Any other key that differs from
the vault's is refused, unless --replace is given.`,
		Example: `  dlmsca vault import keys.xlsx --vault keys.vault --lot 2026-07
  dlmsca vault import meter.yaml --title 4D4D4D0000BC614E --vault keys.vault`,
		Args: cli.Args(1, -1),
	}
	meterLotFlag(cmd, &lot, "the lot of the meters for which the file names none")
	titleFlag(cmd, &title, "title", "the system title of the meter whose key file is imported")
	cmd.Flags().BoolVar(&o.Replace, "replace", false, "replace keys that differ; the vault keeps the old ones")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "check and count, and change nothing")
	a.JSONFlag(cmd)
	a.runWithVault(cmd, func(v *vault.Vault, args []string) error {
		if title != nil && len(args) > 1 {
			return cli.Usagef("--title is for one key file")
		}
		var meters []*vault.Meter
		for _, path := range args {
			read, err := a.readMeterKeys(path, title)
			if err != nil {
				return err
			}
			meters = append(meters, read...)
		}
		for _, m := range meters {
			m.Lot = cmp.Or(m.Lot, lot)
		}
		result, err := v.Import(cmd.Context(), meters, o)
		if err != nil {
			return a.reportRefusedMeters(err, "nothing was imported")
		}
		if a.JSON {
			return a.PrintJSON(struct {
				*vault.ImportResult
				DryRun bool `json:"dry_run"`
			}{result, o.DryRun})
		}
		a.printVaultImport(v, result, o.DryRun)
		if !o.DryRun && args[0] != "-" {
			a.Notef("the imported files still hold the keys in plaintext: back up the vault, then delete them")
		}
		return nil
	})
	return cmd
}

// readMeterKeys reads a key file if there is a system title or its name says so, and otherwise a table.
func (a *app) readMeterKeys(path string, title *systitle.Title) ([]*vault.Meter, error) {
	extension := filepath.Ext(path)
	if title == nil && !strings.EqualFold(extension, ".yaml") && !strings.EqualFold(extension, ".yml") {
		meters, err := vault.ReadTable(path, a.Stdin)
		if err != nil && holdsMeterKeys(path) {
			return nil, errKeyFileNeedsTitle(path)
		}
		return meters, err
	}
	file, err := decodeFile(a, path, 64<<10, dlms.ParseKeyFile)
	if err != nil {
		return nil, err
	}
	if title == nil {
		named, err := systitle.Parse(strings.TrimSuffix(filepath.Base(path), extension))
		if err != nil {
			return nil, errKeyFileNeedsTitle(path)
		}
		title = &named
	}
	if unfinished := vault.NewMeter(*title, "", file.Next).Keys; len(unfinished) > 0 {
		name := unfinished[0].Name
		return nil, hint.With(input.FileError(path, fmt.Errorf("it records an unfinished change of the %s, so the meter may hold either key", name)),
			"finish the change first: dlmsca meter rekey %s --keys %s", name, path)
	}
	m := vault.NewMeter(*title, "", file.Secrets)
	if len(m.Keys) == 0 {
		return nil, input.FileError(path, errors.New("it holds no key that a vault keeps"))
	}
	return []*vault.Meter{m}, nil
}

func errKeyFileNeedsTitle(path string) error {
	return hint.With(input.FileError(path, errors.New("a key file does not say which meter it is for")),
		"give --title, or name the file after the system title, as in 4D4D4D0000BC614E.yaml")
}

func (a *app) printVaultImport(v *vault.Vault, r *vault.ImportResult, dryRun bool) {
	if dryRun {
		a.Printf("dry run: nothing was changed")
	}
	a.Printf("%s: %s added, %d updated, %d unchanged", v.Path(), countMeters(r.Added), r.Updated, r.Unchanged)
	if r.Outdated > 0 {
		a.Printf("for %s the vault holds newer keys, and kept them", countMeters(r.Outdated))
	}
}

// reportRefusedMeters prints each meter of a [vault.Refusal] on a line of its
// own, and returns an error that counts them. It returns any other error as it is.
func (a *app) reportRefusedMeters(err error, outcome string) error {
	refusal, ok := errors.AsType[vault.Refusal](err)
	if !ok {
		return err
	}
	var hints []string
	for _, problem := range refusal {
		a.Notef("%v", problem)
		if text := cli.Hint(problem); text != "" && !slices.Contains(hints, text) {
			hints = append(hints, text)
		}
	}
	titles := map[systitle.Title]bool{}
	for _, problem := range refusal {
		titles[problem.Title] = true
	}
	return cli.Refusal(hint.With(fmt.Errorf("%s, because of %s", outcome, countMeters(len(titles))), "%s", strings.Join(hints, "; ")))
}

func (a *app) vaultExportCommand() *cobra.Command {
	var selection meterSelection
	var plaintext, history bool
	var out string
	cmd := &cobra.Command{
		Use:   "export --plaintext --out FILE.csv --vault FILE",
		Short: "Write a vault's keys to a CSV file, in plaintext",
		Long: `Write the keys as a key table, for a head-end that needs plaintext. Only its owner
can read the file, and no file is overwritten. "--out -" writes to a pipe.
To hand keys to another company, use "shipment export", which encrypts them.

--history writes one row for each key instead, with the earlier keys and the
candidates of unfinished changes. It helps with a meter that no longer answers.`,
		Example: `  dlmsca vault export --plaintext --out lot.csv --vault keys.vault --lot 2026-07`,
		Args:    cli.Args(0, 0),
		PreRunE: func(*cobra.Command, []string) error {
			if !plaintext {
				return hint.With(errors.New("this command writes the keys unencrypted, and so needs --plaintext"),
					"for an encrypted file, use dlmsca vault backup or dlmsca shipment export")
			}
			return nil
		},
	}
	selection.add(cmd)
	cmd.Flags().BoolVar(&plaintext, "plaintext", false, "confirm that the keys are written unencrypted")
	cmd.Flags().BoolVar(&history, "history", false, "write every key that each meter has had, or may have")
	cmd.Flags().StringVar(&out, "out", "", "the new CSV `FILE`, or - for standard output")
	cli.Require(cmd, "out")
	a.runWithVault(cmd, func(v *vault.Vault, _ []string) error {
		write := vault.WriteTable
		meters := selection.meters(cmd.Context(), v)
		if history {
			write = writeKeyHistory
		} else {
			meters = a.warnOfUnfinished(meters)
		}
		count := 0
		err := a.writeNewFile(out, 0o600, func(w io.Writer) (err error) {
			count, err = write(w, meters)
			if err == nil && count == 0 {
				return cli.Refusal(selection.errNone(v))
			}
			return err
		})
		if err == nil && !toStdout(out) {
			a.Notef("wrote the keys of %s to %s in plaintext: delete it after use", countMeters(count), out)
		}
		return err
	})
	return cmd
}

func (a *app) warnOfUnfinished(meters iter.Seq2[*vault.Meter, error]) iter.Seq2[*vault.Meter, error] {
	return func(yield func(*vault.Meter, error) bool) {
		for m, err := range meters {
			if err == nil && len(m.Unfinished()) > 0 {
				a.Warn(fmt.Sprintf("meter %v may no longer hold this %s, because a change is unfinished: run dlmsca meter rekey for it again", m.Title, m.Unfinished()[0]))
			}
			if !yield(m, err) {
				return
			}
		}
	}
}

// writeKeyHistory writes each meter's keys, the most likely first.
func writeKeyHistory(w io.Writer, meters iter.Seq2[*vault.Meter, error]) (count int, err error) {
	table := sheet.NewReport(w, "title", "name", "state", "key")
	for m, err := range meters {
		if err != nil {
			return count, err
		}
		count++
		for _, k := range m.Keys {
			write := func(state string, value []byte) {
				_ = table.Write(m.Title.String(), string(k.Name), state, fmt.Sprintf("%X", value)) // Flush reports an error
			}
			if k.Value != nil {
				write("current", k.Value)
			}
			for _, value := range k.Candidates {
				write("candidate", value)
			}
			for _, value := range slices.Backward(k.Earlier) {
				write("earlier", value)
			}
		}
	}
	return count, table.Flush()
}

// writeNewFile streams a result to standard output, or to a file that must not
// exist and that appears whole or not at all.
func (a *app) writeNewFile(path string, perm os.FileMode, write func(io.Writer) error) error {
	if toStdout(path) {
		return write(a.Stdout)
	}
	if err := a.checkOverwrite(path); err != nil {
		return err
	}
	file, err := durable.CreateNew(path, perm)
	if errors.Is(err, os.ErrExist) {
		return hint.With(err, "choose another name, or move that file away")
	} else if err != nil {
		return err
	}
	defer file.Abort()
	if err := write(file); err != nil {
		return err
	}
	return file.Commit()
}
