package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

func (a app) serveCommand() *cobra.Command {
	var listen string
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long: `Open the Sub-CAs' keys and serve over HTTPS. The log goes to standard error, one
JSON object per line. On Ctrl-C or SIGTERM, the server finishes the running
requests and stops.

dlmsca and "dlmscad access" can use the same folder while the server runs.`,
		Example: `  dlmscad serve --listen 127.0.0.1:8443
  dlmscad serve --dir /var/lib/dlmsca --passphrase-file /run/secrets/sub-ca`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := config.Load(a.Dir)
			if err != nil {
				return err
			}
			s, err := server.New(cmd.Context(), server.Options{
				Dir: a.Dir, Config: settings, Passphrase: a.Passphrase, Now: time.Now, Timeouts: server.DefaultTimeouts,
				Log: slog.New(slog.NewJSONHandler(a.Stderr, &slog.HandlerOptions{Level: level})),
			})
			if err != nil {
				return err
			}
			defer s.Close()
			listener, err := net.Listen("tcp", cmp.Or(listen, settings.Listen))
			if err != nil {
				return hint.With(err, "choose another address with --listen")
			}
			return s.Serve(cmd.Context(), listener)
		},
	}
	cli.Flag(cmd, &listen, "listen", "HOST:PORT", `where to listen (default: "listen" in config.yaml, or :8443)`, config.ParseListen)
	cli.Flag(cmd, &level, "log-level", "LEVEL", "debug, info (the default), warn or error", func(s string) (level slog.Level, err error) {
		if level.UnmarshalText([]byte(s)) != nil {
			err = fmt.Errorf("%.20q is not debug, info, warn or error", s)
		}
		return level, err
	})
	cli.Complete(cmd, "log-level", "debug", "info", "warn", "error")
	return cmd
}
