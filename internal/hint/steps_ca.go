package hint

// Steps of package ca: choosing a CA.
const (
	NameIssuer          Step = "name one of these CAs: %s"
	NameParent          Step = "name one of these as the parent: %s"
	NameIssuerOfSerial  Step = "name the CA as well as the serial"
	NameHigherCA        Step = "name a CA that is closer to the root"
	NameParentOrRequest Step = "name the parent CA, or create a CSR for the root to sign"
	UseSuccessor        Step = "name its successor %s, or name no CA"
	UseOtherCA          Step = "issue from another CA"
	UseCAOfSuite        Step = "issue from a suite %d CA"
	AddOrNameCA         Step = "add a Sub-CA, or name one of these CAs: %s"
	ListCAs             Step = "see the list of the PKI's CAs"
)

// Steps of package ca: creating a PKI or a CA.
const (
	CreatePKI             Step = "create a PKI, or add a root to this one"
	ChooseFolderOrRestore Step = "choose another folder; if the store is lost, restore a backup"
	ChooseFolderOrAddCA   Step = "choose another folder, or add a CA to this PKI"
	AddSubCA              Step = "add a Sub-CA, or request one and import its certificate"
	AddRootOfSuite        Step = "add a separate root for suite %d"
	AddUnlinkedRoot       Step = "add a separate root, which has no link certificates"
	RenewOrAddRoot        Step = "renew it first, or add a separate root without link certificates"
	OmitParentOfRoot      Step = "name no parent, or use a Sub-CA's template"
	ChooseCAName          Step = "choose a name that no CA has"
	ChooseCANameOrAdopt   Step = "choose another name; if the store was restored, adopt that CA to recover it"
	ChooseCommonName      Step = "choose another common name"
	ChooseSuccessorName   Step = "choose the successor's common name"
	KeepCommonName        Step = "leave out the common name, or roll the CA over"
)

// Steps of package ca: the keys of CAs.
const (
	NameOnlyToken      Step = "each CA needs a key of its own: name only the token in the HSM's URI"
	NameTokenOrRootKey Step = "name only the token, or give the root a URI of its own"
	UseKeyFile         Step = "keep the key in an encrypted file instead"
	MatchSuiteOfKey    Step = "choose suite %d, or name another key"
	CheckKeyOrRollOver Step = "check the key's file and passphrase, or its HSM and PIN; if the key is lost, roll over CA %s"
)

// Steps of package ca: importing and adopting.
const (
	ImportCertificate    Step = "import the certificate of CA %s"
	ImportChain          Step = "import the chain of CA %s"
	RequestBeforeImport  Step = "name an existing CA, or first create its key and CSR"
	CompareKeyHash       Step = "the key's SHA-256 must be %v"
	AskParentAgain       Step = "have the parent issue another; the CSR holds the right extensions"
	AllowNewRoot         Step = "a cross-certificate needs no import: give it to those who trust the other root; to move the CA, set ImportOptions.NewRoot"
	VerifyWithoutProfile Step = "paths through it validate only under plain RFC 5280"
	AdoptCA              Step = "adopt the CA to take it over"
	AdoptLostCA          Step = "adopt that CA to recover it"
	RepeatAdoption       Step = "repeat the adoption of CA %s"
	ReplaceOldCA         Step = "let the old software continue to sign that CA's CRLs, and create a new PKI"
	FixCRLNumber         Step = "fix it, or set AdoptOptions.CRLNumber"
	AdoptWithCRLNumber   Step = "adopt it again with AdoptOptions.CRLNumber"
)

// Steps of package ca: renewing and rolling over a CA.
const (
	RenewCAFile            Step = "renew %s to certify its key again"
	RenewOrRollOver        Step = "renew its certificate, or roll it over"
	CheckClockThenRenew    Step = "check the clock; then renew the CA, or roll it over"
	RenewAtIssuer          Step = "have it renewed where its issuer's key is, then import the certificate"
	RenewAtParent          Step = "have the parent renew the certificate, or sign a new CSR of CA %s; then import the result"
	RollOver               Step = "roll over CA %s"
	RollOverRevoked        Step = "give CA %s a successor by a rollover"
	RollOverByCSR          Step = "put it back, or set RolloverOptions.Request and have the CSR signed where the key is kept"
	NameSuccessorInScripts Step = "callers that name it must now name CA %s; those that name no CA need no change"
)

// Steps of package ca: issuing, renewing and revoking certificates.
const (
	CreateDLMSKey           Step = "create a new key and CSR (OpenSSL calls the GOST curve paramset:TCB)"
	PutTitleInCSR           Step = "the CSR's subject must be like CN=4D4D4D0000BC614E"
	OmitTitle               Step = "leave out the expected system title"
	NameTemplate            Step = "name a template"
	OmitTemplate            Step = "leave out the template"
	ChooseEndEntityTemplate Step = "choose a template for a meter or client"
	ReplaceKey              Step = "if the device has a new key, set Replace for this CSR alone: it revokes the old certificate"
	ReplaceOneOfBatch       Step = "two devices share a system title, or one created a new key: keep the right CSR, and set Replace for it alone"
	ListCertificates        Step = "look it up in the list of issued certificates"
	RenewOne                Step = "renew certificate %v on its own"
	RenewExpiring           Step = "renew them, or revoke those that are no longer needed"
	RenewExpiringWithin     Step = "renew those that are due by that date, or revoke those that are no longer needed"
	PersonaliseAgain        Step = "personalise the meter again"
	PersonaliseOrRevoke     Step = "finish personalising the meter first, or revoke the certificate permanently"
	ReleaseIfSafe           Step = "if the key is safe, release certificate %v"
	ReleaseAgain            Step = "if they were released, release them again: %s"
)

// Steps of package ca: CRLs.
const (
	SignCRL       Step = "sign a CRL of CA %s"
	SignAllCRLs   Step = "sign the CRLs of all CAs regularly"
	ImportNextCRL Step = "get the next CRL of CA %s, and import it"
	ImportLastCRL Step = "import the last CRL of CA %s"
)

// Steps of package ca: backups and recovery.
const (
	RestoreBackup          Step = "restore a backup"
	RestoreOrAdopt         Step = "restore a newer backup, or adopt the CA again"
	RestoreIntoEmptyFolder Step = "restore it into an empty folder"
	RestoreWhenIdle        Step = "nothing was restored: stop all programs that use the store, and restore again"
	RestoreWithSalvage     Step = "to recover them, set RestoreOptions.Salvage"
	RestoreCertificates    Step = "a restore can recover missing certificates"
	RecoverRevocations     Step = "sign a CRL of CA %s to recover its revocations; a restore can recover certificates too"
	MakeStoreWritable      Step = "nothing is issued or signed until the store can be written or is restored"
	CheckBeforeBackup      Step = "no backup was made: check the store"
	CompareLogs            Step = "compare the store's log with that of %s"
)
