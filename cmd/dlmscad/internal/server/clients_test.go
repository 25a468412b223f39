package server_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"math/big"
	"sync/atomic"
	"testing"
	"time"

	"go.step.sm/crypto/jose"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

var check = servertest.Check

type answer = servertest.Answer

func start(t *testing.T, adjust ...func(*server.Options)) *servertest.Server {
	t.Parallel()
	return servertest.Start(t, catest.Init(t, keys.P256), adjust...)
}

// everything is an account that has every permission, for the system titles of MMM.
func everything(name string) access.Account {
	prefix, _ := systitle.ParsePrefix("4D4D4D")
	return access.Account{
		Name: name, Permissions: []access.Permission{access.Issue, access.Replace, access.Revoke, access.Release, access.Read},
		Templates: []string{"meter-tls"}, TitlePrefixes: []systitle.Prefix{prefix},
	}
}

// A device has a key in both libraries' forms, and a request for it.
type device struct {
	title systitle.Title
	key   *ecdsa.PrivateKey
	csr   *csr.Request
}

var devices atomic.Int32

func newDevice(t *testing.T) device { return deviceFor(t, catest.Title(int(devices.Add(1)))) }

func deviceFor(t *testing.T, title systitle.Title) device {
	d := device{title: title, key: newKey(t)}
	key, err := keys.FromSigner(d.key)
	check(t, err)
	d.csr, err = csr.New(key, title)
	check(t, err)
	return d
}

func newKey(t *testing.T) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	return key
}

// certify issues on the folder, with the actor given in the log.
func (d device) certify(t *testing.T, s *servertest.Server, actor string, r ca.Request, template string) *cert.Certificate {
	r.CSR, r.Template = d.csr, catest.Template(t, template)
	issued, err := s.PKI.Issue(ca.WithActor(t.Context(), actor), r)
	check(t, err)
	return issued.Certificate
}

func (d device) inTLS(c *cert.Certificate) tls.Certificate {
	return tls.Certificate{Certificate: [][]byte{c.Raw()}, PrivateKey: d.key}
}

type object = map[string]any

func text(value any) string {
	data, _ := json.Marshal(value)
	return string(data)
}

// credentials are all that an account's holder can show.
type credentials struct {
	s           *servertest.Server
	name, token string
	key         *ecdsa.PrivateKey // signs one-time tokens
	x5c         []byte            // that key's certificate, for an X5C provisioner
}

func newCredentials(t *testing.T, s *servertest.Server, name string, x5c bool) *credentials {
	c := &credentials{s: s, name: name, token: access.NewToken(name), key: newKey(t)}
	if x5c {
		template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0), KeyUsage: x509.KeyUsageDigitalSignature}
		template.Subject.CommonName = "station"
		var err error
		c.x5c, err = x509.CreateCertificate(rand.Reader, template, template, c.key.Public(), c.key)
		check(t, err)
	}
	return c
}

// grant stores an account that accepts the credentials.
func (c *credentials) grant(t *testing.T, a access.Account) *credentials {
	if c.x5c != nil {
		a.X5CRoots = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.x5c}))
	} else {
		a.JWK = &access.JWK{Public: []byte(text(jose.JSONWebKey{Key: c.key.Public(), KeyID: "k"}))}
	}
	check(t, c.s.Accounts.Add(t.Context(), "test", a, c.token, true))
	return c
}

func (c *credentials) api(method, path string, body any) answer {
	return c.s.Do(method, "/api/v1"+path, text(body), "Authorization", "Bearer "+c.token)
}

func (c *credentials) est(template, operation string, request *csr.Request) answer {
	return c.s.Do("POST", "/.well-known/est/"+template+"/"+operation, base64.StdEncoding.EncodeToString(request.Raw()),
		"Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(c.name+":"+c.token)), "Content-Type", "application/pkcs10")
}

// ott returns a one-time token as the step client makes it, but for the claims given.
func (c *credentials) ott(t *testing.T, route, template, subject string, changed object) string {
	provisioner, options := c.name+"/"+template, new(jose.SignerOptions).WithHeader("kid", "k")
	claims := object{"iss": provisioner, "sub": subject, "aud": c.s.URL + "/1.0/" + route, "jti": rand.Text(), "exp": time.Now().Add(5 * time.Minute).Unix()}
	if c.x5c != nil {
		options, claims["aud"] = options.WithHeader("x5c", [][]byte{c.x5c}), c.s.URL+"/1.0/"+route+"#x5c/"+provisioner
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: c.key}, options)
	check(t, err)
	token, err := jose.Signed(signer).Claims(claims).Claims(changed).CompactSerialize()
	check(t, err)
	return token
}

func (c *credentials) stepSign(t *testing.T, template string, d device) answer {
	return c.s.Do("POST", "/1.0/sign", text(object{"csr": string(d.csr.PEM()), "ott": c.ott(t, "sign", template, d.title.String(), nil)}))
}

func revocation(target *cert.Certificate, reason cert.Reason) object {
	return object{"serial": new(big.Int).SetBytes(target.Serial().Bytes()).String(), "passive": true, "reasonCode": int(reason)}
}

func (c *credentials) stepRevoke(t *testing.T, target *cert.Certificate, reason cert.Reason) answer {
	body := revocation(target, reason)
	body["ott"] = c.ott(t, "revoke", "meter-tls", body["serial"].(string), nil)
	return c.s.Do("POST", "/1.0/revoke", text(body))
}
