package shipment

import (
	"bytes"
	"errors"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/vault"
)

// snapshot returns the vault's file, and the numbers of CAs and certificates.
func (c *company) snapshot(t *testing.T) []any {
	t.Helper()
	cas, err := c.pki.CAs(t.Context())
	must(t, err)
	count, err := c.pki.Count(t.Context(), ca.Query{})
	must(t, err)
	return []any{testenv.ReadFile(t, c.vault.Path()), len(cas), count}
}

func TestAnImportNeverGoesBackToAnOlderKey(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	factory := newFactory(t, keys.P256, 2)
	operator := newOperator(t, keys.P256)
	o := operator.importOptions(factory)
	first := export(t, factory.exportOptions(operator.cert))
	newer := []byte("the second guek.")
	factory.addKeys(t, 1, dlms.Secrets{GUEK: newer})
	second := export(t, factory.exportOptions(operator.cert))

	empty := operator.snapshot(t)
	o.DryRun = true
	if r := mustImport(t, first, o); r.Keys.Added != 2 || r.NewCertificates != 4 || !reflect.DeepEqual(operator.snapshot(t), empty) {
		t.Fatalf("a dry run miscounted or changed something: %+v", r.Keys)
	}
	o.DryRun = false
	mustImport(t, first, o)
	imported := operator.snapshot(t)
	if r := mustImport(t, first, o); r.Keys.Unchanged != 2 || r.KnownCertificates != 4 || !reflect.DeepEqual(operator.snapshot(t), imported) {
		t.Fatalf("a second import changed something: %+v", r.Keys)
	}
	if r := mustImport(t, second, o); r.Keys.Updated != 1 {
		t.Errorf("the newer shipment: %+v", r.Keys)
	}
	if r := mustImport(t, first, o); r.Keys.Outdated != 1 || !bytes.Equal(operator.secrets(t, 1).GUEK, newer) {
		t.Errorf("the older shipment: %+v", r.Keys)
	}

	own := []byte("operator's guek.")
	must(t, operator.vault.Confirm(ctx, catest.Title(1), vault.GUEK, own))
	if r := mustImport(t, second, o); r.Keys.Outdated != 1 || !bytes.Equal(operator.secrets(t, 1).GUEK, own) {
		t.Errorf("after a takeover: %+v", r.Keys)
	}
	time.Sleep(5 * time.Millisecond)
	repaired := []byte("after the repair")
	factory.addKeys(t, 1, dlms.Secrets{GUEK: repaired})
	third := export(t, factory.exportOptions(operator.cert))
	_, err := Import(ctx, bytes.NewReader(third), o)
	testenv.WantError(t, err, "4D4D4D0000000001", "given to the meter here")
	o.Replace = true
	if mustImport(t, third, o); !bytes.Equal(operator.secrets(t, 1).GUEK, repaired) {
		t.Error("the repaired meter's key was not taken")
	}

	rival := newFactory(t, keys.P256, 1)
	stolen := export(t, rival.exportOptions(operator.cert))
	o = operator.importOptions(rival)
	_, err = Import(ctx, bytes.NewReader(stolen), o)
	testenv.WantError(t, err, "another manufacturer's meter")
	o.PKI = nil
	o.Replace = true
	_, err = Import(ctx, bytes.NewReader(stolen), o)
	testenv.WantError(t, err, "4D4D4D0000000001", "came from another manufacturer")
}

