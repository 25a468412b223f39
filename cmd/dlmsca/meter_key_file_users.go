package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// keyFileUsers records which meters this station has reached with each key file, so that
// "meter rekey" does not rewrite a file that other meters need. A key file itself does not
// say whose it is. The records are in the counters' folder, and each holds two system
// titles at most.
type keyFileUsers struct {
	folder string
	paths  map[int]string      // of the record for each row that uses a key file
	titles map[string][]string // reached in this run, by the path of their record
}

func (c *meterConnection) newKeyFileUsers() *keyFileUsers {
	folder := filepath.Join(c.countersFolder(c.counters), "key-files")
	return &keyFileUsers{folder: folder, paths: map[int]string{}, titles: map[string][]string{}}
}

// recordPath depends on the keys too, so that a copy of the file, or a file that has got
// another meter's keys, starts without a record. Only random keys go into the hash,
// because a password could be guessed from it.
func (u *keyFileUsers) recordPath(keyFile string, s dlms.Secrets) string {
	if resolved, err := filepath.EvalSymlinks(keyFile); err == nil {
		keyFile = resolved
	}
	if absolute, err := filepath.Abs(keyFile); err == nil {
		keyFile = absolute
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "dlmsca key file %q %X %X %X", keyFile, s.GUEK, s.GAK, s.KEK))
	return filepath.Join(u.folder, hex.EncodeToString(sum[:16]))
}

// expect notes that a row's meter is going to be reached with the keys of a file.
func (u *keyFileUsers) expect(row int, keyFile string, s dlms.Secrets) {
	if keyFile != "" && keyFile != "-" {
		u.paths[row] = u.recordPath(keyFile, s)
	}
}

// add notes that a row's meter has answered. title is nil if it has not.
func (u *keyFileUsers) add(row int, title *systitle.Title) {
	if path := u.paths[row]; path != "" && title != nil {
		u.titles[path] = withTitles(u.titles[path], title.String())
	}
}

// withTitles adds titles to a list until it has two, which show that a file is shared.
func withTitles(list []string, titles ...string) []string {
	for _, title := range titles {
		if len(list) < 2 && !slices.Contains(list, title) {
			list = append(list, title)
		}
	}
	return list
}

func readTitles(path string) []string {
	data, _ := os.ReadFile(path) // without a record, no meter is known
	return withTitles(nil, strings.Fields(string(data))...)
}

// save ignores failures, because the command's work is done.
func (u *keyFileUsers) save() {
	for path, titles := range u.titles {
		known := readTitles(path)
		all := withTitles(known, titles...)
		if len(all) > len(known) && durable.MkdirAll(u.folder, 0o700) == nil {
			_ = durable.Replace(path, []byte(strings.Join(all, "\n")+"\n"), 0o600)
		}
	}
}

// checkKeyFileIsOwn refuses to change the file of --keys if another meter has been reached with it.
func (c *meterConnection) checkKeyFileIsOwn(ctx context.Context, config dlms.Config) error {
	titles := readTitles(c.newKeyFileUsers().recordPath(c.keyFile, config.Secrets))
	// An unfinished change must be finished in this file, and its meter may not answer to the old keys.
	if len(titles) == 0 || len(c.unfinished[systitle.Title{}]) > 0 {
		return nil
	}
	own := config.MeterTitle
	if own == nil {
		err := c.withConfig(ctx, config, func(client *dlms.Client) error {
			title, err := client.ReadTitle(ctx)
			own = &title
			return meterStep(err, "read the system title")
		})
		if err != nil {
			return err
		}
	}
	for _, other := range titles {
		if other != own.String() {
			return cli.Refusal(hint.With(fmt.Errorf("%s also holds the keys of the meter %s, so it must not be rewritten", c.keyFile, other),
				"add --vault and --title to keep this meter's new keys in a vault, or copy the file to %v.yaml and give that as --keys", own))
		}
	}
	return nil
}
