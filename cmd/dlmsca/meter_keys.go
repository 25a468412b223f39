package main

import (
	"crypto/rand"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

func (a *app) meterNewKeysCommand() *cobra.Command {
	suite := new(dlms.Suite1)
	out := ""
	cmd := &cobra.Command{
		Use:   "newkeys --out FILE",
		Short: "Create a file of random symmetric keys, for example for a simulated meter",
		Long: `Write a file for --keys with random keys of a suite's size. A real meter comes
with its keys, which go into a file of the same form.`,
		Example: `  dlmsca meter newkeys --out meter.yaml
  dlmsca meter newkeys --suite gost --out meter.yaml`,
		Args: cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if toStdout(out) {
				return cli.Usagef("--out must name a file: keys are not printed")
			}
			if _, err := os.Lstat(out); err == nil {
				return hint.With(fmt.Errorf("%s exists, and keys are never overwritten", out), "choose another name")
			}
			random := func(size int) []byte {
				b := make([]byte, size)
				_, _ = rand.Read(b) // it never fails
				return b
			}
			size := suite.KeySize()
			file := dlms.KeyFile{Secrets: dlms.Secrets{GUEK: random(size), GBEK: random(size), KEK: random(size), HLSSecret: random(32)}}
			if *suite != dlms.Suite8 && *suite != dlms.Suite9 {
				file.Secrets.GAK = random(size)
			}
			return file.Save(out)
		},
	}
	securitySuiteFlag(cmd, &suite, " (default 1)")
	cmd.Flags().StringVar(&out, "out", "", "the new `FILE`")
	cli.Require(cmd, "out")
	return cmd
}