func TestBadShipmentsAreRefusedAndChangeNothing(t *testing.T) {
	t.Parallel()
	factory := newFactory(t, keys.P256, 2)
	operator := newOperator(t, keys.P256)
	good := string(export(t, factory.exportOptions(operator.cert)))
	signature := regexp.MustCompile(`<ds:Signature>.*</ds:Signature>`).FindString(good)
	secrets := regexp.MustCompile(`<Secret>.*?</Secret>`).FindAllString(good, -1)
	replace := func(pairs ...string) []byte { return []byte(strings.NewReplacer(pairs...).Replace(good)) }
	before := func(tag, text string) []byte { return []byte(strings.Replace(good, tag, text+tag, 1)) }
	sign := func(packages ...*pskc.Package) []byte { return factory.sign(t, operator.cert, version, packages...) }
	changed := func(p *pskc.Package, change func(*pskc.Package)) []byte {
		change(p)
		return sign(p)
	}

	five := factory.certify(t, 5, "meter-datasign", false)
	six := factory.certify(t, 6, "meter-datasign", false)
	meter := *factory
	meter.key = catest.Key(t, keys.P256)
	meter.cert = catest.Issue(t, factory.pki, catest.Request(t, meter.key, 7, "meter-datasign")).Certificate
	stranger := catest.Issue(t, operator.pki, catest.Request(t, catest.Key(t, keys.P256), 5, "meter-datasign")).Certificate
	someoneElse := catest.Issue(t, operator.pki, catest.Request(t, catest.Key(t, keys.P256), 1001, "client-keyagree")).Certificate
	empty := operator.snapshot(t)

	for name, c := range map[string]struct {
		file []byte
		want string
	}{
		"unsigned":             {replace(signature, ""), "it is not signed"},
		"altered lot":          {replace("Zürich", "Bern"), "altered after it was signed"},
		"altered digest":       {before("</ds:DigestValue>", " "), "signature does not verify"},
		"swapped ciphertexts":  {replace(secrets[0], secrets[3], secrets[3], secrets[0]), "altered after it was signed"},
		"appended package":     {before("</KeyContainer>", "<KeyPackage/>"), "altered after it was signed"},
		"truncated":            {[]byte(good[:len(good)/2]), "truncated"},
		"without its end":      {replace("</KeyContainer>", ""), "truncated"},
		"two documents":        {[]byte(good + "<KeyContainer/>"), "follows the end"},
		"empty":                {nil, "it is empty"},
		"not PSKC":             {[]byte("title,guek\n"), "not a PSKC file"},
		"DTD":                  {before("<KeyContainer", `<!DOCTYPE KeyContainer [<!ENTITY a "b">]>`), "it has a DTD"},
		"instruction":          {before("<KeyPackage>", "<?a b?>"), "processing instruction"},
		"second signature":     {replace(signature, signature+signature), "second signature"},
		"nested signature":     {before("</ds:KeyInfo>", signature), "second signature"},
		"unsigned object":      {before("</ds:Signature>", "<ds:Object/>"), "which is not signed"},
		"second reference":     {before("</ds:SignedInfo>", "<ds:Reference/>"), "second Reference"},
		"partial reference":    {replace(`URI=""`, `URI="#a"`), "only a part"},
		"other transform":      {before("</ds:Transforms>", "<ds:Transform/>"), "no other transform"},
		"SHA-1":                {replace("ecdsa-sha256", "ecdsa-sha1"), "not that of a DLMS security suite"},
		"repeated attribute":   {replace("<Key ", `<Key Id="a" `), "is repeated"},
		"deep":                 {before("</KeyPackage>", strings.Repeat("<a>", 20)), "nested more than 16"},
		"wide":                 {before("</KeyPackage>", strings.Repeat("<a/>", 501)), "more than 500"},
		"large":                {before("</SerialNo>", strings.Repeat(" ", 300<<10)), "limit of 256 KiB"},
		"signed by a meter":    {meter.sign(t, operator.cert, version, guekPackage(5, five)), `signed by someone else: it names "CN=4D4D4D0000000007"`},
		"to someone else":      {factory.sign(t, someoneElse, version, guekPackage(5, five)), `addressed to someone else: its keys are encrypted to "CN=4D4D4D00000003E9"`},
		"later format":         {factory.sign(t, operator.cert, "2", guekPackage(5, five)), `format "2"`},
		"no meters":            {sign(), "no meters"},
		"repeated key":         {sign(guekPackage(5, five), guekPackage(5)), "4D4D4D0000000005: its system title is repeated"},
		"repeated title":       {sign(guekPackage(5, five), guekPackage(6, six), guekPackage(5, five)), "4D4D4D0000000005: its system title is repeated"},
		"swapped certificates": {sign(guekPackage(5, six), guekPackage(6, five)), "is for the system title 4D4D4D0000000006, not 4D4D4D0000000005"},
		"no certificate":       {sign(guekPackage(5, five), guekPackage(6)), "4D4D4D0000000006: it has no certificate"},
		"another root":         {sign(guekPackage(5, stranger)), "meter 4D4D4D0000000005: certificate"},
		"signer is shipped":    {sign(guekPackage(1000, factory.cert)), "one of the shipment's own meters"},
		"swapped keys":         {changed(guekPackage(5, five), func(p *pskc.Package) { p.KeyID = guekPackage(6).KeyID }), "keys were swapped"},
		"short key":            {changed(guekPackage(5, five), func(p *pskc.Package) { p.Secret.Value = []byte("short") }), "the guek has 5 bytes"},
		"future key":           {changed(guekPackage(5, five), func(p *pskc.Package) { p.Start = p.Start.AddDate(1, 0, 0) }), "in the future"},
		"no title":             {changed(guekPackage(5, five), func(p *pskc.Package) { p.Serial = "987654321" }), "not a system title"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := Import(t.Context(), bytes.NewReader(c.file), operator.importOptions(factory))
			testenv.WantError(t, err, c.want)
			var refused interface{ Refused() bool }
			if !errors.As(err, &refused) {
				t.Errorf("it is no refusal: %v", err)
			}
			if !reflect.DeepEqual(operator.snapshot(t), empty) {
				t.Fatal("something was changed")
			}
		})
	}

	o := operator.importOptions(factory)
	o.Anchors = operator.cas[1:]
	_, err := Import(t.Context(), strings.NewReader(good), o)
	testenv.WantError(t, err, "the signer is not valid")

	// A comment is not signed, so it must not cut a value short. Line ends may change in transfer.
	file := replace("<SerialNo>4D4D", "<SerialNo>4D<!-- -->4D", "\n", "\r\n")
	if r := mustImport(t, append([]byte("\uFEFF"), file...), operator.importOptions(factory)); r.Keys.Added != 2 {
		t.Errorf("%+v", r.Keys)
	}
}

