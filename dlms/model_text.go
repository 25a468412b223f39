package dlms

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
)

// A setting is one field of a Model, as text.
type setting struct {
	get func() string
	set func(text string) error
}

func parsed[T any](target *T, parse func(string) (T, error)) setting {
	return setting{
		get: func() string { return fmt.Sprint(*target) },
		set: func(text string) error {
			value, err := parse(text)
			if err == nil {
				*target = value
			}
			return err
		},
	}
}

// optional is a setting that is nil until it is set.
func optional[T any](target **T, inner func(*T) setting) setting {
	return setting{
		get: func() string {
			if *target == nil {
				return ""
			}
			return inner(*target).get()
		},
		set: func(text string) error {
			value := new(T)
			err := inner(value).set(text)
			if err == nil {
				*target = value
			}
			return err
		},
	}
}

// parseLinkKeySource reads one of the key sources that a model may have.
func parseLinkKeySource(text string) (KeySource, error) {
	sources := []KeySource{UnicastKey, WrappedKey, OnePassKey, StaticKey}
	var names []string
	for _, source := range sources {
		names = append(names, source.String())
	}
	i, err := indexOf[uint8](names, text)
	return sources[i], err
}

// optionalObject is an object's name, or "none" for the zero name.
func optionalObject(target *ObjectName) setting {
	s := parsed(target, func(text string) (ObjectName, error) {
		if strings.EqualFold(text, "none") {
			return ObjectName{}, nil
		}
		return ParseObjectName(text)
	})
	s.get = func() string {
		if *target == (ObjectName{}) {
			return "none"
		}
		return target.String()
	}
	return s
}

// number reads decimal, or hex after 0x. A leading zero does not mean octal.
func number[N uint8 | uint16 | uint32](target *N, least, most N) setting {
	return parsed(target, func(text string) (N, error) {
		digits := text
		base := 10
		if rest, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok {
			digits = rest
			base = 16
		}
		n, err := strconv.ParseUint(digits, base, 32)
		if err != nil || n < uint64(least) || n > uint64(most) {
			return 0, fmt.Errorf("%.40q is not a number from %d to %d", text, least, most)
		}
		return N(n), nil
	})
}

func yesOrNo(target *bool) setting {
	return parsed(target, func(text string) (bool, error) {
		if b, err := strconv.ParseBool(text); err == nil {
			return b, nil
		}
		n, err := indexOf[uint8]([]string{"false", "true", "no", "yes"}, text)
		return n%2 == 1, err
	})
}

func duration(target *time.Duration, least time.Duration) setting {
	return parsed(target, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if err != nil || d < least || d > 24*time.Hour {
			return 0, fmt.Errorf("%.40q is not a time from %v to 24h: write it with a unit, as in 500ms or 30s", text, least)
		}
		return d, nil
	})
}

