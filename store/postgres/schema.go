package postgres

import (
	"embed"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The Nth file, by name, takes the schema to version N. A released file never
// changes, and a new one leaves the older tables readable, since only a writer
// applies it. The version is the store's format.
//
//go:embed migrations/*.sql
var embedded embed.FS

var migrations = readMigrations()

func readMigrations() (scripts []string) {
	names, _ := fs.Glob(embedded, "migrations/*.sql") // the pattern is well formed
	for _, name := range names {
		script, _ := embedded.ReadFile(name) // embedded, so it cannot fail
		scripts = append(scripts, string(script))
	}
	return scripts
}

const versionTable = "schema_versions"

// queueVersion is part of every transaction, since another replica may have been
// upgraded since the last one.
func (t *tx) queueVersion() {
	t.queue.Queue("SELECT coalesce(max(version), 0) FROM " + t.db.table(versionTable)).
		QueryRow(func(row pgx.Row) error { return row.Scan(&t.format) })
}

func (t *tx) checkVersion() error {
	switch {
	case t.format == 0:
		return storedriver.Named(t.db.name, storedriver.Damaged("its table %s is empty", versionTable))
	case t.format > len(migrations):
		return storedriver.Named(t.db.name, fmt.Errorf("%w: its schema has version %d, and this program knows up to %d",
			storedriver.ErrTooNew, t.format, len(migrations)))
	}
	return nil
}

func (t *tx) Format() int { return t.format }

// Upgrade applies the scripts that the schema lacks, as part of the transaction.
func (t *tx) Upgrade() error {
	for ; t.format < len(migrations); t.format++ {
		t.queue.Queue("SELECT set_config('search_path', $1, true)", t.db.schema)
		if err := t.exec(migrations[t.format]); err != nil {
			return err
		}
		t.queue.Queue("INSERT INTO "+t.db.table(versionTable)+" (version) VALUES ($1)", t.format+1)
	}
	return nil
}

// tables returns the names of the tables in a schema, and whether it exists.
func (t *tx) tables(schema string) (names []string, exists bool, err error) {
	err = t.queryValue(&names, `SELECT (SELECT ARRAY(SELECT relname::text FROM pg_class WHERE relnamespace = n.oid AND relkind = 'r')
		FROM pg_namespace n WHERE nspname = $1)`, schema)
	return names, names != nil, err
}

func (t *tx) createSchema() error {
	// If two processes create the store at once, the second must see the first one's tables.
	t.queue.Queue("SELECT pg_advisory_xact_lock(hashtext($1))", "dlmsca "+t.db.schema)
	names, exists, err := t.tables(t.db.schema)
	switch {
	case err != nil:
		return err
	case len(names) > 0:
		return storedriver.Named(t.db.name, hint.With(fmt.Errorf("%w, or other tables are, in the schema %s", storedriver.ErrExists, t.db.schema),
			"choose an empty database, or another schema with ?search_path=NAME"))
	case !exists: // an account that may not create schemas can be given an empty one
		t.queue.Queue("CREATE SCHEMA " + pgx.Identifier{t.db.schema}.Sanitize())
	}
	err = t.exec("CREATE TABLE " + t.db.table(versionTable) + " (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())")
	if err != nil {
		return err
	}
	return t.Upgrade()
}

// ownTables returns the schema's tables, unless they are none of a store's.
func (t *tx) ownTables() ([]string, error) {
	names, _, err := t.tables(t.db.schema)
	if err == nil && !slices.Contains(names, "key_holders") && !slices.Contains(names, storedriver.RevocationSums.Name) {
		err = storedriver.Named(t.db.name, storedriver.ErrMissing)
	}
	return names, err
}

// renameSchema returns the schema's new name.
func (t *tx) renameSchema() (string, error) {
	names, err := t.ownTables()
	if err != nil {
		return "", err
	}
	if slices.Contains(names, storedriver.Head.Name) {
		t.lock()
	}
	base := fmt.Sprintf("%.38s_old_%s", t.db.schema, time.Now().UTC().Format("20060102t150405z"))
	aside := base
	for n := 2; ; n++ {
		if _, taken, err := t.tables(aside); err != nil {
			return "", err
		} else if !taken {
			t.queue.Queue("ALTER SCHEMA " + pgx.Identifier{t.db.schema}.Sanitize() + " RENAME TO " + pgx.Identifier{aside}.Sanitize())
			return aside, nil
		}
		aside = fmt.Sprintf("%s_%d", base, n)
	}
}

// requiredObjects are the indexes and triggers on which speed and the rules depend.
var requiredObjects = []string{
	"one_certificate_per_serial", "certificates_by_title", "certificates_by_key", "one_writer_at_a_time", "one_holder_per_key",
	"hold_keys", "the_log_only_grows", "certificates_stay", "revocation_is_final", "crl_numbers_only_grow",
}

// Verify leaves pages and the content of indexes to PostgreSQL's own
// checksums and pg_amcheck, and makes sure that no required index or trigger was removed.
func (t *tx) Verify() error {
	var working []string
	err := t.queryValue(&working, `SELECT ARRAY(
		SELECT relname::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid WHERE relnamespace = $1::text::regnamespace AND indisvalid
		UNION ALL
		SELECT tgname::text FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid WHERE relnamespace = $1::text::regnamespace AND tgenabled <> 'D')`,
		t.db.schema)
	for _, name := range requiredObjects {
		if err == nil && !slices.Contains(working, name) {
			err = storedriver.Damaged("its index or trigger %s is missing or disabled", name)
		}
	}
	return err
}
