package console

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/store"
)

const (
	logPath     = homePath + "log"
	logPageSize = 50
)

// An event is a log entry in words.
type event struct {
	Seq                 uint64
	What, Detail, Actor string
	Level               level
	Time                time.Time

	Subject, Link string // what it concerns
}

var events = map[store.Action]event{
	store.ActionIssue:   {What: "Issued", Level: good},
	store.ActionAdopt:   {What: "Imported", Level: info},
	store.ActionConfirm: {What: "Confirmed by the meter", Level: good},
	store.ActionReopen:  {What: "Pending again", Level: info},
	store.ActionHold:    {What: "Put on hold", Level: warn},
	store.ActionRelease: {What: "Released from hold", Level: good},
	store.ActionRevoke:  {What: "Revoked", Level: bad},
	store.ActionCA:      {What: "CA changed", Level: info},
	store.ActionCRL:     {What: "CRL signed", Level: quiet},
	store.ActionSet:     {What: "Set", Level: quiet},
	store.ActionDelete:  {What: "Deleted", Level: warn},
	store.ActionNote:    {What: "Note", Level: warn},
}

func eventOf(entry *store.Entry) event {
	e := cmp.Or(events[entry.Action], event{What: string(entry.Action), Level: info})
	e.Seq = entry.Seq
	e.Time = entry.Time
	e.Actor = describeActor(entry.Actor)
	if entry.Action != store.ActionHold && entry.Action != store.ActionReopen { // their detail only repeats the action
		e.Detail = entry.Detail
	}
	switch {
	case entry.Certificate != 0:
		e.Subject = entry.Serial.String()
		e.Link = certificateLink(entry.CA, entry.Serial)
	case entry.CA != "":
		e.Subject = "CA " + entry.CA
	case entry.Space != "":
		e.Subject = entry.Space + ": " + entry.Name
	}
	return e
}

// describeActor says what kind of actor it is, since the user "root" is not the root CA.
func describeActor(actor string) string {
	protocols := []access.Protocol{access.API, access.EST, access.Step, access.MutualTLS}
	switch {
	case slices.ContainsFunc(protocols, func(p access.Protocol) bool { return strings.Contains(actor, "@"+string(p)) }):
		return "the account " + actor
	case actor == "dlmscad":
		return "the server"
	case actor == "recovery":
		return "the automatic recovery"
	}
	return "the local user " + actor
}

type logPage struct {
	Summary, Hash        string
	Events               []event
	Newest, Newer, Older string // links, or ""
}

func (x *exchange) showLog() error {
	if !x.reader.SeesAll() {
		return errScoped
	}
	q := store.LogQuery{Newest: true, Limit: logPageSize}
	if before := x.r.URL.Query().Get("before"); before != "" {
		var err error
		q.After, err = strconv.ParseUint(before, 10, 63)
		if err != nil {
			return web.Malformed("the address names no page of the log")
		}
	}
	var head store.Summary
	var entries []*store.Entry
	err := x.PKI.Store().View(x.ctx, func(tx *store.Tx) (err error) {
		head = tx.Head()
		entries, err = tx.Log(q)
		return err
	})
	if err != nil {
		return err
	}
	page := logPage{Summary: "Entry " + number(int(head.LogLength)), Hash: fmt.Sprintf("%X", head.LogHash)}
	for _, entry := range entries {
		page.Events = append(page.Events, eventOf(entry))
	}
	pageBefore := func(seq uint64) string { return linkWith(logPath, nil, "before", strconv.FormatUint(seq, 10)) }
	if q.After != 0 && q.After <= head.LogLength {
		page.Newest = logPath
		page.Newer = pageBefore(q.After + logPageSize)
	}
	if len(entries) > 0 && entries[len(entries)-1].Seq > 1 {
		page.Older = pageBefore(entries[len(entries)-1].Seq)
	}
	return x.render(http.StatusOK, "log", "Audit log", page)
}
