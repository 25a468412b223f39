package postgres

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

const (
	schemaParam   = "search_path"
	defaultSchema = "dlmsca"
)

var schemaName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,62}$`)

// splitURL parses a URL, unless a part of a password could be mistaken for something
// else: a bare "/", "?" or "#" in it would put the "@" beyond the host.
func splitURL(location string) (*url.URL, url.Values, bool) {
	_, rest, _ := strings.Cut(location, "://")
	if i := strings.IndexAny(rest, "/?#"); i >= 0 && strings.ContainsAny(rest[i:], "@#") {
		return nil, nil, false
	}
	u, err := url.Parse(location)
	if err != nil {
		return nil, nil, false
	}
	query, err := url.ParseQuery(u.RawQuery)
	return u, query, err == nil
}

func (driver) Name(location string) string {
	u, query, ok := splitURL(location)
	if !ok {
		return storedriver.Scheme(location) + "://(malformed)"
	}
	_, secret := u.User.Password()
	if secret {
		u.User = url.User(u.User.Username())
	}
	for name := range query {
		if strings.Contains(strings.ToLower(name), "password") {
			query.Del(name)
			u.RawQuery = query.Encode()
			secret = true
		}
	}
	if !secret {
		return location
	}
	return u.String()
}

func withSchema(location, schema string) string {
	u, query, _ := splitURL(location) // parse has accepted it
	query.Set(schemaParam, schema)
	u.RawQuery = query.Encode()
	return u.String()
}

func parseURL(location string, wait time.Duration) (config *pgxpool.Config, schema string, err error) {
	const form = "write it as postgres://USER@HOST:PORT/DATABASE?sslmode=verify-full, with special characters percent-encoded"
	_, query, ok := splitURL(location)
	if !ok {
		return nil, "", hint.With(errors.New("the URL is malformed"), form)
	}
	schema = cmp.Or(query.Get(schemaParam), defaultSchema)
	if !schemaName.MatchString(schema) {
		return nil, "", errors.New(schemaParam + " must be one schema's name, of up to 63 lower-case letters, digits and underscores")
	}
	if config, err = pgxpool.ParseConfig(location); err != nil {
		// pgx quotes the URL. Without the password it may say what is wrong.
		_, err = pgxpool.ParseConfig(driver{}.Name(location))
		if err == nil {
			err = errors.New("the URL is malformed")
		}
		return nil, "", hint.With(err, form)
	}
	// A ping would cost a round trip, and a transaction that starts on a dead
	// connection is started again anyway.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	conn := config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, wait)
	conn.OnNotice = noteUnreplicated
	delete(conn.RuntimeParams, schemaParam)
	conn.RuntimeParams["client_encoding"] = "UTF8"
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "dlmsca")
	return config, schema, nil
}
