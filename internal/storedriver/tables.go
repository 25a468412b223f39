package storedriver

// A Kind is the type of a column. The zero value of each is the empty field.
type Kind uint8

// The kinds of column.
const (
	Int   Kind = iota // big-endian without leading zeros, below 2^63
	Bool              // the Int 0 or 1
	Time              // an Int of seconds since 0001-01-01T00:00:00Z
	Text              // UTF-8 without NUL
	Bytes             // anything
)

// A Column is one field of every row of a table.
type Column struct {
	Name string
	Kind Kind
}

// A Table is a set of rows, ordered by its first Keys columns.
type Table struct {
	Name    string
	Keys    int
	Columns []Column
}

// Format is the current format of a store. Format 2 added a certificate's lot,
// note and requested validity, and the two tables of the search index.
const Format = 2

// TablesOf returns the tables that a store of some format has.
func TablesOf(format int) []*Table {
	if format == 1 {
		return []*Table{Head, CAs, Certificates, Revocations, RevocationSums, Counts, Values, Log}
	}
	return Tables
}

// Required returns how many columns every row has: those of format 1. A row ends
// after its last field that is required or not empty. So a new column changes
// neither the old rows nor their digests in the log.
func (t *Table) Required() int {
	if t == Certificates {
		return ColLot
	}
	return len(t.Columns)
}

// The tables. Names and the order of columns are stored.
var (
	Head = &Table{"head", 1, []Column{
		{"id", Int}, {"store_id", Bytes}, {"certificates", Int}, {"cas", Int},
		{"log_length", Int}, {"log_hash", Bytes}, {"moved_to", Text},
	}}
	CAs = &Table{"cas", 1, []Column{
		{"name", Text}, {"log_seq", Int}, {"status", Text}, {"parent", Text},
		{"predecessor", Text}, {"successor", Text}, {"key_ref", Text},
		{"certificate", Bytes}, {"earlier", Bytes}, {"links", Bytes},
		{"crl_number", Bytes}, {"crl_this_update", Time}, {"crl_next_update", Time},
	}}
	Certificates = &Table{"certificates", 1, []Column{
		{"id", Int}, {"ca", Text}, {"serial", Bytes}, {"title", Text},
		{"key_fingerprint", Bytes}, {"state", Text}, {"profile", Text}, {"not_after", Time},
		{"not_before", Time}, {"recorded_at", Time}, {"role", Text},
		{"template", Text}, {"template_digest", Bytes},
		{"revoked_at", Time}, {"reason", Int}, {"invalid_since", Time},
		{"adopted", Bool}, {"log_seq", Int}, {"subject", Text}, {"der", Bytes},
		{"lot", Text}, {"note", Text}, {"requested_validity", Int},
	}}
	Revocations = &Table{"revocations", 2, []Column{
		{"ca", Text}, {"certificate_id", Int}, {"serial", Bytes},
		{"revoked_at", Time}, {"reason", Int}, {"invalid_since", Time},
	}}
	RevocationSums = &Table{"revocation_sums", 1, []Column{
		{"ca", Text}, {"count", Int}, {"digest", Bytes}, {"crl_outdated", Bool},
	}}
	Counts = &Table{"counts", 3, []Column{
		{"kind", Text}, {"day", Time}, {"ca", Text}, {"count", Int},
	}}
	Values = &Table{"named_values", 2, []Column{
		{"space", Text}, {"name", Text}, {"log_seq", Int}, {"value", Bytes},
	}}
	Log = &Table{"log", 1, []Column{
		{"seq", Int}, {"at", Time}, {"actor", Text}, {"action", Text},
		{"ca", Text}, {"certificate_id", Int}, {"serial", Bytes}, {"space", Text}, {"name", Text},
		{"detail", Text}, {"previous_seq", Int}, {"digest", Bytes}, {"hash", Bytes},
	}}
	SearchChunks = &Table{"search_chunks", 3, []Column{
		{"start", Int}, {"size", Int}, {"chunk", Int}, {"content", Bytes},
	}}
	SearchStates = &Table{"search_states", 1, []Column{
		{"span", Int}, {"pending", Bytes}, {"on_hold", Bytes}, {"revoked", Bytes},
	}}

	Tables = []*Table{Head, CAs, Certificates, Revocations, RevocationSums, Counts, Values, Log, SearchChunks, SearchStates}
)

// The columns of Certificates by which rows are selected. IDs run from 1
// without a gap.
const (
	ColID = iota
	ColCA
	ColSerial
	ColTitle
	ColKey
	ColState
	ColProfile
	ColNotAfter

	ColRecorded = 9
	ColTemplate = 11
	ColLogSeq   = 17
	ColLot      = 20
)

// Indexed lists the columns that [Tx.Find] searches.
var Indexed = [...]int{ColSerial, ColTitle, ColKey}
