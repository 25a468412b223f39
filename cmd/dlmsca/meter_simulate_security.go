package main

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// An accessRule is one value of --attribute-access or --method-access.
type accessRule struct {
	member dlms.Member
	mode   uint8
}

// addSecurityFlags adds the flags for what a real meter gets out of band.
func (s *simulateRun) addSecurityFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&s.anchorKeys, "anchor-key", nil, "a `FILE` of CAs' public keys to trust directly; of a certificate, only the key is taken")
	cli.ListFlag(cmd, &s.config.Clients, "client-title", "TITLE", "accept only these management clients; the first is the pre-established one", systitle.Parse)
	cli.ListFlag(cmd, &s.attributeRules, "attribute-access", "RULE", "an attribute's access mode by Green Book Table 35, such as 1/0.0.96.1.1.255/2=0x93", parseAccessRule)
	cli.ListFlag(cmd, &s.methodRules, "method-access", "RULE", "the same for a method, such as 64/0.0.43.0.0.255/8=0x11", parseAccessRule)
	cmd.Flags().StringVar(&s.config.PushTo, "push-to", "", "send a push to this tcp:// or udp:// `ADDRESS` when 40/0.0.25.9.0.255/1 is called")
}

func parseAccessRule(text string) (accessRule, error) {
	name, number, _ := strings.Cut(text, "=")
	member, err := dlms.ParseMember(name)
	if err != nil {
		return accessRule{}, err
	}
	base := 10
	digits, isHex := strings.CutPrefix(strings.ToLower(number), "0x")
	if isHex {
		base = 16
	}
	mode, err := strconv.ParseUint(digits, base, 8)
	if err != nil {
		return accessRule{}, errors.New("expected CLASS/OBIS/INDEX=MODE, where MODE is from 0 to 255, or from 0x00 to 0xFF")
	}
	return accessRule{member, uint8(mode)}, nil
}

// accessModes returns each member's mode. Of two rules for a member, the later one counts.
func accessModes(rules []accessRule) map[dlms.Member]uint8 {
	modes := map[dlms.Member]uint8{}
	for _, rule := range rules {
		modes[rule.member] = rule.mode
	}
	return modes
}

// readSecurityFlags puts the access modes and the directly trusted keys into the configuration.
func (s *simulateRun) readSecurityFlags() error {
	s.config.AttributeAccess = accessModes(s.attributeRules)
	s.config.MethodAccess = accessModes(s.methodRules)
	for _, path := range s.anchorKeys {
		found, err := decodeFile(s.app, path, input.PublicKey.FileLimit(), decodePublicKeys)
		if err != nil {
			return err
		}
		s.config.AnchorKeys = append(s.config.AnchorKeys, found...)
	}
	return nil
}

// decodePublicKeys returns a file's public keys, and those of its certificates.
func decodePublicKeys(data []byte) ([]*keys.PublicKey, error) {
	objects, err := input.Decode(data)
	if err != nil {
		return nil, err
	}
	found := make([]*keys.PublicKey, len(objects))
	for i, o := range objects {
		found[i], err = publicKeyIn(o)
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

func publicKeyIn(o input.Object) (*keys.PublicKey, error) {
	if o.Kind == input.PublicKey {
		return keys.ParsePublicKey(o.DER)
	}
	if o.Kind != input.Certificate {
		return nil, input.WrongKind(o.Kind, input.PublicKey)
	}
	c, err := cert.Parse(o.DER)
	if err != nil {
		return nil, err
	}
	return c.PublicKey()
}