func TestAnIncompleteLotIsRefusedByName(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	f := newFactory(t, keys.P256, 6)
	f.certify(t, 1, "meter-datasign", false) // The superseded certificate is no obstacle.
	must(t, f.vault.Propose(ctx, catest.Title(2), vault.GUEK, []byte("a candidate guek")))
	f.certify(t, 3, "meter-keyagree", true)
	_, err := f.pki.Revoke(ctx, []ca.Selector{{Title: new(catest.Title(4)), Profile: "datasign"}}, ca.RevokeOptions{Reason: cert.KeyCompromise})
	must(t, err)
	must(t, f.vault.Add(ctx, catest.Title(5), "", dlms.Secrets{GAK: []byte("the line's gak..")}))
	must(t, f.vault.Add(ctx, catest.Title(6), "another lot", dlms.Secrets{}))
	f.addKeys(t, 7, secretsOf(7))
	f.certify(t, 8, "meter-datasign", false)
	f.addKeys(t, 9, secretsOf(9))
	f.certify(t, 9, "meter-datasign", false)
	f.addKeys(t, 10, dlms.Secrets{GUEK: secretsOf(10).GUEK, Password: []byte("1")})
	f.certify(t, 10, "meter-datasign", false)
	f.certify(t, 10, "meter-keyagree", false)

	o := f.exportOptions(nil)
	o.Passphrase = []byte("shared")
	var file bytes.Buffer
	_, err = Export(ctx, &file, o)
	refused, _ := errors.AsType[vault.Refusal](err)
	want := []string{
		"02: its new guek is not proved", "03: its keyagree certificate .* is pending", `04: its datasign certificate .* is revoked \(keyCompromise\)`,
		"05: it still has its initial gak", "07: it has no certificate", "08: the vault has no keys", "09: it has no keyagree certificate", "0A: it has no kek",
	}
	if len(refused) != len(want) || file.Len() > 0 {
		t.Fatalf("%d bytes written, and refused: %v", file.Len(), []*vault.MeterError(refused))
	}
	for i, problem := range refused {
		if !regexp.MustCompile(want[i]).MatchString(problem.Error()) {
			t.Errorf("got %q, want %q", problem, want[i])
		}
		if problem.Title != catest.Title(5) {
			o.Exclude = append(o.Exclude, problem.Title)
		}
	}
	f.addKeys(t, 1, dlms.Secrets{GAK: []byte("a gak of its own")})
	o.WithInitialKeys = true
	s, err := Export(ctx, &file, o)
	must(t, err)
	wantFirst := Meter{Title: catest.Title(1), Keys: []vault.Name{vault.GUEK, vault.GAK, vault.KEK, vault.Password}, Certificates: 2}
	if len(s.Meters) != 2 || !reflect.DeepEqual(s.Meters[0], wantFirst) || len(s.Warnings) != 1 {
		t.Errorf("%+v, %q", s.Meters, s.Warnings)
	}
}

