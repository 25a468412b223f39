package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// filesHints words the steps that concern files, keys and templates.
var filesHints = hint.Wording{}
