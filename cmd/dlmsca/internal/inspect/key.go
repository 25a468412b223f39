package inspect

import (
	"strings"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
)

type keyFile struct {
	header
	publicKey
	Encrypted *bool `json:"encrypted,omitzero"` // nil for a public key
}

func describeKey(head header, key *keys.PublicKey, encrypted *bool) Description {
	head.Kind = "private_key"
	if encrypted == nil {
		head.Kind = "public_key"
	}
	return keyFile{head, describePublicKey(key, nil), encrypted}
}

// Print implements [Description].
func (k keyFile) Print(t cli.Table) {
	kind := strings.ReplaceAll(k.Kind, "_", " ")
	if k.Encrypted != nil {
		kind += noteIf(*k.Encrypted, "encrypted") + noteIf(!*k.Encrypted, "not encrypted")
	}
	k.header.print(t, kind)
	k.publicKey.print(t)
	t.Field("Public point", k.Point)
}
