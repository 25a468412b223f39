package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// caHints words the steps that concern the engine.
var caHints = hint.Wording{}
