package console

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A browser is a headless Chromium in front of a site. Every step waits for an
// event and none for a time, so a loaded machine only makes it slower.
type browser struct {
	t   *testing.T
	ctx context.Context
	url string
}

func newBrowser(t *testing.T, s *site) *browser {
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.DisableGPU, chromedp.IgnoreCertErrors,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // as root it starts in no other way
		chromedp.Flag("hide-scrollbars", true), chromedp.Flag("disable-lcd-text", true), chromedp.Flag("font-render-hinting", "none"),
		chromedp.WSURLReadTimeout(2 * time.Minute),
	})
	server := httptest.NewUnstartedServer(s.handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // Chromium drops a connection on meeting the certificate
	server.StartTLS()
	t.Cleanup(server.Close)
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := &browser{t, ctx, server.URL}
	b.look(1280, 800, "light")
	return b
}

// look sets the window's size and the colour scheme.
func (b *browser) look(width, height int64, scheme string) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, height)))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(b.t, err)
}

// load takes steps that end on a new page, and returns its status.
func (b *browser) load(steps ...chromedp.Action[chromedp.Void]) int {
	b.t.Helper()
	response, err := chromedp.RunResponse(b.ctx, steps...)
	must(b.t, err)
	return int(response.Status)
}

func (b *browser) open(target string) int { return b.load(chromedp.Navigate(b.url + target)) }

// enter types into the field that a selector names, and presses Enter.
func (b *browser) enter(field, text string) int {
	b.t.Helper()
	return b.load(chromedp.Focus(chromedp.CSS(field)), chromedp.KeyEvent(text+kb.Enter))
}

func (b *browser) click(selector string) int { return b.load(chromedp.Click(chromedp.CSS(selector))) }

func (b *browser) logIn(name, token string) int { return b.enter("#name", name+kb.Tab+token) }

func evaluate[T any](b *browser, script string) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](script))
	must(b.t, err)
	return result
}

func (b *browser) shows(parts ...string) {
	b.t.Helper()
	text := evaluate[string](b, `document.body.innerText`)
	for _, part := range parts {
		if !strings.Contains(text, part) {
			b.t.Fatalf("the page does not show %q:\n%s", part, text)
		}
	}
}

func TestInABrowser(t *testing.T) {
	s := newSite(t)
	meter := s.issue("4D4D4D0000BC614E", "meter-datasign")
	held := s.issueInLot("4D4D4D0000BC614E", "meter-keyagree", "PO-4711", "returned by the installer")
	s.issue("4D4D4D0000000001", "client-tls")
	s.revoke(held, cert.CertificateHold)
	s.signCRL("sub")
	token := s.account(access.Account{Name: "auditor"})
	b := newBrowser(t, s)

	// Log in, find a meter and open its certificate.
	b.open("/")
	b.shows("Log in to the console")
	b.logIn("auditor", token)
	b.shows("Overview", "Example Metering Root CA", "Coming expiries")
	if cookies := evaluate[string](b, `document.cookie`); cookies != "" {
		t.Errorf("a script could read %q", cookies)
	}
	b.enter("input[name=q]", "4d:4d:4d:00:00:bc:61:4e")
	b.shows("System title 4D4D4D0000BC614E (MMM)", "Digital signature", "Key agreement")
	b.click(".records tbody tr:last-child a")
	b.shows(meter.Serial.String(), "Suite 1 (P-256)", "Example Metering Sub-CA", "Issued", "line3@api", held.Serial.String(), "Download PEM")

	for name, target := range map[string]string{
		"overview": homePath, "list": listPath, "certificate": pageOf(held), "nothing": listPath + "?q=FFFF", "missing": homePath + "nowhere",
		"lots": homePath + "lots", "lot": lotLink(held.Lot), "log": logPath,
	} {
		b.open(target)
		b.checkAppearance(name)
	}

	b.click(".account button")
	b.shows("You have logged out")
	b.open(pageOf(meter))
	if status := b.logIn("auditor", "wrong"); status != http.StatusUnauthorized {
		t.Errorf("a wrong token got status %d", status)
	}
	b.checkAppearance("login")
	b.enter("#token", token)
	b.shows(meter.Serial.String())

	if *update {
		updateScreenshot(t)
	}
}
