package hint

// The steps that concern vaults and shipment files.
const (
	VaultCreate          Step = "check the path, or create a vault"
	VaultCheckPassphrase Step = "a vault has a passphrase of its own, not that of a CA"
	VaultCheckPIN        Step = "check the PIN of the vault's HSM before you try again: a token locks after a few wrong ones"
	VaultRestore         Step = "keep the file, and copy a backup of the vault to its place"
	VaultReplaceKeys     Step = "if the meters hold the keys that are being imported, import them as replacements"

	ShipmentCheckLot       Step = "check the lot's name, in the vault and in the records of certificates"
	ShipmentFinishMeter    Step = "finish personalising and rekeying these meters, or exclude them"
	ShipmentInitialKeys    Step = "give the meters keys of their own, or allow initial keys"
	ShipmentGiveAnchor     Step = "give the manufacturer's root as the trust anchor, and its present signing certificate as the signer"
	ShipmentGiveKey        Step = "give the private key of that certificate, or ask for a shipment to your own"
	ShipmentGivePassphrase Step = "give the passphrase that the manufacturer has shared"
)
