package console

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/store"
)

const lotsPageSize = 50

type lotsPage struct {
	Lots        []store.Lot
	First, Next string // links, or ""
}

// lotLink names the lot in the query, since a name may be ".." or hold a slash.
func lotLink(name string) string { return link(homePath+"lot", url.Values{"name": {name}}) }

func (x *exchange) showLots() error {
	if !x.reader.SeesAll() {
		return errScoped
	}
	after := x.r.URL.Query().Get("after")
	var page lotsPage
	err := x.PKI.Store().View(x.ctx, func(tx *store.Tx) (err error) {
		page.Lots, err = tx.Lots(after, lotsPageSize+1)
		return err
	})
	if err != nil {
		return err
	}
	if after != "" {
		page.First = homePath + "lots"
	}
	if len(page.Lots) > lotsPageSize {
		page.Lots = page.Lots[:lotsPageSize]
		page.Next = linkWith(homePath+"lots", nil, "after", page.Lots[lotsPageSize-1].Name)
	}
	return x.render(http.StatusOK, "lots", "Lots", page)
}

type lotPage struct {
	Name, Summary string
	Tiles         []tile
	Latest        []ca.Record
	All, Download string // links
}

var errNoLot = &web.Problem{Status: http.StatusNotFound, Cause: wire.Malformed, Message: "there is no lot of that name; upper and lower case differ"}

func (x *exchange) showLot() (err error) {
	f := filter{Lot: strings.TrimSpace(x.r.URL.Query().Get("name"))}
	page := lotPage{Name: f.Lot, All: listLink(f.values(), "lot", f.Lot), Download: linkWith(downloadPath, nil, "lot", f.Lot)}
	if !x.reader.SeesAll() {
		return x.redirect(page.All) // its counts would reveal what the reader may not see
	}
	if f.Lot == "" {
		return errNoLot
	}
	page.Latest, _, err = x.page(ca.Query{Lot: f.Lot, Newest: true, Limit: pageSize})
	if err != nil || len(page.Latest) == 0 {
		return cmp.Or[error](err, errNoLot)
	}
	oldest, _, err := x.page(ca.Query{Lot: f.Lot, Limit: 1})
	if err != nil || len(oldest) == 0 {
		return cmp.Or[error](err, errNoLot)
	}
	total := 0
	for _, t := range statusTiles {
		f.Status = t.status
		q, err := f.query(x.now)
		if err != nil {
			return err
		}
		n, err := x.countSelected(q)
		if err != nil {
			return err
		}
		page.Tiles = append(page.Tiles, t.tile(f.values(), n))
		if t.status != expiring { // those are valid too
			total += n
		}
	}
	first := date(oldest[0].Recorded)
	last := date(page.Latest[0].Recorded)
	page.Summary = fmt.Sprintf("%s, recorded from %s to %s", count(total, "certificate"), first, last)
	if first == last {
		page.Summary = fmt.Sprintf("%s, recorded on %s", count(total, "certificate"), first)
	}
	return x.render(http.StatusOK, "lot", "Lot "+f.Lot, page)
}
