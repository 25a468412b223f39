package postgres

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// frozenAfter is how long a writer may be silent before it loses the lock, as
// when its machine is paused or its link is cut. Tests shorten it.
var frozenAfter = 20 * time.Second

// maxKeepAlive bounds keepAlive, so that a process that runs but hangs also
// loses the lock in the end.
const maxKeepAlive = 5 * time.Minute

// keepAlive tells the server that a long transaction, such as one that builds a
// very large CRL, is still at work. A short one sends nothing.
func (t *tx) keepAlive() (stop func()) {
	interval := frozenAfter / 4
	deadline := time.Now().Add(maxKeepAlive)
	stopped := false

	t.mu.Lock()
	defer t.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(interval, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if stopped || time.Now().After(deadline) {
			return
		}
		ctx, cancel := t.withTimeout(context.Background())
		defer cancel()
		_ = t.conn.Ping(ctx) // the next statement reports a lost connection
		timer.Reset(interval)
	})
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		stopped = true
		timer.Stop()
	}
}

// endFrozenWriter ends the session of a writer that froze in the middle of an
// exchange, and reports whether there was one. PostgreSQL counts such a session
// as active, so idle_in_transaction_session_timeout does not end it. The lock's
// holder is the transaction in the head row's xmax. Other programs' sessions
// are left alone.
func (db *database) endFrozenWriter(ctx context.Context) bool {
	var ended bool
	err := db.run(ctx, false, (*tx).flush, func(t *tx) error {
		return t.queryValue(&ended, `SELECT coalesce(bool_or(pg_terminate_backend(pid)), false) FROM pg_stat_activity
			WHERE backend_xid = (SELECT xmax FROM `+db.table(storedriver.Head.Name)+`)
			AND datname = current_database() AND application_name = current_setting('application_name')
			AND wait_event IN ('ClientRead', 'ClientWrite') AND state_change < now() - $1::bigint * interval '1 millisecond'`,
			frozenAfter.Milliseconds())
	})
	return err == nil && ended
}
