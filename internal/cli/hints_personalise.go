package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// personaliseHints words the steps of personalisation, links and the simulator.
var personaliseHints = hint.Wording{
	hint.MeterReplaceOption:    "add --replace",
	hint.MeterNeedsPersonalise: "run dlmsca meter personalise first",
	hint.MeterNeedsNewKeys:     "to give this meter new keys: dlmsca meter personalise --meter ADDRESS --replace",
	hint.MeterRemoveUntrusted:  "a meter reads no CRL, so remove each with dlmsca meter remove SERIAL",
	hint.MeterChooseCASuite:    "name a CA of the meter's suite with --ca",
	hint.MeterChooseValidCA:    "name a valid CA with --ca",
	hint.MeterRefusedSubCA:     "if this type of meter accepts no CA certificates, pass --no-sub-ca; otherwise its clock must be right, and %v must be one of its trust anchors; if it has an earlier root, add the link certificate with --client-cert",
	hint.MeterNeedsIssuer:      "it must be valid by the meter's clock, and the meter needs its issuer, %v: add that CA's certificate as another --client-cert",
	hint.MeterGiveSigningKey:   "--key and --cert are the signing key of --client-title and its certificate (template client-datasign)",
	hint.MeterGiveAnchor:       "name the root with --anchor, or the PKI's folder with --dir",
	hint.MeterGiveOtherAnchor:  "if it is from another PKI, name that PKI's root with --anchor",
	hint.MeterUseStationTitle:  "--client-title must be this station's own system title, which no meter has",

	hint.MeterGiveTitle:        `give it with --title, or in the list's column "title"; the report of meter personalise has that column`,
	hint.MeterNotInVault:       "import its keys with dlmsca vault import or dlmsca shipment import, or give the keys that it has now with --keys",
	hint.MeterOtherKeysInVault: "two meters may have this system title: find the other first; if this is the same meter, repaired or reset, use dlmsca vault import --replace",

	hint.PolicyGiveMeterCert:    "give it as another --cert, or give the meter's system title so that it is found in the PKI",
	hint.PolicyImportClientCert: "the meter must hold the client's signing certificate, and a signing key of its own: see dlmsca meter certs and dlmsca meter import",

	hint.TakeoverGetCrossCert:  "create a CSR with dlmsca ca request NAME, and have the manufacturer's root issue it with the template sub-ca",
	hint.TakeoverGiveCrossCert: "the meter needs your root as a trust anchor, or else a --cross-cert from its own trust anchor; its clock must be right too",
	hint.TakeoverUseUnusedKeys: "remove it from the --new-keys file, so that each meter gets a random one",
	hint.TakeoverUseOwnClient:  "a takeover removes the other Sub-CAs from the meter, so --cert must be from the CA of --ca (template client-datasign)",

	hint.MeterRepeatsCounter:  "a repeated counter weakens the key; to tolerate this type of meter, pass --reuses-counters, or set reuses_counters in its model",
	hint.MeterRestartsCounter: "the reply is a replay, or two meters have the same system title and key, or this type of meter restarts its counter: to tolerate a restart, pass --reuses-counters, or set reuses_counters in its model",

	hint.RekeyNeedsKEK:          "add the meter's master key to it as kek, or use --agree",
	hint.RekeyRepeat:            "run the same command again",
	hint.RekeyUseVault:          "create one with dlmsca vault init, and name it with --vault",
	hint.RekeyAgreeOrTransfer:   "give the client's signing key and certificate with --key and --cert, or add --transfer-kek to send the new kek under the old one",
	hint.RekeyAgreeKEKAgain:     "a change of the kek is unfinished: if that was a key agreement, finish it with dlmsca meter rekey kek --agree",
	hint.RekeyUseOtherClient:    "give the --client-address and --mechanism of the association that has this secret; the key file or the vault must hold its present value",
	hint.RekeySecretRefused:     "check that --client-address %d may change its own secret, and that %v is its --association-object",
	hint.RekeyByTransfer:        "the test needs an association with --protection authenticated,encrypted; transfer the key instead, without --agree",
	hint.RekeyFinish:            "the meter may have either %v, and %s holds both: run the same command again",
	hint.RekeyUnknownDerivation: "none of the %d known key derivations gives the meter's key; %s holds the old %v and the first new one: run the same command again, and if that fails too, ask the manufacturer which AlgorithmID the meter uses",
	hint.RekeyAfterRestart:      "the meter acknowledged the new %v but does not use it; %s holds both keys: if the meter needs a restart to change keys, restart it and run the same command again",

	hint.LinkCheckPower:         "check that the meter is powered and has this address; to try without one, see dlmsca meter simulate --help",
	hint.LinkCheckSilence:       "check the address, its scheme (tcp, udp or hdlc+tcp) and the client and server addresses; an optical port needs ?mode=e, and a slow meter a longer --timeout",
	hint.LinkRaiseTimeout:       "a slow meter needs a longer --timeout",
	hint.LinkCheckClientAddress: "check --client-address, and that no other client is connected to the meter",
	hint.LinkCheckAddresses:     "check --server-address and --client-address",
	hint.LinkCheckEmptyReply:    "some meters send that when they cannot process a request: check the keys, --suite, --ciphering and the client address",

	hint.SimulatorGiveAnchor: "give it the root's certificate with --anchor",
	hint.SimulatorGiveKeys:   "to create keys for this suite: dlmsca meter newkeys --suite %d --out FILE",
}
