package step

import (
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/smallstep/certificates/api"
	"github.com/smallstep/certificates/authority/provisioner"
	"go.step.sm/crypto/jose"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

// NewJWK returns a key for an account's one-time tokens. The step client fetches
// it encrypted, as from any step-ca, and opens it with the account's token.
func NewJWK(token string) (*access.JWK, error) {
	public, encrypted, err := jose.GenerateDefaultKeyPair([]byte(token))
	if err != nil {
		return nil, err
	}
	jwk := &access.JWK{}
	if jwk.Public, err = json.Marshal(public); err != nil {
		return nil, err
	}
	jwk.Encrypted, err = encrypted.CompactSerialize()
	return jwk, err
}

// provisionerOf returns the provisioner ACCOUNT/TEMPLATE. Its name is in the
// token, and so the choice of template is signed. Only JWK and X5C are offered:
// OIDC, for example, does not bind the name in the CSR.
func provisionerOf(account *access.Account, template string) (provisioner.Interface, error) {
	name := account.Name + "/" + template
	switch {
	case account.X5CRoots != "":
		return &provisioner.X5C{Type: "X5C", Name: name, Roots: []byte(account.X5CRoots)}, nil
	case account.JWK == nil:
		return nil, access.ErrCredentials
	}
	p := &provisioner.JWK{Type: "JWK", Name: name, EncryptedKey: account.JWK.Encrypted}
	if err := json.Unmarshal(account.JWK.Public, &p.Key); err != nil {
		return nil, fmt.Errorf("the key of account %q: %w", account.Name, err)
	}
	return p, nil
}

// list returns the provisioners of the accounts that have any. It is public.
func (h *handler) list(r *http.Request) (list provisioner.List, err error) {
	accounts, err := h.service.Accounts.List(r.Context())
	list = provisioner.List{}
	for _, account := range accounts {
		if account.JWK == nil && account.X5CRoots == "" || account.ExpiredAt(h.service.Now()) {
			continue
		}
		for _, t := range h.service.TemplatesOf(account) {
			p, err := provisionerOf(account, t.Name())
			if err != nil {
				return nil, err
			}
			list = append(list, p)
		}
	}
	return list, err
}

func (h *handler) provisioners(w http.ResponseWriter, r *http.Request) {
	list, err := h.list(r)
	if err != nil {
		fail(w, r, err)
		return
	}
	web.WriteJSON(w, r, http.StatusOK, &api.ProvisionersResponse{Provisioners: list})
}

func (h *handler) encryptedKey(w http.ResponseWriter, r *http.Request) {
	list, err := h.list(r)
	for _, p := range list {
		if kid, key, ok := p.GetEncryptedKey(); ok && kid == r.PathValue("kid") {
			web.WriteJSON(w, r, http.StatusOK, api.ProvisionerKeyResponse{Key: key})
			return
		}
	}
	if err == nil {
		err = &web.Problem{Status: http.StatusNotFound, Cause: wire.NoRoute, Message: "no provisioner has that key"}
	}
	fail(w, r, err)
}
