// Package postgres lets package store keep a PKI in PostgreSQL, so that several
// machines can share it. Import it for its effect:
//
//	import _ "github.com/dlmsca/dlmsca/store/postgres"
//
// Then a location may be a URL such as postgres://USER@HOST/DATABASE, with
// libpq's parameters and environment variables. The password should come from
// PGPASSWORD, PGPASSFILE or ~/.pgpass, and never appears in an error. The
// tables live in the schema dlmsca, or in the one that the URL's parameter
// search_path names.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

func init() {
	storedriver.Register("postgres", driver{})
	storedriver.Register("postgresql", driver{})
}

type driver struct{}

// A database is a pool of connections, which are made when they are needed.
type database struct {
	name   string
	schema string
	wait   time.Duration
	pool   *pgxpool.Pool

	// writer queues this process's writers, so that they do not use up the
	// pool while they wait for the lock.
	writer chan struct{}
	closed atomic.Bool
	pooler poolerDetector

	// isCurrent means that the last transaction found the current format. Reading
	// ahead needs that, because its statements are sent before the format is known.
	isCurrent  atomic.Bool
	statements sync.Map // It maps a statementKey to its SQL.
}

func (d driver) Open(ctx context.Context, location string, wait time.Duration) (storedriver.Backend, error) {
	return d.open(ctx, location, wait)
}

func (d driver) open(ctx context.Context, location string, wait time.Duration) (*database, error) {
	db := &database{name: d.Name(location), wait: wait, writer: make(chan struct{}, 1)}
	config, schema, err := parseURL(location, wait)
	if err == nil {
		db.schema = schema
		db.pooler.attach(config)
		db.pool, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	}
	if err != nil {
		return nil, storedriver.Named(db.name, err)
	}
	return db, nil
}

// Close gives up on connections to a server that does not answer.
func (db *database) Close() error {
	db.closed.Store(true)
	closed := make(chan struct{})
	go func() {
		db.pool.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(db.wait):
	}
	return nil
}

// table returns a name in the store's schema, quoted.
func (db *database) table(name string) string { return pgx.Identifier{db.schema, name}.Sanitize() }

func (db *database) Transact(ctx context.Context, write bool, fn func(storedriver.Tx) error) error {
	return db.TransactAhead(ctx, write, nil, fn)
}

func (db *database) TransactAhead(ctx context.Context, write bool, reads *storedriver.Reads, fn func(storedriver.Tx) error) error {
	if db.closed.Load() {
		return storedriver.Named(db.name, storedriver.ErrClosed)
	}
	if write {
		select {
		case db.writer <- struct{}{}:
			defer func() { <-db.writer }()
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(db.wait):
			return storedriver.Named(db.name, errLocked)
		}
	}
	start := func(t *tx) error { return t.start(write, reads) }
	err := db.run(ctx, write, start, func(t *tx) error { return fn(t) })
	if errors.Is(err, errNoTable) {
		// One lost table is damage, but if all are gone there is no store.
		return cmp.Or(db.run(ctx, false, (*tx).flush, func(t *tx) error {
			_, err := t.ownTables()
			return err
		}), err)
	}
	return err
}

// errReadAheadFailed asks for another start of the transaction, without reading ahead.
var errReadAheadFailed = errors.New("the schema or a row is not as expected")

// start takes the lock, checks the format and reads ahead, all in one round trip.
// A writer's reads follow the lock, so they see every earlier commit.
func (t *tx) start(write bool, reads *storedriver.Reads) error {
	if write {
		t.lock()
	}
	t.queueVersion()
	ahead := reads != nil && t.db.isCurrent.Load()
	if ahead {
		t.format = storedriver.Format
		t.queueReads(reads)
	}
	err := t.flush()
	if ahead && errors.Is(err, storedriver.ErrDamaged) {
		// An older store may have been restored. And damage is reported only to a
		// transaction that needs the damaged row.
		return errReadAheadFailed
	}
	if err != nil {
		return err
	}
	t.db.isCurrent.Store(t.format == storedriver.Format)
	return t.checkVersion()
}

