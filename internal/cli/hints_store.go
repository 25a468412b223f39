package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// storeHints words the steps that concern the store and the online CA.
var storeHints = hint.Wording{}