func TestAnExportWarnsOfSharedKeys(t *testing.T) {
	t.Parallel()
	f := newFactory(t, keys.P256, 3)
	for n := 1; n <= 3; n++ {
		f.addKeys(t, n, dlms.Secrets{GBEK: []byte("the fleet's gbek")})
	}
	f.addKeys(t, 3, dlms.Secrets{GUEK: secretsOf(1).GUEK})
	s, err := Export(t.Context(), &bytes.Buffer{}, f.exportOptions(newOperator(t, keys.P256).cert))
	must(t, err)
	want := []string{"some meters have the same guek, such as 4D4D4D0000000001 and 4D4D4D0000000003"}
	if !slices.Equal(s.Warnings, want) {
		t.Errorf("warnings: %q", s.Warnings)
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(testenv.ReadFile(f, "testdata/format1/lot.xml"))
	f.Add([]byte(`<KeyContainer Version="1.0" xmlns="urn:ietf:params:xml:ns:keyprov:pskc"><KeyPackage><a:b/></KeyPackage></KeyContainer>`))
	original, err := Inspect(f.Context(), bytes.NewReader(testenv.ReadFile(f, "testdata/format1/lot.xml")))
	must(f, err)
	f.Fuzz(func(t *testing.T, file []byte) {
		s, err := Inspect(t.Context(), bytes.NewReader(file))
		if err != nil {
			return
		}
		// Only one file was ever signed with this key.
		if sameKey(s.Signer, original.Signer) && (s.Lot != original.Lot || !reflect.DeepEqual(s.Meters, original.Meters) || !slices.EqualFunc(s.CAs, original.CAs, sameCertificate)) {
			t.Errorf("an altered file passed: %+v", s)
		}
	})
}

// TestFormat1 reads a file that must stay readable for ever. Its signer expires, so
// the test stops short of validating the certificates.
func TestFormat1(t *testing.T) {
	key, err := keys.DecodePrivateKey(testenv.ReadFile(t, "testdata/format1/customer.key"), nil)
	must(t, err)
	file := testenv.ReadFile(t, "testdata/format1/lot.xml")
	summary, err := Inspect(t.Context(), bytes.NewReader(file))
	must(t, err)
	in := &importer{ImportOptions: ImportOptions{Signer: summary.Signer, Key: key}}
	must(t, in.read(t.Context(), bytes.NewReader(file)))
	meters, err := in.decrypt()
	must(t, err)
	want, err := dlms.ReadKeyFile("testdata/format1/4D4D4D0000BC614E.yaml")
	must(t, err)
	if len(meters) != 1 || meters[0].Lot != "2026-07" || !reflect.DeepEqual(meters[0].Secrets(), want.Secrets) {
		t.Errorf("%+v", meters)
	}
}
