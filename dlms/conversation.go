package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/capture"
	"github.com/dlmsca/dlmsca/dlms/internal/counterfile"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// The values of [CapturedAPDU.From].
const (
	fromClient = "client"
	fromServer = "server"
)

// maxLearntSecrets limits the sets of transferred keys that are tried on an APDU.
const maxLearntSecrets = 8

// A conversation is what a reader of captured traffic has learnt so far.
type conversation struct {
	options      OpenOptions
	ring         security.KeyRing
	apdus        []CapturedAPDU
	associations map[string]*observedAssociation // by link
	// learnt are the keys after each key_transfer, newest first. Meters differ in
	// when a new key takes effect, so the older keys are tried too.
	learnt []*Secrets
	// unanswered are the indexes of the AAREs whose HLS answers have not both come.
	unanswered map[int]bool
	agreedKey  bool // an earlier APDU agreed a global key
	// seen are the counters of the replay state, or nil.
	seen counterfile.Counters
}

// An observedAssociation is the latest association on one link.
type observedAssociation struct {
	client, server security.Challenger
	mechanism      security.Mechanism
	unciphered     bool
	awaitsAARE     bool
	aare           int // index of the AARE
	dedicated      []byte
	secrets        *Secrets // the keys that opened its latest APDU
	transferred    *Secrets // the keys after its latest successful key_transfer

	action  apdu.Message // the ACTION in progress, with its blocks joined
	result  []byte       // the blocks of its response
	offered *Secrets     // the keys that the ACTION sends, if it is a key_transfer
}

// maxExpanded limits the bytes that V.44 yields in one capture. They all stay in memory.
const maxExpanded = 64 << 20

func newConversation(o OpenOptions) *conversation {
	o.budget = protect.NewExpansionBudget(maxExpanded)
	return &conversation{
		options: o, ring: security.NewKeyRing(o.Keys, o.Certificates),
		associations: map[string]*observedAssociation{}, unanswered: map[int]bool{},
	}
}

func (c *conversation) read(m capture.Message) {
	captured := CapturedAPDU{Line: m.Line, Label: m.Label, Err: m.Err}
	if m.Err == nil {
		captured.Err = c.open(m, &captured)
	}
	c.apdus = append(c.apdus, captured)
}

func (c *conversation) finish() []CapturedAPDU {
	for i := range c.unanswered {
		c.apdus[i].Notes = append(c.apdus[i].Notes, "the capture does not show both HLS answers, so the authentication is not confirmed")
	}
	return c.apdus
}

func (c *conversation) open(m capture.Message, captured *CapturedAPDU) error {
	captured.Carriers = m.Carriers
	acse, err := capture.ParseACSE(m.APDU)
	if err != nil {
		return err
	}
	a := c.associate(m.Link, acse)
	captured.From = senderOf(protect.Name(acse.User))
	if acse.Name != "" {
		captured.From = senderOf(acse.Name)
		captured.Carriers = append(captured.Carriers, acse.Name)
	}
	isRelease := acse.Name == "rlrq" || acse.Name == "rlre"
	isRefusal := acse.Rejected || apdu.Refusal(acse.User) != nil
	captured.ProtectionOptional = a.unciphered || isRelease || isRefusal
	if acse.Rejected {
		captured.Notes = append(captured.Notes, "the server rejects the association")
	}
	if len(acse.User) == 0 {
		return nil
	}
	opened, err := c.openWithKnownKeys(a, acse.User, captured.From)
	if err == nil {
		opened, err = refuseReplay(c.seen, opened)
	}
	opened.Carriers = captured.Carriers
	captured.Opened = opened
	if errors.Is(err, ErrVerify) && c.agreedKey {
		return fmt.Errorf("%w; it may be under the key that was agreed earlier", err)
	}
	if err != nil {
		return err
	}
	if captured.From == "" {
		captured.From = senderOf(opened.Name)
	}
	c.learn(a, captured)
	return nil
}

// senderOf returns which side sends the APDU with this name, or "" if either may.
func senderOf(name string) string {
	switch {
	case name == "", strings.HasPrefix(name, "general-"):
		return ""
	case strings.Contains(name, "notification"), strings.Contains(name, "report"):
		return fromServer
	case name == "aarq", name == "rlrq", strings.HasSuffix(name, "-request"):
		return fromClient
	}
	return fromServer
}

