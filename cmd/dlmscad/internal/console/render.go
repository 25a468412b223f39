package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

//go:embed pages assets
var files embed.FS

var pages = sync.OnceValue(func() map[string]*template.Template {
	functions := template.FuncMap{
		"asset": assetLink, "page": pageOf, "lot": lotLink, "count": count, "text": termsafe.Line,
		"number": number, "date": date, "moment": dateTime, "holder": holder, "purpose": purpose, "status": statusName,
	}
	all := map[string]*template.Template{}
	for _, name := range []string{"login", "overview", "list", "certificate", "lots", "lot", "log", "problem"} {
		all[name] = template.Must(template.New("frame.html").Funcs(functions).ParseFS(files, "pages/frame.html", "pages/parts.html", "pages/"+name+".html"))
	}
	return all
})

// A frame is what surrounds every page.
type frame struct {
	Name, Title string
	Account     string // "" before login
	SeesAll     bool
	Now         time.Time
	Page        any
}

// render sends a complete page. After an error it has sent nothing.
func (x *exchange) render(status int, name, title string, page any) error {
	f := frame{Name: name, Title: title, Now: x.now, Page: page}
	if x.reader.Account != nil {
		f.Account = x.reader.Name
		f.SeesAll = x.reader.SeesAll()
	}
	var body bytes.Buffer
	if err := pages()[name].Execute(&body, f); err != nil {
		return err
	}
	x.send(status, "text/html; charset=utf-8", body.Bytes())
	return nil
}

func (x *exchange) send(status int, contentType string, body []byte) {
	x.w.Header().Set("Content-Type", contentType)
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body) // the browser may have disconnected
}

var (
	errNoPage      = &web.Problem{Status: http.StatusNotFound, Cause: wire.Malformed, Message: "the console has no page at this address"}
	errCrossOrigin = &web.Problem{Status: http.StatusForbidden, Cause: wire.Malformed, Message: "the form was sent from another site"}
)

type problemPage struct {
	Status        int
	Heading, Text string
	Again         string // the page to try again, if that may help
}

func (x *exchange) fail(err error) {
	status, public := web.Explain(x.w, x.r, err)
	if _, refused := errors.AsType[*ca.Refusal](err); refused {
		public.Hint = cli.Hint(err) // the console's reader does not use the API
	}
	page := problemPage{Status: status, Heading: "The request failed", Text: sentence(web.TextWithHint(public))}
	switch status {
	case http.StatusNotFound:
		page.Heading = "Not found"
	case http.StatusServiceUnavailable:
		page.Heading = "The store is unavailable"
		page.Again = loginPath
		page.Text = "The server cannot read its store at the moment. It resumes automatically when the store is available, so try again in a moment."
		if x.r.Method == http.MethodGet {
			page.Again = consoleURL(x.r.URL.RequestURI())
		}
	}
	if err2 := x.render(status, "problem", page.Heading, page); err2 != nil {
		web.FailText(x.w, x.r, errors.Join(err, err2))
	}
}

func link(path string, query url.Values) string {
	if len(query) == 0 {
		return path
	}
	return path + "?" + query.Encode()
}

// assetLink names an asset with its digest, so that browsers may keep it.
func assetLink(name string) (string, error) {
	content, err := files.ReadFile("assets/" + name)
	sum := sha256.Sum256(content)
	return fmt.Sprintf("%sassets/%s?v=%x", homePath, name, sum[:6]), err
}

// assetTypes does not rely on the system's table, which is often wrong on Windows.
var assetTypes = map[string]string{"console.css": "text/css; charset=utf-8", "icon.svg": "image/svg+xml"}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	if assetTypes[name] == "" {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", assetTypes[name])
	// During an upgrade, a page from one replica may fetch its asset from another.
	if current, _ := assetLink(name); current == r.URL.RequestURI() {
		w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	}
	http.ServeFileFS(w, r, files, "assets/"+name)
}
