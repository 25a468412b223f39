package main

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

// readKeyFile reads the file of --keys.
func (a *app) readKeyFile(path string) (*dlms.KeyFile, error) {
	return decodeFile(a, path, 64<<10, dlms.ParseKeyFile)
}

// securitySuiteFlag adds a --suite that also takes 0 and 8; *suite stays nil
// without it. Its usage should name the default.
func securitySuiteFlag(cmd *cobra.Command, suite **dlms.Suite, usage string) {
	cli.Flag(cmd, suite, "suite", "SUITE", "0, 1 (p256), 2 (p384), 8 or 9 (gost)"+usage, optionalValue(dlms.ParseSuite))
	cli.Complete(cmd, "suite", "0", "1", "2", "8", "9")
}

func dialectFlag(cmd *cobra.Command, dialect *dlms.Dialect) {
	cli.Flag(cmd, dialect, "dialect", "DIALECT", "iec, values, gurux or gbcs (default iec; values in suites 8 and 9)", dlms.ParseDialect)
	cli.Complete(cmd, "dialect", "iec", "values", "gurux", "gbcs")
}

// optionalValue adapts a parser to a flag whose absence matters.
func optionalValue[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		value, err := parse(text)
		return &value, err
	}
}

// namedValueFlag adds a flag that takes one of a table's names.
func namedValueFlag[T any](cmd *cobra.Command, target **T, name, kind, usage string, table map[string]T) {
	names := slices.Sorted(maps.Keys(table))
	cli.Flag(cmd, target, name, kind, usage, optionalValue(func(text string) (T, error) {
		value, ok := table[strings.ToLower(text)]
		if !ok {
			return value, fmt.Errorf("use one of %s", strings.Join(names, ", "))
		}
		return value, nil
	}))
	cli.Complete(cmd, name, names...)
}

func parseHexValue(text string) ([]byte, error) {
	if text == "" {
		return nil, nil
	}
	value, err := input.Bytes([]byte(text))
	if err != nil || string(value) == text {
		return nil, errors.New("it must be an even number of hex digits")
	}
	return value, nil
}

// parseInvocationCounter refuses leading zeros: 01234567, copied from a trace,
// is hex, and a counter that is lower than intended may have been used.
func parseInvocationCounter(text string) (uint32, error) {
	digits := text
	base := 10
	if rest, isHex := strings.CutPrefix(strings.ToLower(text), "0x"); isHex {
		digits = rest
		base = 16
	} else if len(text) > 1 && text[0] == '0' {
		return 0, fmt.Errorf("write hex as 0x%.8s, and decimal without leading zeros", text)
	}
	n, err := strconv.ParseUint(digits, base, 32)
	if err != nil || n == math.MaxUint32 {
		return 0, errors.New("a counter must be from 0 to 4294967294, or 0xFFFFFFFE; at its maximum the key must be replaced")
	}
	return uint32(n), nil
}
