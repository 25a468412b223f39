package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// meterHints words the steps that concern meters and their links.
var meterHints = hint.Wording{
	hint.DLMSUseServiceSpecific:         "use --ciphering service-specific, without signatures",
	hint.DLMSOfferGeneralProtection:     "set the bit 0x%06X in --conformance, or use --ciphering service-specific, without signatures",
	hint.DLMSDedicatedKeyNeedsCiphering: "choose another --protection, or pass --dedicated-key=false",
	hint.DLMSCheckKeysAndSuite:          "check the --keys file, --suite (%v here) and --mechanism (%v here)",
	hint.DLMSRaiseDeadline:              "a slow line needs a longer --deadline",
	hint.DLMSCheckCounterObject:         "check --public-address (%d) and --counter-object (%v), or pass --counter-object none to use only the recorded invocation counter",
	hint.DLMSWrongKey:                   "the likely cause is a wrong key: check that the --keys file is this meter's, and that its suite is %v",
	hint.DLMSSetSigningAddress:          "client address %d does not accept the mechanism %v: set --signing-address to one that does; the meter also needs a signing key, and may require another --protection",
	hint.DLMSChangeMechanism:            "client address %d does not accept the mechanism %v: change --mechanism",
	hint.DLMSCheckClientTitle:           "check --client-title, which must differ from the meter's",
	hint.DLMSImportClientIssuer:         "the client's certificate must be valid, and the meter must hold its issuer, %v: use one from the meter's own Sub-CA, or load that issuer with dlmsca meter import",
	hint.DLMSChangeProtection:           "client address %d does not accept the protection %v: change --protection",
	hint.DLMSCheckAssociationSettings:   "check the client address (%d), the keys, --suite (%v), --mechanism (%v) and --ciphering; a stale invocation counter can cause the same error",
	hint.DLMSWrongHLSSecret:             "the likely cause is a wrong hls_secret or gak in the --keys file, a --suite other than %v, or a wrong --association-object",
	hint.DLMSTraceEndlessTransfer:       "the meter's firmware is faulty, or the device is not a meter; --trace shows the exchange",
	hint.DLMSCannotDecipherAARQ:         "the meter cannot decipher the association request: check --suite (%v here; suites 0 and 1 have keys of the same size) and the --keys file",
	hint.DLMSStaleCounter:               "the invocation counter is stale: another client may be using this meter, or --counter-object may belong to another client",
	hint.DLMSCannotVerifyRequest:        "the meter cannot verify the request: a key, a certificate or --dialect differs from its own",
	hint.DLMSCheckSecurityPolicy:        "the meter's security policy may require another --protection or --ciphering",
	hint.DLMSTrace:                      "--trace shows the exchange",
	hint.DLMSCounterWentBack:            "the reply is a replay, or the meter lowered its invocation counter within one association, as some do after a refused method; no setting tolerates that, and --trace shows what it refused",
	hint.DLMSUseOwnTitle:                "--client-title must be this station's own system title, which no meter has",
	hint.DLMSGiveMeterIssuer:            "give the certificate of its issuer, %v, or the meter's own as --cert",
	hint.DLMSWrongKEK:                   "the likely cause is a wrong kek (master key) in the --keys file",
	hint.DLMSTransferKeyInstead:         "transfer the key instead, without --agree, or use a link other than UDP",
	hint.DLMSUseCipheredContext:         "associate with a --protection other than none",
	hint.DLMSSetSecuritySetup:           "the meter has no object %v: pass the OBIS code of its Security setup as --security-setup",
	hint.DLMSCheckSecuritySetup:         "check that %v is this client's Security setup (--security-setup), that --client-address %d may use it, and that the meter supports the step in --suite %v",
	hint.DLMSDatagramLost:               "a UDP datagram may have been lost; personalise and rekey can safely be run again, and otherwise read the meter's state before you repeat the request",
	hint.DLMSRaiseCounterJump:           "that value is not authenticated, and a recorded counter is never lowered; if the value is plausible, pass --max-counter-jump %d",
	hint.DLMSCheckCountersFolder:        "--counters or DLMSCA_COUNTERS names the folder of the invocation counters",
	hint.DLMSUseAnotherTitle:            "without this record a counter could repeat: use another --client-title, which has its own counters",
}
