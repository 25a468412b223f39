package postgres

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// errBehindPooler rejects a connection that was made before the pooler was
// detected. The next connection is set up for it.
var errBehindPooler = errors.New("the connection goes through a pooler")

// A poolerDetector finds out whether connections go through a pooler such as
// PgBouncer. In transaction mode each transaction may get another server
// session, so named prepared statements cannot be used.
type poolerDetector struct {
	direct, pooled atomic.Bool // both false until the first connection
}

func (d *poolerDetector) attach(config *pgxpool.Config) {
	if config.ConnConfig.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		// The URL asks for no named statements. Of pgx's modes without them,
		// this is the fastest that can send arrays.
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		return
	}
	config.BeforeConnect = func(_ context.Context, conn *pgx.ConnConfig) error {
		if d.pooled.Load() {
			conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		}
		return nil
	}
	config.AfterConnect = d.detect
}

// detect costs one round trip, on the first connection only. A pooler makes up
// the process ID that it gives its client, so that differs from the server's.
func (d *poolerDetector) detect(ctx context.Context, conn *pgx.Conn) error {
	if d.direct.Load() || conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		return nil
	}
	announced := strconv.FormatUint(uint64(conn.PgConn().PID()), 10)
	var actual string
	if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()::text", pgx.QueryExecModeExec).Scan(&actual); err != nil {
		return err
	}
	if actual != announced {
		d.pooled.Store(true)
		return errBehindPooler
	}
	d.direct.Store(true)
	return nil
}