// associate returns the association that an APDU belongs to. An AARQ begins a new
// one, and so does an AARE whose AARQ was not captured.
func (c *conversation) associate(link string, acse capture.ACSE) *observedAssociation {
	a := c.associations[link]
	if a == nil || acse.Name == "aarq" || acse.Name == "aare" && !a.awaitsAARE {
		a = &observedAssociation{dedicated: c.options.Dedicated}
		c.associations[link] = a
	}
	title, _ := systitle.FromBytes(acse.Title) // a title that is absent or malformed stays unknown
	switch acse.Name {
	case "aarq":
		a.client = security.Challenger{Title: title, Challenge: acse.Value}
		a.mechanism = security.Mechanism(acse.Mechanism)
		a.unciphered = acse.Context < apdu.CipheredContext
		a.awaitsAARE = true
	case "aare":
		a.server = security.Challenger{Title: title, Challenge: acse.Value}
		if !a.awaitsAARE {
			a.unciphered = acse.Context < apdu.CipheredContext
		}
		a.awaitsAARE = false
		a.aare = len(c.apdus)
		if a.mechanism.IsHLS() && !acse.Rejected && !c.options.Unverified {
			c.unanswered[a.aare] = true
		}
	}
	return a
}

// senders returns the system titles of the possible senders of a layer that names none.
func (c *conversation) senders(a *observedAssociation, from string) []systitle.Title {
	var titles []systitle.Title
	if from != fromServer {
		titles = append(titles, a.client.Title)
	}
	if from != fromClient {
		titles = append(titles, a.server.Title)
	}
	for i, title := range titles {
		if title == (systitle.Title{}) {
			titles[i] = c.options.Sender
		}
	}
	return slices.Compact(titles)
}

// knownSecrets returns the sets of keys to try, the likeliest first.
func (c *conversation) knownSecrets(a *observedAssociation) []*Secrets {
	all := append(slices.Clone(c.learnt), &c.options.Secrets)
	if a.secrets == nil {
		return all
	}
	all = slices.DeleteFunc(all, func(s *Secrets) bool { return s == a.secrets })
	return slices.Insert(all, 0, a.secrets)
}

// openWithKnownKeys returns the first result that passes. Failing that, it
// returns a malformed one if those are allowed, or else the first failure.
func (c *conversation) openWithKnownKeys(a *observedAssociation, b []byte, from string) (Opened, error) {
	var fallback *Opened
	var fallbackErr error
	o := c.options
	o.Dedicated = a.dedicated
	for _, secrets := range c.knownSecrets(a) {
		o.Secrets = *secrets
		for _, sender := range c.senders(a, from) {
			o.Sender = sender
			opened, err := openLayers(b, o, c.ring)
			if err == nil && !opened.Malformed {
				if len(opened.Layers) > 0 {
					a.secrets = secrets
				}
				return opened, nil
			}
			if fallback == nil || err == nil && fallbackErr != nil {
				fallback = &opened
				fallbackErr = err
			}
		}
	}
	return *fallback, fallbackErr
}

// learn takes system titles, keys and HLS answers from an APDU that opened.
func (c *conversation) learn(a *observedAssociation, captured *CapturedAPDU) {
	var side *security.Challenger
	switch captured.From {
	case fromClient:
		side = &a.client
	case fromServer:
		side = &a.server
	}
	if side != nil && side.Title == (systitle.Title{}) && len(captured.Layers) > 0 {
		if l := captured.Layers[0]; l.Kind == GeneralGloDed && l.Sender != nil && *l.Sender != c.options.Sender {
			side.Title = *l.Sender
		}
	}
	switch captured.Name {
	case "initiate-request":
		initiate, err := apdu.ParseInitiateRequest(captured.Plain)
		if err == nil && len(initiate.DedicatedKey) > 0 && slices.Contains(captured.Carriers, "aarq") {
			captured.Notes = append(captured.Notes, c.learnDedicatedKey(a, initiate.DedicatedKey, captured.Protection))
		}
	case "action-request":
		if request, err := apdu.ParseRequest(captured.Plain); err == nil && a.addRequest(request) {
			c.readAction(a, captured)
		}
	case "action-response":
		if response, err := apdu.ParseResponse(captured.Plain); err == nil && a.addResponse(response) {
			c.readResult(a, response.Result, captured)
			c.readProtectedResult(a, captured)
			a.action = apdu.Message{}
			a.result = nil
		}
	default:
		c.readProtectedData(a, dataprotection.FindInAPDU(captured.Plain), captured)
	}
}

// learnDedicatedKey returns a note on what it did. Anyone on the line can read or
// choose a key that is sent unencrypted, so a tag under it would prove nothing.
func (c *conversation) learnDedicatedKey(a *observedAssociation, key []byte, p Protection) string {
	if !p.Has(Encrypted) && !c.options.Unverified {
		return "sends a dedicated key unencrypted, so that key is not trusted and not used"
	}
	a.dedicated = key
	return "sets the dedicated key"
}

// addRequest reports whether the request completes an ACTION's parameter.
func (a *observedAssociation) addRequest(m apdu.Message) bool {
	switch m.Form {
	case apdu.Normal, apdu.FirstBlock:
		a.action = m
		a.action.Data = bytes.Clone(m.Data)
		a.result = nil
		a.offered = nil
	case apdu.Block:
		a.action.Data = append(a.action.Data, m.Data...)
	}
	return m.Form == apdu.Normal || m.Last
}

