package cli

import "github.com/dlmsca/dlmsca/internal/hint"

// filesHints words the steps that concern files, keys and templates.
var filesHints = hint.Wording{
	hint.InputExpectCertificate: "dlmsca issue writes a certificate, often to a .pem, .crt or .cer file",
	hint.InputExpectCSR:         "a CSR (PKCS#10) comes from the meter, from dlmsca csr or from openssl req",
	hint.InputExpectCRL:         "dlmsca crl writes a CRL, often to a .crl file",
	hint.InputExpectPrivateKey:  "dlmsca keygen writes a private key",
	hint.InputSeveralCSRs:       "to issue many at once: dlmsca batch --help",
	hint.InputCryptoProPKCS12: "it uses CryptoPro's own cipher (OID 1.2.840.113549.1.12.1.80), which OpenSSL cannot open: " +
		"create the CSR in CryptoPro, or generate a new key with dlmsca keygen --suite gost",

	hint.KeyUseDLMSCurve:    "DLMS keys are on P-256, P-384 or GOST paramSetB: dlmsca keygen --help",
	hint.KeyCheckPassphrase: "the passphrase comes from --passphrase-file, else from DLMSCA_PASSPHRASE, else from a prompt",
	hint.HSMCheckPIN:        "the PIN comes from --passphrase-file, else from DLMSCA_PASSPHRASE, else from a prompt; a token locks after a few wrong ones",
	hint.HSMGivePINApart:    "the PIN comes from --passphrase-file, DLMSCA_PASSPHRASE or a prompt",

	hint.SpecListRules: "dlmsca lint --list-rules shows them all",

	hint.TemplateUseBuiltin:       "dlmsca template list shows the built-in templates",
	hint.TemplateStartFromBuiltin: "dlmsca template show meter-datasign prints one to start from",
	hint.TemplateRenewIssuer:      "check this machine's clock, then renew the CA or roll it over to a new key: dlmsca ca rollover --help",

	hint.BatchNameTemplate:    `give one with --template (dlmsca template list), or in a manifest's column "template"`,
	hint.BatchNameRowTemplate: "fill in its cell, or give one for all such rows with --template",
	hint.BatchIssueCAAlone:    "issue a CA's certificate on its own: dlmsca issue --help",
}
