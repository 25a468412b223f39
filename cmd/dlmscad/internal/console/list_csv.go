package console

import (
	"bytes"
	"fmt"
	"io"
	"mime"
	"net/http"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/recordcsv"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/store"
)

// A download is made whole in memory, so that an error never leaves the reader
// with a part of it. These limits bound that memory.
const (
	maxDownloadRows = 100_000
	maxDownloads    = 2
)

var (
	errTooManyRows = &web.Problem{Status: http.StatusBadRequest, Cause: wire.TooLarge,
		Message: fmt.Sprintf("a download has at most %s: narrow the filter, or use dlmsca list --format csv", count(maxDownloadRows, "certificate"))}
	errBusyDownloading = &web.Problem{Status: http.StatusTooManyRequests, Cause: wire.Unavailable,
		Message: "the server is busy with other downloads: try again in a moment"}
)

// downloadList sends what the list's filter selects, oldest first, as CSV.
func (x *exchange) downloadList() error {
	f := filterOf(x.r.URL.Query())
	q, err := f.query(x.now)
	if err != nil {
		return err
	}
	s, err := parseSearch(f.Search)
	if err != nil || s.hasSerial() && !s.hasTitle() {
		return web.Malformed("a download can be narrowed only by a system title or its first digits")
	}
	q.Title = s.title
	select {
	case x.downloads <- struct{}{}:
		defer func() { <-x.downloads }()
	default:
		return errBusyDownloading
	}
	var body bytes.Buffer
	if err := x.writeCSV(&body, q); err != nil {
		return err
	}
	name := "certificates-" + x.now.Format(time.DateOnly) + ".csv"
	x.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	x.send(http.StatusOK, "text/csv; charset=utf-8", body.Bytes())
	return nil
}

func (x *exchange) writeCSV(body io.Writer, q ca.Query) error {
	w := recordcsv.NewWriter(body)
	q.Limit = store.MaxPage - 1 // the service reads one more
	for rows := 0; ; {
		records, next, err := x.page(q)
		if err != nil {
			return err
		}
		rows += len(records)
		if rows > maxDownloadRows {
			return errTooManyRows
		}
		for _, r := range records {
			if err := w.Write(r); err != nil {
				return err
			}
		}
		if next == 0 {
			return w.Flush()
		}
		q.After = next
	}
}
