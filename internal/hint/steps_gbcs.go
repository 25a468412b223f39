package hint

// The steps that concern GBCS messages.
const (
	GBCSGiveFirstCounter    Step = "set Options.Counter for the first command: higher than any that the sender has used for this device, from any system"
	GBCSTakeNextCounter     Step = "leave Options.Counter zero to take the next one"
	GBCSCheckCountersFolder Step = "check that the folder Options.Counters is writable"
	GBCSCountersDamaged     Step = "move the file away, and set Options.Counter for the next command to each of its devices: higher than any that was used"
	GBCSReadUnverified      Step = "to read it anyway, set OpenOptions.Unverified"
	GBCSSupplementaryParty  Step = "the MAC needs the key-agreement key of %v; the supplementary party %v can read its items with OpenOptions.Unverified"
	GBCSOpenAsAPDU          Step = "dlms.Open reads any APDU, and the header and the encrypted items of any GBCS message"
)
