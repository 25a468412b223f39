package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// meterHints words the steps that concern meters and their links.
var meterHints = hint.Wording{}