// addResponse reports whether the response completes an ACTION's result.
func (a *observedAssociation) addResponse(m apdu.Message) bool {
	a.result = append(a.result, m.Data...)
	return m.Form == apdu.Normal || m.Last
}

// calls reports whether the ACTION in progress invokes this method.
func (a *observedAssociation) calls(class uint16, method byte) bool {
	return a.action.Ref.Class == class && a.action.Ref.Index == method
}

func (c *conversation) readAction(a *observedAssociation, captured *CapturedAPDU) {
	switch {
	case a.calls(setup.AssociationClass, setup.ReplyToHLS):
		captured.HLS = c.checkAnswer(a, a.client, a.server, a.action.Data)
	case a.action.Ref.Class == dataprotection.Class:
		c.readProtectedRequest(a, captured)
	case a.calls(setup.Class, setup.KeyTransfer):
		captured.Notes = append(captured.Notes, c.learnKeys(a)...)
	case a.calls(setup.Class, setup.KeyAgreement):
		c.agreedKey = true
		captured.Notes = append(captured.Notes, "agrees a new key, which cannot be learnt from a capture")
	}
}

func (c *conversation) readResult(a *observedAssociation, result apdu.Result, captured *CapturedAPDU) {
	isHLS := a.calls(setup.AssociationClass, setup.ReplyToHLS)
	switch {
	case isHLS && (result != apdu.Success || len(a.result) == 0):
		captured.Notes = append(captured.Notes, "the server refuses the client's HLS answer")
	case isHLS:
		// In blocks, some meters put "success, with data" before the value.
		captured.HLS = c.checkAnswer(a, a.server, a.client, bytes.TrimPrefix(a.result, []byte{0, 1, 0}))
		delete(c.unanswered, a.aare)
	case a.offered != nil && result == apdu.Success:
		a.transferred = a.offered
	}
}

// checkAnswer checks the Data value with which prover answered verifier's challenge.
func (c *conversation) checkAnswer(a *observedAssociation, prover, verifier security.Challenger, value []byte) *HLSAnswer {
	if c.options.Unverified {
		return nil
	}
	checked := &HLSAnswer{Mechanism: Mechanism(a.mechanism)}
	if len(prover.Challenge) == 0 || len(verifier.Challenge) == 0 {
		checked.Err = security.Errorf(ErrMissing, "the HLS answer cannot be checked without the AARQ and the AARE")
		return checked
	}
	data, err := axdr.ParseData(value)
	var answer []byte
	if err == nil {
		answer, err = data.AsOctets()
	}
	if err != nil {
		checked.Err = security.Errorf(ErrVerify, "the HLS answer is malformed: %w", err)
		return checked
	}
	var failures []error
	for _, secrets := range c.knownSecrets(a) {
		party := security.Party{Secrets: security.Secrets(*secrets), Ring: c.ring}
		err := party.CheckAnswer(a.mechanism, prover, verifier, answer)
		if err == nil {
			return checked
		}
		failures = append(failures, err)
	}
	checked.Err = failures[0]
	return checked
}

// learnKeys unwraps the keys of a key_transfer, and returns a note on each.
func (c *conversation) learnKeys(a *observedAssociation) (notes []string) {
	data, err := axdr.ParseData(a.action.Data)
	if err != nil {
		return nil
	}
	wrapped, err := setup.ParseKeys(data)
	if err != nil {
		return nil
	}
	known := c.knownSecrets(a)
	next := *known[0]
	if a.transferred != nil {
		next = *a.transferred
	}
	for _, w := range wrapped {
		id := KeyID(w.ID)
		key, err := unwrapWithAny(known, a.client.Title, w.Data)
		if err != nil {
			notes = append(notes, fmt.Sprintf("transfers a new %v, which stays unknown: %v", id, err))
			continue
		}
		next.SetKey(id, key)
		a.offered = &next
		notes = append(notes, fmt.Sprintf("transfers a new %v, which is tried on the APDUs that follow", id))
	}
	if a.offered != nil {
		c.learnt = slices.Insert(c.learnt[:min(len(c.learnt), maxLearntSecrets-1)], 0, a.offered)
	}
	return notes
}

// unwrapWithAny unwraps a key with the first master key that fits.
func unwrapWithAny(known []*Secrets, sender systitle.Title, wrapped []byte) ([]byte, error) {
	for _, secrets := range known {
		for _, suite := range []security.Suite{security.Suite0, security.Suite2, security.Suite8} {
			party := security.Party{Suite: suite, Secrets: security.Secrets(*secrets)}
			if key, err := party.UnwrapKey(sender, wrapped); err == nil {
				return key, nil
			}
		}
	}
	return nil, errors.New("the kek is missing or wrong")
}
