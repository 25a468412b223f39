package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

var (
	errNoTable = fmt.Errorf("%w: a table is missing", storedriver.ErrDamaged)
	errLost    = fmt.Errorf("%w: the connection was lost", storedriver.ErrUnavailable)
	errLocked  = hint.With(fmt.Errorf("%w: another writer holds it", storedriver.ErrUnavailable),
		"try again; SELECT * FROM pg_stat_activity WHERE xact_start IS NOT NULL shows who")
	errNoAnswer    = hint.With(fmt.Errorf("%w: the database did not answer in time", storedriver.ErrUnavailable), hintCheckServer)
	errUnconfirmed = hint.With(fmt.Errorf("%w: the database did not confirm the commit", storedriver.ErrUnavailable),
		"check that PostgreSQL can be reached and that its synchronous standby is connected (pg_stat_replication), then try again")
	errReadOnly = hint.With(fmt.Errorf("%w: the database is read-only", storedriver.ErrUnavailable),
		"connect to the primary, not to a standby, and check default_transaction_read_only")
)

const hintCheckServer = "check that PostgreSQL is running and can be reached, then try again"

// translateError turns pgx's error into one of package storedriver. Ctx is the caller's.
func (db *database) translateError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	server, fromServer := errors.AsType[*pgconn.PgError](err)
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	switch {
	case fromServer:
		err = translateServerError(server, connecting)
	case errors.Is(err, context.DeadlineExceeded) || pgconn.Timeout(err):
		err = errNoAnswer
	case connecting:
		// There is a line for each address and TLS mode that was tried.
		lines := strings.Split(err.Error(), "\n")
		err = hint.With(fmt.Errorf("%w: %s", storedriver.ErrUnavailable, strings.TrimSpace(lines[len(lines)-1])), hintCheckServer)
	default:
		err = hint.With(fmt.Errorf("%w: %w", errLost, err), hintCheckServer)
	}
	return storedriver.Named(db.name, err)
}

// translateServerError goes by the codes of PostgreSQL's manual, appendix A.
func translateServerError(e *pgconn.PgError, connecting bool) error {
	switch class := e.Code[:min(2, len(e.Code))]; {
	case e.Code == "55P03":
		return errLocked
	case e.Code == "25006":
		return errReadOnly
	case e.Code == "25P03":
		return hint.With(fmt.Errorf("%w: this process held the writers' lock for too long, so the database ended its transaction",
			storedriver.ErrUnavailable), "try again")
	case e.Code == "42P01", e.Code == "3F000":
		return fmt.Errorf("%w: %s", errNoTable, e.Message)
	case e.Code == "42703", class == "XX":
		return storedriver.Damaged("%s", e.Message)
	case class == "23":
		return fmt.Errorf("%w: the database's constraint %s refuses it", storedriver.ErrConflict, e.ConstraintName)
	case class == "28":
		return hint.With(errors.New(e.Message), "give the password through PGPASSWORD, PGPASSFILE or ~/.pgpass")
	case e.Code == "3D000":
		return hint.With(errors.New(e.Message), "create it first: createdb --owner USER NAME")
	case e.Code == "42501":
		return hint.With(errors.New(e.Message), "connect as the database's owner")
	case !connecting && (class == "08" || strings.HasPrefix(e.Code, "57P")):
		return hint.With(fmt.Errorf("%w: %s", errLost, e.Message), hintCheckServer)
	case class == "08", class == "25", class == "40", class == "53", class == "57", class == "58":
		return hint.With(fmt.Errorf("%w: %s", storedriver.ErrUnavailable, e.Message), hintCheckServer)
	}
	return e
}
