package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// vaultHints words the steps that concern vaults and shipment files.
var vaultHints = hint.Wording{
	hint.VaultCreate:          "check --vault, or create a vault with dlmsca vault init",
	hint.VaultCheckPassphrase: "a vault has its own passphrase, which comes from --vault-passphrase-file, DLMSCA_VAULT_PASSPHRASE or a prompt",
	hint.VaultCheckPIN:        "the PIN comes from --vault-passphrase-file, DLMSCA_VAULT_PASSPHRASE or a prompt; a token locks after a few wrong ones",
	hint.VaultRestore:         "keep the file; dlmsca vault check --help says how to recover",
	hint.VaultReplaceKeys:     "if the meters hold the keys that are being imported, add --replace; the vault keeps the old keys too",

	hint.ShipmentCheckLot:       "dlmsca vault list and dlmsca list --lot show the lots; meters get theirs from --lot of meter personalise or vault import",
	hint.ShipmentFinishMeter:    "run dlmsca meter personalise or dlmsca meter rekey all for these meters again, or leave one out with --exclude TITLE",
	hint.ShipmentInitialKeys:    "replace initial keys with dlmsca meter rekey all, or ship them with --with-initial-keys",
	hint.ShipmentGiveAnchor:     "check --signer, and name the manufacturer's root with --anchor, or record it with dlmsca ca trust",
	hint.ShipmentGiveKey:        "give --key the private key of that certificate, or ask for a shipment to your own",
	hint.ShipmentGivePassphrase: "give --shipment-passphrase-file in place of --key",
}