// run is one transaction. Start must be safe to repeat, and must reach the server.
func (db *database) run(ctx context.Context, write bool, start, fn func(*tx) error) error {
	t, err := db.begin(ctx, write, start)
	switch {
	case errors.Is(err, errLost), errors.Is(err, errReadOnly):
		// After a restart of the server, every pooled connection is dead. After
		// a failover, a new connection may reach the new primary.
		db.pool.Reset()
		t, err = db.begin(ctx, write, start)
	case write && errors.Is(err, errLocked):
		if ended := db.endFrozenWriter(ctx); ended {
			t, err = db.begin(ctx, write, start)
		}
	}
	if errors.Is(err, errReadAheadFailed) {
		t, err = db.begin(ctx, write, func(t *tx) error { return t.start(write, nil) })
	}
	if err != nil {
		return err
	}
	defer t.end()
	if !write {
		return fn(t)
	}
	stop := t.keepAlive()
	defer stop()
	err = fn(t)
	switch {
	case errors.Is(err, storedriver.ErrUnchanged):
		// Taking the row lock wrote to the WAL, so this commit waits until the
		// disk and any synchronous standby have every earlier commit as well.
		return t.commit()
	case err != nil:
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	}
	t.ctx = context.WithoutCancel(ctx) // a commit that has begun should learn its outcome
	return t.commit()
}

// settings lasts for one transaction, so that it also holds behind a pooler.
// A commit must wait for the disk whatever the server's default, and a replica
// that is frozen must not keep the lock.
//
// Planning a statement takes longer than running it, so each plan is kept. A plan
// made while a table was empty must still be good when the table is large. So it
// must follow an index, also for its order, and start no parallel workers.
const settings = `SELECT set_config('lock_timeout', $1, true),
	set_config('idle_in_transaction_session_timeout', $2, true),
	set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true),
	set_config('plan_cache_mode', 'force_generic_plan', true), set_config('jit', 'off', true),
	set_config('enable_seqscan', 'off', true), set_config('enable_sort', 'off', true),
	set_config('max_parallel_workers_per_gather', '0', true)`

func (db *database) begin(ctx context.Context, write bool, start func(*tx) error) (*tx, error) {
	bounded, cancel := context.WithTimeout(ctx, db.wait)
	defer cancel()
	conn, err := db.pool.Acquire(bounded)
	if errors.Is(err, errBehindPooler) {
		conn, err = db.pool.Acquire(bounded)
	}
	if err != nil {
		return nil, db.translateError(ctx, err)
	}
	t := &tx{ctx: ctx, db: db, conn: conn}
	idle := "0"
	if write {
		idle = fmt.Sprint(frozenAfter.Milliseconds())
		t.queue.Queue("BEGIN ISOLATION LEVEL READ COMMITTED") // sees all that was committed before it got the lock
	} else {
		t.queue.Queue("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
	}
	t.queue.Queue(settings, fmt.Sprint(max(1, db.wait.Milliseconds())), idle)
	if err := start(t); err != nil {
		t.end()
		return nil, err
	}
	return t, nil
}

// lock queues the taking of the lock that every writer holds until it ends.
func (t *tx) lock() {
	t.queue.Queue("SELECT FROM " + t.db.table(storedriver.Head.Name) + " FOR UPDATE")
}

func (d driver) Create(ctx context.Context, location string, wait time.Duration, fill func(storedriver.Tx) error) error {
	db, err := d.open(ctx, location, wait)
	if err != nil {
		return err
	}
	defer db.Close()
	return db.run(ctx, true, (*tx).createSchema, func(t *tx) error { return fill(t) })
}

func (d driver) SetAside(ctx context.Context, location string, wait time.Duration) (string, error) {
	db, err := d.open(ctx, location, wait)
	if err != nil {
		return "", err
	}
	defer db.Close()
	var aside string
	err = db.run(ctx, true, (*tx).flush, func(t *tx) (err error) {
		aside, err = t.renameSchema()
		return err
	})
	if err != nil {
		return "", err
	}
	return withSchema(location, aside), nil
}
