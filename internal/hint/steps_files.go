package hint

// The steps of the packages that read files and keys.
const (
	InputExpectCertificate Step = "a certificate comes from a CA, often in a .pem, .crt or .cer file"
	InputExpectCSR         Step = "a CSR (PKCS#10) comes from the meter or other holder of the key, often in a .csr file"
	InputExpectCRL         Step = "a CRL comes from a CA, often in a .crl file"
	InputExpectPrivateKey  Step = "a private key is a PKCS#8 or SEC 1 file, often named .key or .pem"
	InputExpectPublicKey   Step = "openssl pkey -pubout writes the public key of a private key"
	InputSeveralCSRs       Step = "give one CSR at a time, or issue them as a batch"
	InputCryptoProPKCS12   Step = "it uses CryptoPro's own cipher (OID 1.2.840.113549.1.12.1.80), which OpenSSL cannot open: create the CSR in CryptoPro, or generate a new GOST key"

	KeyUseDLMSCurve    Step = "DLMS keys are on P-256, P-384 or GOST paramSetB"
	KeyCheckPassphrase Step = "give the passphrase that the key was encrypted with"
	HSMCheckPIN        Step = "check the PIN before you try again: a token locks after a few wrong ones"
	HSMGivePINApart    Step = "give the PIN as the passphrase"
)

// The steps of packages profiles and templates.
const (
	SpecListRules Step = "profiles.Rules and templates.Rules return every rule"

	TemplateUseBuiltin       Step = "use the name of a built-in template, such as meter-datasign"
	TemplateStartFromBuiltin Step = "begin it with a line such as extends: meter-datasign"
	TemplateRenewIssuer      Step = "check this machine's clock, then renew the CA or roll it over to a new key"
)

// The steps of package batch.
const (
	BatchNameTemplate    Step = `set Options.Template, or add a column "template" to the manifest`
	BatchNameRowTemplate Step = "fill in its cell, or set Options.Template for all such rows"
	BatchIssueCAAlone    Step = "issue a CA's certificate on its own"
)
