package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// storeHints words the steps that concern the store and the online CA.
var storeHints = hint.Wording{
	hint.RestoreDamagedStore: "restore a backup: dlmsca store restore --help",
	hint.FindMissingStore:    "check --dir; create a new PKI with dlmsca init, or restore a lost store with dlmsca store restore",
	hint.FinishStoreMove:     "if the move was interrupted, run dlmsca store migrate again; afterwards restart the programs that use this store",

	hint.TrustServerCA: "get server/ca.pem from the server's operator, and name it with --server-ca",
}
