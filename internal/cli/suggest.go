package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// maxTypos is the greatest edit distance at which a name is suggested.
const maxTypos = 2

// explainFlagError adds the likely cause to an unknown flag. Cobra parses the
// flags first, so after a mistyped command it reports that command's flags.
func explainFlagError(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if cmd.HasSubCommands() {
		if errCommand := cmd.ValidateArgs(cmd.Flags().Args()); errCommand != nil {
			return errCommand
		}
	}
	typed := unknown.GetSpecifiedName()
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		// One dash too few, as OpenSSL writes its options.
		typed, _, _ = strings.Cut(letters, "=")
	}
	similar := similarFlags(cmd, typed)
	if len(similar) == 0 {
		return err
	}
	return fmt.Errorf("%w: did you mean --%s?", err, strings.Join(similar, " or --"))
}

// similarFlags returns the command's flags that begin with typed, or else those
// with the smallest edit distance from it.
func similarFlags(cmd *cobra.Command, typed string) []string {
	// Cobra compares the names of commands only, so each flag poses as one.
	var flags cobra.Command
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			flags.AddCommand(&cobra.Command{Use: f.Name, Run: func(*cobra.Command, []string) {}})
		}
	})
	// In a short name, two typos would leave too little to go by.
	for distance := range min(maxTypos, len(typed)/2) + 1 {
		flags.SuggestionsMinimumDistance = distance
		if similar := flags.SuggestionsFor(typed); len(similar) > 0 {
			return similar
		}
	}
	return nil
}
