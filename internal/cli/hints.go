package cli

import (
	"maps"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// hints words the libraries' steps in terms of commands and flags.
var hints = func() hint.Wording {
	all := hint.Wording{}
	for _, part := range []hint.Wording{caHints, meterHints, personaliseHints, filesHints, storeHints, vaultHints, gbcsHints} {
		maps.Copy(all, part)
	}
	return all
}()

// Hint returns what a user of the command line can do about err, or "".
func Hint(err error) string { return hints.Of(err) }
