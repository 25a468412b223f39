//go:build cgo

package hsm

import (
	"context"
	"errors"
	"sync"
	"testing"

	"go.step.sm/crypto/kms/apiv1"
	"go.step.sm/crypto/kms/pkcs11"

	"github.com/dlmsca/dlmsca/internal/testenv"
)

func TestAWrongPINCostsOneTry(t *testing.T) {
	text, _ := testenv.SoftHSM(t)
	uri, _ := ParseURI(text)
	tries := 0
	connect = func(ctx context.Context, opts apiv1.Options) (*pkcs11.PKCS11, error) {
		tries++
		return pkcs11.New(ctx, opts)
	}
	defer func() { connect = pkcs11.New }()
	pin := func(pin string) PIN { return func(string) ([]byte, error) { return []byte(pin), nil } }

	var tokens Tokens
	defer tokens.Close()
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			if _, err := tokens.Open(uri.withNewKey("any"), pin("4321")); !errors.Is(err, ErrPIN) {
				t.Error(err)
			}
		})
	}
	if all.Wait(); tries != 1 {
		t.Errorf("%d tries", tries)
	}
	if _, err := tokens.Open(uri.withNewKey("any"), pin("1234")); !errors.Is(err, ErrNoKey) {
		t.Errorf("with the right PIN: %v", err)
	}
}
