package protect

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// Expect is what a recipient requires of an APDU.
type Expect struct {
	// Peer is the sender. Every layer must be from Peer to the party that
	// opens it.
	Peer systitle.Title
	// Protection is the least that the layers must give together.
	Protection security.Protection
	Dialect    Dialect

	// ThirdParties lets a layer that names both its parties come from anyone.
	// Such a layer adds nothing to the Protection unless it is from Peer.
	ThirdParties bool
	// AnySigner lets a third party's signature count towards the Protection.
	AnySigner bool
	// LeaveFor, if not nil, is the third party for which a broker opens a reply. The
	// first layer that is addressed to it is left unopened, as the Result's Plain.
	LeaveFor *systitle.Title
	// Capture reads other parties' traffic: any system titles are accepted.
	// Peer, if not zero, is the sender of the layers that name none.
	Capture bool
	// AnySuite takes each layer's suite from the layer, not from the party.
	AnySuite bool
	// Malformed accepts a captured layer that has no tag and does not decrypt
	// to a well-formed APDU, as long as its first byte fits.
	Malformed bool
	// Unverified decrypts a capture, and checks no tag and no signature. Such
	// layers add nothing but Encrypted to the Protection.
	Unverified bool
	// Budget, if not nil, also limits what V.44 expands.
	Budget *ExpansionBudget
}

// An Opened is a layer that was read.
type Opened struct {
	Layer
	Name string // such as glo-get-request
	// Originator is not known for a layer that names none, in a capture
	// whose sender was not given.
	Originator    systitle.Title
	HasOriginator bool
	Suite         security.Suite
	Header        security.Header // of a ciphered layer
	Dialect       Dialect         // if it mattered
	KeyData       []byte          // the wrapped key, or the data of the agreement
	Proof         []byte          // the tag or the signature, if there is one
	// Passed is false for the layer that failed. Its fields are not verified.
	Passed bool
}

// A Result is an APDU without its protection.
type Result struct {
	Plain      []byte
	Name       string   // of the plain APDU; "" if it is not xDLMS
	Layers     []Opened // outermost first
	Protection security.Protection
	Counters   []security.CounterUse // the invocation counters of the layers
	GBCS       *GBCSMessage          // nil for any other APDU
}

// A DialectError is a tag or a signature that other dialects would accept.
type DialectError struct {
	Err      error
	Dialects []Dialect
}

func (e *DialectError) Error() string {
	names := string(e.Dialects[0])
	for _, d := range e.Dialects[1:] {
		names += " or " + string(d)
	}
	return fmt.Sprintf("%v; it would pass in the dialect %s", e.Err, names)
}

func (e *DialectError) Unwrap() error { return e.Err }

// Open removes every layer of an APDU as party p; a plain APDU has none. Only
// when all of them pass, and give the expected protection, does it record
// their counters in the party's ReplayWindow. After an error the Result has the
// layers read so far, and no Plain.
func Open(p *security.Party, want Expect, apdu []byte) (Result, error) {
	if err := errors.Join(want.Dialect.Check(), checkSize(apdu)); err != nil {
		return Result{}, err
	}
	o := &opener{party: *p, want: want}
	plain, err := o.openLayers(apdu)
	if err == nil && !o.protection.Has(want.Protection) {
		err = security.Errorf(security.ErrPolicy, "the APDU's protection is %v, but the policy demands %v", o.protection, want.Protection)
	}
	var gbcs *GBCSMessage
	if err == nil {
		gbcs, err = o.openGBCS(plain)
	}
	if err == nil {
		err = p.ReplayWindow.Accept(o.uses...)
	}
	if err != nil {
		return Result{Layers: o.layers}, err
	}
	return Result{Plain: plain, Name: o.name(plain), Layers: o.layers, Protection: o.protection, Counters: o.uses, GBCS: gbcs}, nil
}

// name returns the name of the plain APDU. It does not mistake the ASN.1 or ZigBee
// payload of a GBCS message for xDLMS, even if the message has no MAC and so was
// opened in the default dialect.
func (o *opener) name(plain []byte) string {
	if o.want.Dialect == GBCS {
		return otherNames[plain[0]] // GBCS uses only the access service and data-notification
	}
	if n := len(o.layers); n > 0 && o.layers[n-1].Kind == GeneralSigning {
		m := security.Message{TransactionID: o.layers[n-1].TransactionID}
		if m.CheckGBCS() == nil && !WellFormed(plain) {
			return otherNames[plain[0]]
		}
	}
	return Name(plain)
}

// An opener is the state of one call of [Open].
type opener struct {
	party      security.Party // a copy, whose Suite follows the layers
	want       Expect
	layers     []Opened
	protection security.Protection
	uses       []security.CounterUse
	macKey     []byte // the key that verified a GBCS MAC
}

