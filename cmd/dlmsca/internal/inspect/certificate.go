package inspect

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
)

type certificate struct {
	header
	holder
	publicKey
	Issuer     string      `json:"issuer"`
	Serial     cert.Serial `json:"serial"`
	NotBefore  time.Time   `json:"not_before"`
	NotAfter   time.Time   `json:"not_after"`
	Indefinite bool        `json:"indefinite"`
	SHA256     string      `json:"sha256"`
	details
}

func describeCertificate(head header, c *cert.Certificate) Description {
	head.Kind = "certificate"
	return certificate{
		head, describeHolder(c, profiles.Detect(c)), describePublicKey(c.PublicKey()),
		c.Issuer().String(), c.Serial(), c.NotBefore(), c.NotAfter(), c.NotAfter().Equal(cert.Indefinite()),
		fmt.Sprintf("%X", sha256.Sum256(c.Raw())), describeDetails(c.Algorithm(), c.Extensions(), profiles.Lint(c, profiles.LintOptions{})),
	}
}

// Print implements [Description].
func (c certificate) Print(t cli.Table) {
	c.header.print(t, c.Kind)
	c.holder.print(t)
	c.publicKey.print(t)
	t.Field("Issuer", c.Issuer)
	t.Field("Serial", c.Serial.String())
	now := time.Now()
	t.Field("Not before", cli.FormatTime(c.NotBefore)+noteIf(now.Before(c.NotBefore), "not valid yet"))
	t.Field("Not after", cli.FormatTime(c.NotAfter)+noteIf(c.Indefinite, "indefinite")+noteIf(now.After(c.NotAfter), "expired"))
	t.Field("SHA-256", c.SHA256)
	c.details.print(t)
}
