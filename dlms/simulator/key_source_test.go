package simulator

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const tagGeneralCiphering = 0xDD

// useKeySource restarts a personalised meter, and gives both sides the key source.
func useKeySource(t *testing.T, suite dlms.Suite, source dlms.KeySource) *fixture {
	r := newFixture(t, suite, "")
	r.config.Model.KeySource = source
	r.start()
	if source != dlms.WrappedKey {
		r.personalise()
		r.agreementKeyFor(clientNumber)
	}
	r.client.Model.KeySource = source
	return r
}

func TestKeySourcesInBothDirections(t *testing.T) {
	for suite, sources := range map[dlms.Suite][]dlms.KeySource{
		dlms.Suite0: {dlms.WrappedKey},
		dlms.Suite8: {dlms.WrappedKey},
		dlms.Suite1: {dlms.WrappedKey, dlms.OnePassKey, dlms.StaticKey},
		dlms.Suite2: {dlms.WrappedKey, dlms.OnePassKey, dlms.StaticKey},
		dlms.Suite9: {dlms.WrappedKey, dlms.OnePassKey, dlms.StaticKey},
	} {
		for _, source := range sources {
			r := useKeySource(t, suite, source)
			var counts [2]atomic.Int32 // of requests and of replies
			keyData := map[string]bool{}
			r.meddle(func(request, reply []byte) []byte {
				for i, message := range [][]byte{request, reply} {
					if message[0] != tagGeneralCiphering {
						continue
					}
					opened, _ := dlms.Open(message, dlms.OpenOptions{})
					layer := opened.Layers[0]
					id := layer.Sender.String() + string(layer.TransactionID) + string(layer.KeyData)
					if layer.Key != source || keyData[id] {
						t.Errorf("suite %v, %v: a message has the key source %v, or an earlier key", suite, source, layer.Key)
					}
					keyData[id] = true
					counts[i].Add(1)
				}
				return reply
			})
			r.exercise()
			if counts[0].Load() < 4 || counts[0].Load() != counts[1].Load() {
				t.Errorf("suite %v, %v: %d requests and %d replies", suite, source, counts[0].Load(), counts[1].Load())
			}
		}
	}
}

// In suites 8 and 9 both wrapped keys use the master key's counter, the inner one first.
func TestKeyTransferUnderAWrappedKey(t *testing.T) {
	r := useKeySource(t, dlms.Suite8, dlms.WrappedKey)
	c := r.dial()
	defer c.Close()
	for _, id := range []dlms.KeyID{dlms.GUEK, dlms.KEK, dlms.GUEK} {
		r.ok(c.TransferKey(t.Context(), id, nil, func([]byte) error { return nil }))
	}
	_, err := c.ReadTitle(t.Context())
	r.ok(err)
}

func TestReplyUnderAnotherKeySourceIsRefused(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "").start()
	r.personalise()
	r.client.Model.KeySource = dlms.OnePassKey
	testenv.WantError(t, r.readTitle(t.Context()), "the key source of the meter's reply is guek, but that of the request is one-pass")
}

func TestReplyOfAnEarlierRunIsRefused(t *testing.T) {
	for _, c := range []struct {
		suite  dlms.Suite
		source dlms.KeySource
		want   string
	}{
		{dlms.Suite0, dlms.WrappedKey, "for another transaction"},
		{dlms.Suite1, dlms.OnePassKey, "for another transaction"},
		{dlms.Suite9, dlms.StaticKey, "stale or replayed"},
	} {
		r := useKeySource(t, c.suite, c.source)
		var first []byte
		r.meddle(func(_, reply []byte) []byte {
			if reply[0] != tagGeneralCiphering {
				return reply
			}
			if first == nil {
				first = bytes.Clone(reply)
			}
			return first
		})
		r.ok(r.readTitle(t.Context()))
		r.client.Counters = dlms.OpenCounters(t.TempDir()) // a new process remembers no key
		testenv.WantError(t, r.readTitle(t.Context()), c.want)
	}
}

func TestContradictoryModels(t *testing.T) {
	for model, want := range map[string]string{
		"key_source: static":                            "suite 0 has no",
		"key_source: wrapped\nprotection: none":         "needs requests that are authenticated or encrypted",
		"key_source: wrapped\ndedicated_key: true":      "exclude each other",
		"key_source: wrapped\nciphering: general-glo":   "needs the form general-ciphering",
		"pre_established: true":                         "the meter's system title must be given",
		"pre_established: true\nmechanism: gmac":        "cannot authenticate by gmac",
		"pre_established: true\nuser_id: 1":             "neither a dedicated key nor a client user",
		"pre_established: true\nreply_protection: none": "requests and replies must be authenticated",
	} {
		r := newFixture(t, dlms.Suite0, model)
		r.client.Address = "serial:" + t.TempDir() + "/never-opened"
		testenv.WantError(t, r.readTitle(t.Context()), want)
	}
}