func (o *opener) openLayers(apdu []byte) ([]byte, error) {
	for IsProtected(apdu) && !o.leaves(apdu) {
		if len(o.layers) == MaxLayers {
			return nil, fmt.Errorf("the APDU has more than %d layers", MaxLayers)
		}
		name := Name(apdu)
		f, err := parse(apdu)
		if err == nil {
			apdu, err = o.open(f, name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		// What GBCS signs may be ASN.1 or ZigBee, whose tags mean nothing here.
		if f.Kind == GeneralSigning && o.want.Dialect == GBCS && !WellFormed(apdu) {
			break
		}
	}
	return apdu, nil
}

// leaves reports whether an APDU is for the third party of [Expect.LeaveFor].
func (o *opener) leaves(apdu []byte) bool {
	if o.want.LeaveFor == nil {
		return false
	}
	envelope, err := ReadEnvelope(apdu)
	return err == nil && envelope.Recipient == *o.want.LeaveFor
}

func (o *opener) open(f *wireLayer, name string) (content []byte, err error) {
	report := Opened{Layer: f.Layer, Name: name, KeyData: f.keyData}
	if f.Kind != GBCSMAC {
		report.Originator, report.HasOriginator = o.sender(f)
		f.originator = report.Originator
	}
	if f.Kind == GeneralSigning {
		content = f.content
		err = o.verify(f, &report)
	} else {
		content, err = o.decipher(f, &report)
	}
	if err == nil && len(content) == 0 {
		err = errors.New("it holds no APDU")
	}
	if err == nil {
		err = o.checkContent(f, o.verifiedProtection(report.Protection), content)
	}
	report.Passed = err == nil
	o.layers = append(o.layers, report)
	if o.want.Capture || report.Originator == o.want.Peer {
		o.protection |= o.verifiedProtection(report.Protection)
	}
	if o.want.AnySigner {
		o.protection |= o.verifiedProtection(report.Protection) & security.Signed
	}
	return content, err
}

// sender returns the system title that a layer carries or, failing that, the expected one.
func (o *opener) sender(f *wireLayer) (systitle.Title, bool) {
	switch {
	case f.hasOriginator:
		return f.originator, true
	case !o.want.Capture, o.want.Peer != systitle.Title{}:
		return o.want.Peer, true
	case len(o.layers) > 0:
		return o.layers[len(o.layers)-1].Originator, true
	}
	return systitle.Title{}, false
}

func (o *opener) checkParties(f *wireLayer) error {
	addressed := f.Kind == GeneralCiphering || f.Kind == GeneralSigning
	switch {
	case o.want.Capture:
	case addressed && f.Recipient != o.party.Title:
		return security.Errorf(security.ErrPolicy, "it is addressed to %v, not to %v", f.Recipient, o.party.Title)
	case f.originator == o.party.Title:
		return security.Errorf(security.ErrPolicy, "it comes from the recipient's own system title, %v", f.originator)
	case f.originator != o.want.Peer && (!addressed || !o.want.ThirdParties):
		return security.Errorf(security.ErrPolicy, "it comes from %v, not from %v", f.originator, o.want.Peer)
	}
	return nil
}

// checkContent checks that the content is the APDU that the layer announces. No
// authentication tag covers the first byte of a service-specific APDU. In a layer
// without such a tag, only this check can show that the key is wrong.
func (o *opener) checkContent(f *wireLayer, p security.Protection, content []byte) error {
	s, specific := serviceOf(f.tag)
	inner := withoutSignatures(content)
	untagged := "it has no tag, and does not"
	if o.want.Unverified {
		untagged = "it does not"
	}
	fits := !specific || inner[0] == s.plain || s.isRefusedBy(inner)
	switch {
	case p == security.Encrypted && (!fits || Name(content) == ""):
		return security.Errorf(security.ErrVerify, "%s decrypt to the expected kind of APDU: the key or the sender's system title is wrong", untagged)
	case p == security.Encrypted && o.want.Capture && !o.want.Malformed && !WellFormed(content):
		return security.Errorf(security.ErrVerify, "%s decrypt to a well-formed APDU: the key or the sender's system title is wrong, or the APDU is damaged", untagged)
	case !fits:
		return security.Errorf(security.ErrVerify, "its first byte announces %s, but it holds %s", s.name, describe(inner))
	}
	return nil
}

func (o *opener) verify(f *wireLayer, report *Opened) (err error) {
	report.Suite = o.party.Suite
	if err := o.checkParties(f); err != nil {
		return err
	}
	if o.want.Dialect == GBCS {
		if err := f.message().CheckGBCS(); err != nil {
			return err
		}
	}
	if len(f.signature) == 0 {
		report.Suite = security.Suite1
		if o.want.Dialect == GBCS {
			return nil
		}
		return security.Errorf(security.ErrVerify, "its signature is empty, as only the dialect gbcs allows")
	}
	report.Protection = security.Signed
	report.Proof = f.signature
	if o.want.Unverified {
		return nil
	}
	if _, err := o.party.Suite.Curve(); err != nil && !o.want.AnySuite {
		return security.Errorf(security.ErrPolicy, "it is signed, but suite %d is expected, which has no signatures", o.party.Suite)
	}
	suites := []security.Suite{o.party.Suite}
	if o.want.AnySuite {
		suites = o.party.Ring.SigningSuites(f.originator)
		if suites == nil {
			suites = []security.Suite{security.Suite1} // any, to name the missing certificate
		}
	}
	for _, suite := range suites {
		o.party.Suite = suite
		report.Suite = suite
		report.Dialect = o.want.Dialect.For(suite)
		err = checkInDialect(report.Dialect, func(d Dialect) error { return o.party.Verify(f.originator, f.signedData(d), f.signature) })
		if _, passesInOtherDialect := errors.AsType[*DialectError](err); err == nil || passesInOtherDialect {
			break
		}
	}
	return err
}

// checkInDialect runs check in dialect d. A failure names the dialects that pass.
func checkInDialect(d Dialect, check func(Dialect) error) error {
	err := check(d)
	if !errors.Is(err, security.ErrVerify) {
		return err
	}
	others := slices.DeleteFunc([]Dialect{IEC, Values, Gurux}, func(other Dialect) bool { return other == d || check(other) != nil })
	if len(others) == 0 {
		return err
	}
	return &DialectError{err, others}
}
