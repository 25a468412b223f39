package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

type flagValue struct {
	kind, text string
	set        func(string) error
}

func (v *flagValue) Type() string   { return v.kind }
func (v *flagValue) String() string { return v.text }
func (v *flagValue) Set(s string) error {
	v.text = s
	return v.set(s)
}

// Flag adds a flag of a precise type. Without the flag, *target stays as it
// is. The help shows kind as the flag's value.
func Flag[T any](cmd *cobra.Command, target *T, name, kind, usage string, parse func(string) (T, error)) {
	cmd.Flags().Var(&flagValue{kind: kind, set: func(s string) (err error) {
		*target, err = parse(s)
		return err
	}}, name, usage)
}

// ListFlag is like Flag for one that can be repeated.
func ListFlag[T any](cmd *cobra.Command, target *[]T, name, kind, usage string, parse func(string) (T, error)) {
	cmd.Flags().Var(&flagValue{kind: kind, set: func(s string) error {
		item, err := parse(s)
		*target = append(*target, item)
		return err
	}}, name, usage)
}

// JSONFlag adds --json.
func (s *Session) JSONFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&s.JSON, "json", false, "report as JSON")
}

// Require makes flags mandatory.
func Require(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		if err := cmd.MarkFlagRequired(name); err != nil {
			panic(err) // the name is misspelt, which any test of the program reveals
		}
	}
}

// Complete gives the shell a flag's values.
func Complete(cmd *cobra.Command, name string, values ...string) {
	if err := cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)); err != nil {
		panic(err) // as in Require
	}
}

// CompleteCAs gives the shell the names of the CAs in --dir. It reads the
// folder certs, because the store may be locked or remote and completion must not wait.
func (s *Session) CompleteCAs(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	entries, _ := os.ReadDir(filepath.Join(s.Dir, "certs")) // no PKI, no names
	for _, entry := range entries {
		// The names of link certificates and of replaced files have more dots.
		if name, ending, _ := strings.Cut(entry.Name(), "."); ending == "pem" && name != "" {
			names = append(names, name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// ParseTime reads an RFC 3339 time, or a date, which stands for its first
// second in UTC.
func ParseTime(s string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		// The zero time is refused, because to callers it means "not given".
		if t, err := time.Parse(layout, strings.TrimSpace(s)); err == nil && !t.IsZero() {
			return t.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time such as 2030-01-31T12:00:00Z or 2030-01-31", s)
}

// FormatTime writes a time as every report does.
func FormatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

const (
	day  = 24 * time.Hour
	year = 365 * day
)

var (
	spanPattern = regexp.MustCompile(`^(\d{1,6}) *([a-z]+)$`)
	spanUnits   = map[string]time.Duration{
		"h": time.Hour, "hour": time.Hour, "d": day, "day": day, "w": 7 * day, "week": 7 * day,
		"mo": year / 12, "month": year / 12, "y": year, "year": year,
	}
)

// ParseSpan reads a duration such as 12h, 30d, 6w, 18mo or 2y, up to 200
// years. A year has 365 days, and a month is a twelfth of it.
func ParseSpan(s string) (time.Duration, error) {
	if m := spanPattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(s))); m != nil {
		n, _ := strconv.Atoi(m[1])
		if unit := spanUnits[strings.TrimSuffix(m[2], "s")]; unit != 0 && n > 0 && time.Duration(n) <= 200*year/unit {
			return time.Duration(n) * unit, nil
		}
		if m[2] == "m" {
			return 0, fmt.Errorf("%q could be months or minutes: write %dmo for months; the smallest unit is h", s, n)
		}
	}
	return 0, fmt.Errorf("%.40q is not a duration such as 12h, 30d, 6w, 18mo or 2y (200 years at most)", s)
}
