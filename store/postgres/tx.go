package postgres

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A tx queues its writes and sends them with the next read or the commit, so
// that they cost no round trips of their own.
type tx struct {
	ctx    context.Context
	db     *database
	conn   *pgxpool.Conn
	queue  pgx.Batch
	queued int // bytes
	format int // the schema's version

	fetched fetched

	// mu is held while conn is in use, because keepAlive shares it.
	mu sync.Mutex

	// aborted is why the server takes no more statements. It would answer a
	// COMMIT with a rollback, and no error.
	aborted error
}

// withTimeout limits one exchange with the server. It outlasts lock_timeout, whose
// error says more.
func (t *tx) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, 2*t.db.wait)
}

func (t *tx) flush() error {
	if t.aborted != nil {
		return t.aborted
	}
	batch := t.queue
	t.queue = pgx.Batch{}
	t.queued = 0
	ctx, cancel := t.withTimeout(t.ctx)
	defer cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	err := t.conn.SendBatch(ctx, &batch).Close()
	if errors.Is(err, storedriver.ErrDamaged) {
		return storedriver.Named(t.db.name, err)
	}
	t.aborted = t.db.translateError(t.ctx, err)
	return t.aborted
}

// commit sends what is queued, and returns nil only if the commit is durable.
func (t *tx) commit() error {
	t.queue.Queue("COMMIT")
	err := t.flush()
	t.mu.Lock()
	defer t.mu.Unlock()
	data := t.conn.Conn().PgConn().CustomData()
	_, unreplicated := data[unreplicatedKey]
	delete(data, unreplicatedKey)
	if err == nil && unreplicated || errors.Is(err, errNoAnswer) {
		return storedriver.Named(t.db.name, errUnconfirmed)
	}
	return err
}

const unreplicatedKey = "dlmsca.unreplicated"

// noteUnreplicated marks a connection whose wait for a synchronous standby was
// cancelled. PostgreSQL then reports a successful commit, with only a warning.
// The warning's text is translated, but the name of its routine is not.
func noteUnreplicated(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[unreplicatedKey] = true
	}
}

// exec runs a script of several statements.
func (t *tx) exec(script string) error {
	if err := t.flush(); err != nil {
		return err
	}
	ctx, cancel := t.withTimeout(t.ctx)
	defer cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	_, err := t.conn.Conn().PgConn().Exec(ctx, script).ReadAll()
	t.aborted = t.db.translateError(t.ctx, err)
	return t.aborted
}

// queryValue runs a query of one row and one column.
func (t *tx) queryValue(into any, sql string, args ...any) error {
	t.queue.Queue(sql, args...).QueryRow(func(row pgx.Row) error { return row.Scan(into) })
	return t.flush()
}

// end rolls back what was not committed. If that fails, the pool drops the
// connection, and the server rolls back.
func (t *tx) end() {
	if conn := t.conn.Conn().PgConn(); !conn.IsClosed() && conn.TxStatus() != 'I' {
		ctx, cancel := t.withTimeout(context.WithoutCancel(t.ctx))
		defer cancel()
		_, _ = conn.Exec(ctx, "ROLLBACK").ReadAll()
	}
	t.conn.Release()
}
