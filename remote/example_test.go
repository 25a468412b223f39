package remote_test

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/remote"
	"github.com/dlmsca/dlmsca/systitle"
)

func Example() {
	url, roots, stop := serverThatRefuses() // in real life: a dlmscad, and its ca.pem
	defer stop()
	client, err := remote.New(url, remote.Options{Token: "dlmsca_line3_0123", Roots: roots})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	ctx := context.Background()
	template, err := client.Template(ctx, "meter-datasign")
	if err != nil {
		log.Panic(err)
	}
	title, _ := systitle.Parse("4D4D4D0000BC614E")
	key, _ := keys.Generate(keys.P256)
	request, _ := csr.New(key, title)

	issued, err := client.Issue(ctx, ca.Request{CSR: request, Template: template})
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		fmt.Println("no:", refusal.Cause)
	} else if err != nil {
		fmt.Println("no answer, so try again:", err)
	} else {
		fmt.Printf("%s", issued.Certificate.PEM())
	}
	// Output: no: title-taken
}

func serverThatRefuses() (url string, roots *x509.CertPool, stop func()) {
	return serve(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprint(w, `{"builtin":true}`)
			return
		}
		http.Error(w, `{"error":{"cause":"title-taken","message":"the title holds a certificate for another key"}}`, http.StatusConflict)
	})
}

func serve(handler http.HandlerFunc) (url string, roots *x509.CertPool, stop func()) {
	server := httptest.NewTLSServer(handler)
	roots = x509.NewCertPool()
	roots.AddCert(server.Certificate())
	return server.URL, roots, server.Close
}
