package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// vaultHints words the steps that concern vaults and shipment files.
var vaultHints = hint.Wording{
	hint.VaultCreate:          "check --vault, or create a vault with dlmsca vault init",
	hint.VaultCheckPassphrase: "a vault has its own passphrase, which comes from --vault-passphrase-file, DLMSCA_VAULT_PASSPHRASE or a prompt",
	hint.VaultRestore:         "keep the file; dlmsca vault check --help says how to recover",
	hint.VaultReplaceKeys:     "if the meters hold the keys that are being imported, add --replace; the vault keeps the old keys too",
}
