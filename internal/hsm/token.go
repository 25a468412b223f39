package hsm

import (
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A token is the session with one token, and the keys that were found in it.
type token struct {
	uri URI

	mu      sync.RWMutex // held for reading while signing
	session *session
	signers map[URI]crypto.Signer
	pin     []byte // the one that worked, for logging in again
	refused map[[sha256.Size]byte]bool
}

func (t *token) disconnect() {
	if t.session != nil {
		t.session.close()
	}
	t.session = nil
	t.signers = nil
}

func (t *token) login(ask PIN) (err error) {
	pin := t.pin
	switch {
	case !hsmSupported:
		return fmt.Errorf("%v: %w", t.uri, errNotBuilt)
	case t.session != nil:
		return nil
	case pin == nil && ask != nil:
		if pin, err = ask(t.uri.String()); err != nil {
			return fmt.Errorf("%v: %w", t.uri, err)
		}
	}
	if len(pin) == 0 {
		return fmt.Errorf("%v: the token needs a PIN, and none was given", t.uri)
	}
	if t.refused[sha256.Sum256(pin)] {
		return fmt.Errorf("%v: %w", t.uri, ErrPIN)
	}
	session, err := connect(t.uri, pin)
	if err != nil {
		if strings.Contains(err.Error(), "CKR_PIN_") {
			t.refused[sha256.Sum256(pin)] = true
			t.pin = nil
		}
		return fmt.Errorf("%v: %w", t.uri, translateError(err))
	}
	t.session = session
	t.signers = map[URI]crypto.Signer{}
	t.pin = slices.Clone(pin)
	return nil
}

// translateError turns an error of the PKCS#11 library into one of this package. It
// matches on the message, because the error types exist only with cgo.
func translateError(err error) error {
	switch text := err.Error(); {
	case strings.Contains(text, "CKR_PIN_LOCKED"), strings.Contains(text, "CKR_PIN_EXPIRED"):
		return hint.With(errors.New("the token's PIN is locked or has expired"), "its security officer must set a new one")
	case strings.Contains(text, "CKR_PIN_"):
		return ErrPIN
	case strings.Contains(text, "failed to open module"):
		return errNoModule
	case strings.Contains(text, "could not find PKCS#11 token"):
		return hint.With(unavailable(errors.New("there is no such token")),
			"check that the HSM is connected, the token's label, and its library (%s)", ModuleVariable)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// find returns a key and its exact URI. If the id can be read both as text and as
// hex, it takes the reading that names a key.
func (t *token) find(u URI, ask PIN) (exact URI, found crypto.Signer, err error) {
	if err := t.login(ask); err != nil {
		return URI{}, nil, err
	}
	if s := t.signers[u]; s != nil {
		return u, s, nil
	}
	for _, reading := range u.readings() {
		s, err := t.session.find(reading.id, reading.object)
		if err != nil {
			t.disconnect()
			return URI{}, nil, fmt.Errorf("%v: %w", u, translateError(err))
		}
		if s == nil {
			continue
		}
		if found != nil {
			return URI{}, nil, hint.With(fmt.Errorf("%v: the id names two keys, one as text and one as hex", u),
				"write id=%s or id=%s", escapeID(exact.id), escapeID(reading.id))
		}
		exact = reading
		found = s
	}
	if found == nil {
		return URI{}, nil, fmt.Errorf("%v: %w", u, ErrNoKey)
	}
	t.signers[exact] = found
	return exact, found, nil
}