func (m *Model) settings() map[string]setting {
	ciphering := func(text string) (Ciphering, error) { return indexOf[Ciphering](cipherings, text) }
	return map[string]setting{
		"suite":               parsed(&m.Suite, ParseSuite),
		"mechanism":           parsed(&m.Mechanism, parseMechanism),
		"dialect":             parsed(&m.Dialect, ParseDialect),
		"protection":          parsed(&m.Protection, ParseProtection),
		"reply_protection":    optional(&m.ReplyProtection, func(p *Protection) setting { return parsed(p, ParseProtection) }),
		"access_rights":       yesOrNo(&m.AccessRights),
		"key_source":          parsed(&m.KeySource, parseLinkKeySource),
		"pre_established":     yesOrNo(&m.PreEstablished),
		"user_id":             optional(&m.UserID, func(n *uint8) setting { return number(n, 0, math.MaxUint8) }),
		"signed_replies":      yesOrNo(&m.SignedReplies),
		"sign_hls":            yesOrNo(&m.SignHLS),
		"ciphering":           parsed(&m.Ciphering, ciphering),
		"handshake_ciphering": parsed(&m.Handshake, ciphering),
		"compression":         yesOrNo(&m.Compression),
		"dedicated_key":       yesOrNo(&m.DedicatedKey),
		"reuses_counters":     yesOrNo(&m.ReusesCounters),
		"no_sub_ca":           yesOrNo(&m.NoSubCA),
		"client_address":      number(&m.ClientAddress, 1, math.MaxUint16),
		"signing_address":     number(&m.SigningAddress, 1, math.MaxUint16),
		"public_address":      number(&m.PublicAddress, 1, math.MaxUint16),
		"server_address":      number(&m.ServerAddress, 1, math.MaxUint16),
		"physical_address":    number(&m.PhysicalAddress, 0, 0x3FFF),
		"hdlc_address_size": parsed(&m.AddressSize, func(text string) (uint16, error) {
			n, err := indexOf[uint8]([]string{"1", "2", "4"}, text)
			return 1 << n, err
		}),
		"hdlc_max_info":       number(&m.MaxInfo, 32, 2030),
		"hdlc_retransmit":     duration(&m.Retransmit, time.Millisecond),
		"security_setup":      parsed(&m.SecuritySetup, ParseObjectName),
		"association_object":  parsed(&m.Association, ParseObjectName),
		"counter_object":      optionalObject(&m.CounterObject),
		"confirmation_method": number(&m.ConfirmationMethod, 9, math.MaxUint8),
		"max_pdu":             number(&m.MaxPDU, apdu.MinPDU, math.MaxUint16),
		"conformance":         number(&m.Conformance, 1, 0xFFFFFF),
		"max_counter_jump":    number(&m.MaxCounterJump, 0, math.MaxUint32),
		"timeout":             duration(&m.Timeout, time.Millisecond),
		"deadline":            duration(&m.Deadline, 0),
	}
}

// Set changes one setting, by its name in a model file.
func (m *Model) Set(name, value string) error {
	settings := m.settings()
	s, ok := settings[strings.ReplaceAll(strings.ToLower(name), "-", "_")]
	if !ok {
		names := slices.Sorted(maps.Keys(settings))
		return hint.With(fmt.Errorf("%.40q is not a setting of a meter model", name), "the settings are %s", strings.Join(names, ", "))
	}
	return s.set(strings.TrimSpace(value))
}

// Load applies a meter-model file, which is YAML with a "name: value" line for
// each setting that differs from m's. After an error m is unchanged.
func (m *Model) Load(file []byte) error {
	text, err := input.Text(file)
	if err != nil {
		return err
	}
	var document, second yaml.Node
	text = strings.ReplaceAll(text, "\u00A0", " ") // as pasted from a web page
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return errors.New("it holds no settings")
	} else if err != nil {
		return input.YAMLError(err, text)
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || second.Content[0].Tag != "!!null") {
		return errors.New("it holds more than one YAML document")
	}
	top := document.Content[0]
	if top.Kind != yaml.MappingNode {
		return hint.With(errors.New("it is not a meter model"), `write a "name: value" line for each setting`)
	}
	if err := yamlvalue.CheckMapping(top, "dialect"); err != nil {
		return err
	}
	changed := *m
	seen := map[string]bool{}
	for pair := range slices.Chunk(top.Content, 2) {
		name := strings.ReplaceAll(strings.ToLower(pair[0].Value), "-", "_")
		if seen[name] {
			return fmt.Errorf("line %d: %s is set twice", pair[0].Line, name)
		}
		seen[name] = true
		if yamlvalue.IsEmpty(pair[1]) {
			continue
		}
		if err := changed.Set(name, valueText(pair[1])); err != nil {
			return fmt.Errorf("line %d: %.40s: %w", pair[0].Line, name, err)
		}
	}
	*m = changed
	return nil
}

// valueText returns a scalar, or a list's members with commas between them.
func valueText(n *yaml.Node) string {
	if n.Alias != nil {
		n = n.Alias
	}
	if n.Kind != yaml.SequenceNode {
		return n.Value
	}
	var members []string
	for _, member := range n.Content {
		members = append(members, member.Value)
	}
	return strings.Join(members, ",")
}
