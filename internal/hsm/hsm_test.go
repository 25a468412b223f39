//go:build cgo

package hsm

import (
	"crypto/elliptic"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestAWrongPINCostsOneTry(t *testing.T) {
	text, _ := testenv.SoftHSM(t)
	uri, _ := ParseURI(text)
	tries := 0
	connect = func(u URI, pin []byte) (*session, error) {
		tries++
		return openSession(u, pin)
	}
	defer func() { connect = openSession }()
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

func TestABareIDFindsTheKeyThatExists(t *testing.T) {
	text, _ := testenv.SoftHSM(t)
	pin := func(string) ([]byte, error) { return []byte("1234"), nil }
	withID := func(id string) URI {
		u, err := ParseURI(strings.Replace(text, "?", ";id="+id+"?", 1))
		if err != nil {
			t.Fatal(err)
		}
		return u
	}
	var tokens Tokens
	defer tokens.Close()
	tk := tokens.token(withID("1"))
	if err := tk.login(pin); err != nil {
		t.Fatal(err)
	}
	for _, id := range []string{"12", "\x0a\x10", "34", "\x34"} {
		if err := tk.session.generate(id, "k", elliptic.P256()); err != nil {
			t.Fatal(err)
		}
	}

	for typed, want := range map[string]string{"12": "%31%32", "0a10": "%0A%10"} {
		if info, err := tokens.Describe(withID(typed)); err != nil || info != (KeyInfo{URI: withID(want)}) {
			t.Errorf("id=%s: %v, %v", typed, info, err)
		}
	}
	_, err := tokens.Open(withID("34"), pin)
	testenv.WantError(t, err, "the id names two keys")
	if made, err := tokens.Generate(withID("56"), "new", 32, pin); err != nil || made.id != "56" || made.hexID != "" {
		t.Errorf("a new key is %v, %v", made, err)
	}
}
