package postgres

// AddMigration makes this program a later version, until restore is called.
func AddMigration(script string) (restore func()) {
	migrations = append(migrations, script)
	return func() { migrations = migrations[:len(migrations)-1] }
}
