package hint

// The steps that concern the store.
const (
	RestoreDamagedStore Step = "restore a backup"
	FindMissingStore    Step = "check the PKI's folder; create a new PKI, or restore a lost store from a backup"
	FinishStoreMove     Step = "if the move was interrupted, start it again; afterwards restart the programs that use this store"
)

// The steps that concern the online CA.
const (
	TrustServerCA Step = "get server/ca.pem from the server's operator, and add it to Options.Roots"
)
