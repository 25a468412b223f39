package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// gbcsHints words the steps that concern GBCS messages.
var gbcsHints = hint.Wording{
	hint.GBCSGiveFirstCounter:    "give --counter with the first command: higher than any that the sender has used for this device, from any system",
	hint.GBCSTakeNextCounter:     "leave out --counter to take the next one",
	hint.GBCSCheckCountersFolder: "check that the folder of --counters is writable",
	hint.GBCSCountersDamaged:     "move the file away, and give --counter with the next command to each of its devices: higher than any that was used",
	hint.GBCSReadUnverified:      "to read it anyway, add --unverified",
	hint.GBCSSupplementaryParty:  "the MAC needs the key-agreement key of %v as --key; the supplementary party %v can read its items with --unverified",
	hint.GBCSOpenAsAPDU:          "dlmsca apdu open reads any APDU, and the header and the encrypted items of any GBCS message",
}
