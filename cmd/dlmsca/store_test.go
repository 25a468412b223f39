package main

import (
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/scripttest"
)

// TestPostgreSQLScripts gives testdata/postgres an empty $DATABASE, and $PSQL.
func TestPostgreSQLScripts(t *testing.T) {
	server := pgtest.Start(t)
	params := scripttest.Params(t, filepath.Join("testdata", "postgres"))
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Setenv("DATABASE", server.URL())
		env.Setenv("PSQL", server.Program("psql"))
		return setup(env)
	}
	testscript.Run(t, params)
}
