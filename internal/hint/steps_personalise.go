package hint

// The steps of package personalise.
const (
	// These two complete another step, and say how a meter gets new keys.
	MeterReplaceOption Step = "set Options.Replace"
	MeterReplaceColumn Step = `write yes in the list's column "replace", in this row only`

	MeterReplaceKeys      Step = "to give this meter new keys and certificates from this PKI, %s"
	MeterMayBeDuplicate   Step = "two meters may have this system title: find the other first; if this is the same meter, repaired or reset, %s"
	MeterMayHaveLostKey   Step = "two meters may have this system title: find the other first; if this is the same meter and it has lost only this key, revoke that certificate and run again; to replace all its keys, %s"
	MeterMayBeInOtherRun  Step = "another run may be personalising this meter, or one with the same system title; if not, %s"
	MeterNeedsPersonalise Step = "personalise the meter first"
	MeterNeedsNewKeys     Step = "to give this meter new keys, personalise it with Options.Replace"
	MeterRemoveUntrusted  Step = "a meter reads no CRL, so remove each of these certificates from it"
	MeterChooseCASuite    Step = "choose a CA of the meter's suite"
	MeterChooseValidCA    Step = "choose a valid CA"
	MeterRefusedSubCA     Step = "if this type of meter accepts no CA certificates, set Options.SkipCAs; otherwise its clock must be right, and %v must be one of its trust anchors; if it has an earlier root, add the link certificate to the client certificates"
	MeterNeedsIssuer      Step = "it must be valid by the meter's clock, and the meter needs its issuer, %v: add that CA's certificate to the client certificates"
	MeterGiveSigningKey   Step = "the configuration needs the client's signing key and its certificate (template client-datasign)"
	MeterGiveAnchor       Step = "give the root in Trust.Anchors, or the PKI in Trust.Records"
	MeterGiveOtherAnchor  Step = "if it is from another PKI, give that PKI's root as the trust anchor"
	MeterUseStationTitle  Step = "the client needs a system title of its own, which no meter has"

	MeterGiveTitle        Step = `set Config.MeterTitle, or fill in the list's column "title"`
	MeterNotInVault       Step = "import its keys into the vault, or give the keys that it has now in its configuration"
	MeterOtherKeysInVault Step = "two meters may have this system title: find the other first; if this is the same meter, repaired or reset, replace its keys in the vault"

	PolicyGiveMeterCert    Step = "add it to Config.Certificates, or set Config.MeterTitle so that it is found in the CA's records"
	PolicyImportClientCert Step = "the meter must hold the client's signing certificate, and a signing key of its own"

	TakeoverGetCrossCert  Step = "have the manufacturer's root certify this CA's key"
	TakeoverGiveCrossCert Step = "the meter needs this PKI's root as a trust anchor, or else a cross-certificate from its own trust anchor; its clock must be right too"
	TakeoverUseUnusedKeys Step = "leave it out of the new keys, so that each meter gets a random one"
	TakeoverUseOwnClient  Step = "a takeover removes the other Sub-CAs from the meter, so the client needs a certificate from the new CA"

	MeterRepeatsCounter  Step = "a repeated counter weakens the key; to tolerate this type of meter, set reuses_counters in its model"
	MeterRestartsCounter Step = "the reply is a replay, or two meters have the same system title and key, or this type of meter restarts its counter: to tolerate a restart, set reuses_counters in its model"

	RekeyNeedsKEK          Step = "add the meter's master key to it as kek, or use key agreement"
	RekeyByTransfer        Step = "the test needs an authenticated and encrypted association; transfer the key instead of agreeing it"
	RekeyFinish            Step = "the meter may have either %v, and %s holds both: repeat the key change"
	RekeyUnknownDerivation Step = "none of the %d known key derivations gives the meter's key; %s holds the old %v and the first new one: repeat the key change, and if that fails too, ask the manufacturer which AlgorithmID the meter uses"
	RekeyAfterRestart      Step = "the meter acknowledged the new %v but does not use it; %s holds both keys: if the meter needs a restart to change keys, restart it and repeat the key change"
	RekeyRepeat            Step = "repeat the key change"
	RekeyUseVault          Step = "use a vault"
	RekeyAgreeOrTransfer   Step = "give the client's signing key and certificate, or set RekeyPlan.TransferKEK to send the new kek under the old one"
	RekeyAgreeKEKAgain     Step = "a change of the kek is unfinished: if that was a key agreement, agree the kek again"
	RekeyUseOtherClient    Step = "use the client address and the mechanism of the association that has this secret, and give its present value"
	RekeySecretRefused     Step = "check that client address %d may change its own secret, and that %v is its association object"
	RekeySavedSeparately   Step = "the meter's keys, with the new %v, are saved in %s"
)

// The steps of the links to a meter, and of the simulator.
const (
	LinkCheckPower         Step = "check that the meter is powered and has this address"
	LinkCheckSilence       Step = "check the address, its scheme (tcp, udp or hdlc+tcp) and the client and server addresses; an optical port needs ?mode=e, and a slow meter a longer timeout"
	LinkRaiseTimeout       Step = "a slow meter needs a longer timeout"
	LinkCheckClientAddress Step = "check the client address, and that no other client is connected to the meter"
	LinkCheckAddresses     Step = "check the server address and the client address"
	LinkCheckEmptyReply    Step = "some meters send that when they cannot process a request: check the keys, the suite, the form of ciphering and the client address"

	SimulatorGiveAnchor Step = "give the root's certificate in Config.Anchors"
	SimulatorGiveKeys   Step = "give it the keys of suite %d"
)
