package postgres_test

import (
	"testing"

	"github.com/dlmsca/dlmsca/internal/pgtest"
	"github.com/dlmsca/dlmsca/internal/storetest"
	_ "github.com/dlmsca/dlmsca/store/postgres"
)

func TestPostgres(t *testing.T) {
	server := pgtest.Start(t)
	t.Run("contract", func(t *testing.T) {
		storetest.Run(t, storetest.Subject{NewLocation: func(testing.TB) string { return server.NewURL() }, Unguarded: unguarded})
	})
}

func unguarded(url string) string { return url + "&session_replication_role=replica" }
