package console

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

const (
	// The prefix makes browsers refuse this cookie from a neighbouring host.
	cookieName = "__Host-dlmscad-session"

	maxForm = 4 << 10
	maxNext = 1 << 10
	maxName = 64 // and every token is longer
)

type loginPage struct {
	Name, Next      string
	Problem, Notice string
}

// private serves a page to a reader, and sends anyone else to the login.
func (c console) private(page func(*exchange) error) http.Handler {
	return c.public(func(x *exchange) error {
		query := url.Values{}
		if cookie, err := x.r.Cookie(cookieName); err == nil {
			account, err := c.Accounts.Session(x.ctx, cookie.Value)
			if err == nil {
				web.LogOf(x.r).Account = account.Name
				x.reader = c.As(account, access.Console)
				return page(x)
			}
			if !errors.Is(err, access.ErrCredentials) {
				return err
			}
			x.setCookie("")
			query.Set("session", "ended")
		}
		if next := consoleURL(x.r.URL.RequestURI()); next != homePath {
			query.Set("next", next)
		}
		return x.redirect(link(loginPath, query))
	})
}

// setCookie sets the session's secret, or removes it. SameSite is Lax so that a
// link from a ticket opens its certificate: no GET changes anything.
func (x *exchange) setCookie(secret string) {
	cookie := &http.Cookie{
		Name: cookieName, Value: secret, Path: "/", MaxAge: int(access.SessionLength.Seconds()),
		Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if secret == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(x.w, cookie)
}

// consoleURL returns target if it is a page of the console, and else the overview.
// The URL is rebuilt, so that no browser can interpret it as another host's.
func consoleURL(target string) string {
	u, err := url.Parse(target)
	if err != nil || len(target) > maxNext || u.Scheme != "" || u.Host != "" {
		return homePath
	}
	clean := &url.URL{Path: path.Clean(u.Path)}
	if !strings.HasPrefix(clean.Path, homePath) {
		return homePath
	}
	return link(clean.EscapedPath(), u.Query())
}

func (x *exchange) redirect(target string) error {
	http.Redirect(x.w, x.r, target, http.StatusSeeOther)
	return nil
}

func (x *exchange) showLogin() error {
	query := x.r.URL.Query()
	notices := map[string]string{"ended": "Your session has ended. Log in to continue.", "closed": "You have logged out."}
	return x.render(http.StatusOK, "login", "Log in", loginPage{Next: consoleURL(query.Get("next")), Notice: notices[query.Get("session")]})
}

func (x *exchange) logIn() error {
	body, err := web.ReadBody(x.r, maxForm)
	if err != nil {
		return err
	}
	form, err := url.ParseQuery(string(body))
	if err != nil {
		return web.Malformed("the form arrived damaged")
	}
	page := loginPage{Name: strings.TrimSpace(form.Get("name")), Next: consoleURL(form.Get("next"))}
	account, secret, err := x.Accounts.StartSession(x.ctx, x.r.RemoteAddr, page.Name, strings.TrimSpace(form.Get("token")))
	if err == nil {
		web.LogOf(x.r).Account = account.Name
		x.setCookie(secret)
		return x.redirect(page.Next)
	}
	status, _ := web.Explain(x.w, x.r, err)
	switch status {
	case http.StatusUnauthorized:
		page.Problem = "That name and token do not match, or the token has expired or been withdrawn."
	case http.StatusForbidden:
		page.Problem = "This account lacks the read permission. The server’s operator grants it with --may read."
	case http.StatusTooManyRequests:
		page.Problem = "Too many logins from your address have failed. Try again in a minute."
	default:
		return err
	}
	if len(page.Name) > maxName {
		page.Name = "" // a token in the wrong field is not sent back
	}
	return x.render(status, "login", "Log in", page)
}

func (x *exchange) logOut() error {
	if cookie, err := x.r.Cookie(cookieName); err == nil {
		x.setCookie("") // logs this browser out even if the store is unavailable
		if err := x.Accounts.EndSession(x.ctx, cookie.Value); err != nil {
			return err
		}
	}
	return x.redirect(loginPath + "?session=closed")
}
