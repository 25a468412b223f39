package hint

// The steps that concern vaults and shipment files.
const (
	VaultCreate          Step = "check the path, or create a vault"
	VaultCheckPassphrase Step = "a vault has a passphrase of its own, not that of a CA"
	VaultRestore         Step = "keep the file, and copy a backup of the vault to its place"
	VaultReplaceKeys     Step = "if the meters hold the keys that are being imported, import them as replacements"
)
