package ca

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"maps"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/index"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// An opensslSource says where the files of a CA are.
type opensslSource struct {
	Name   string // The CA's name in the PKI.
	Index  string // The path of index.txt, if there is one.
	Folder string // Where its certificates are. The default is beside Index.
	Cert   *cert.Certificate
	Key    *keys.PublicKey
	Now    time.Time
}

// A stock is what a CA has issued. The index and the certificates are read
// twice, so that memory holds only serials and paths.
type stock struct {
	opensslSource
	// warnings say where the index, the files and the CRLs disagree.
	warnings []string

	files   map[cert.Serial]source
	indexed map[cert.Serial]int // the line
	loose   []cert.Serial       // in the folder or on a CRL, but not in the index
	crls    foundCRLs

	unreadable map[string]bool // by path

	total        int
	namingSerial int // valid certificates that name the CA's serial
}

// A source is a file of one certificate, or one certificate of a bundle.
type source struct {
	path string
	der  []byte
}

// scanSource reads everything once, so that damage shows before anything is written.
func scanSource(ctx context.Context, from opensslSource) (*stock, error) {
	inventory := &stock{opensslSource: from}
	return inventory, inventory.survey(ctx)
}

// crlNumber returns the highest number of the CA's CRLs, or nil.
func (ad *stock) crlNumber() *big.Int { return ad.crls.number }

func (ad *stock) warnf(format string, args ...any) {
	ad.warnings = append(ad.warnings, fmt.Sprintf(format, args...))
}

func (ad *stock) survey(ctx context.Context) error {
	ad.files, ad.indexed = map[cert.Serial]source{}, map[cert.Serial]int{}
	ad.crls.entries = map[cert.Serial]crl.Entry{}
	ad.unreadable = map[string]bool{}
	listedInIndex := map[cert.Serial]bool{}
	for e, err := range ad.entries(ctx) {
		if err != nil {
			return err
		}
		if first, ok := ad.indexed[e.Serial]; ok {
			return ad.damaged(fmt.Errorf("line %d: the serial %v is in line %d too", e.Line, e.Serial, first))
		}
		ad.indexed[e.Serial] = e.Line
		if !e.RevokedAt.IsZero() {
			listedInIndex[e.Serial] = true
		}
	}
	if err := ad.searchFolder(ctx); err != nil {
		return err
	}
	if err := ad.searchBesideIndex(); err != nil {
		return err
	}
	ad.crls.dropReleasedHolds()

	var takenAsValid, onCRLOnly []cert.Serial
	for serial := range ad.files {
		_, listed := ad.crls.entries[serial]
		if !listed && ad.indexed[serial] == 0 {
			takenAsValid = append(takenAsValid, serial)
		}
	}
	ad.loose = slices.Clone(takenAsValid)
	for serial := range ad.crls.entries {
		if ad.indexed[serial] == 0 {
			ad.loose = append(ad.loose, serial)
		}
		if !listedInIndex[serial] {
			onCRLOnly = append(onCRLOnly, serial)
		}
	}
	slices.SortFunc(ad.loose, compareSerials)
	ad.total = len(ad.indexed) + len(ad.loose)
	ad.warnOfSurvey(takenAsValid, onCRLOnly)
	return nil
}

func compareSerials(a, b cert.Serial) int {
	return cmp.Or(a.Len()-b.Len(), bytes.Compare(a.Bytes(), b.Bytes()))
}

func someSerials(serials []cert.Serial) string {
	return some(project(slices.SortedFunc(slices.Values(serials), compareSerials), cert.Serial.String))
}

// warnOfSurvey says where the index, the files and the CRLs disagree.
func (ad *stock) warnOfSurvey(takenAsValid, onCRLOnly []cert.Serial) {
	if len(ad.unreadable) > 0 {
		ad.warnf("unreadable files were passed over: %s", some(slices.Sorted(maps.Keys(ad.unreadable))))
	}
	if len(onCRLOnly) > 0 {
		ad.warnf("revocations that no index line has were imported from %s: %s", some(ad.crls.paths), someSerials(onCRLOnly))
	}
	switch {
	case ad.Index == "" && ad.crls.paths != nil:
		ad.warnf("without an index, only the revocations in %s are known: dlmsca ca import %s imports a later CRL", some(ad.crls.paths), ad.Name)
	case ad.Index == "":
		ad.warnf("without an index, nothing that the CA has revoked is known: dlmsca ca import %s takes in its last CRL", ad.Name)
	case len(ad.indexed) == 0:
		ad.warnf("%s has no entries: if the CA has issued anything, adopt it again with the right index", ad.Index)
	case len(takenAsValid) > 0:
		ad.warnf("certificates that the index lacks were taken as valid: %s; if some were revoked, dlmsca ca import %s imports the CA's last CRL",
			someSerials(takenAsValid), ad.Name)
	}
	bare := 0
	for serial := range ad.indexed {
		if _, ok := ad.files[serial]; !ok {
			bare++
		}
	}
	if bare > 0 {
		ad.warnf("certificates that are known by their index line alone, so that their keys are not, and could be certified again though revoked: %d", bare)
	}
}

func (ad *stock) damaged(err error) error {
	return hint.With(input.FileError(ad.Index, err), "mend that line, perhaps from index.txt.old; to skip it could drop a revocation")
}

func (ad *stock) entries(ctx context.Context) iter.Seq2[index.Entry, error] {
	return func(yield func(index.Entry, error) bool) {
		if ad.Index == "" {
			return
		}
		info, err := os.Stat(ad.Index)
		if err == nil && !osfile.IsFile(info) {
			err = errors.New("the index must be a file, since it is read twice")
		}
		var file *os.File
		if err == nil {
			file, err = os.Open(ad.Index)
		}
		if err != nil {
			yield(index.Entry{}, input.FileError(ad.Index, err))
			return
		}
		defer file.Close()
		for e, err := range index.Read(file) {
			if err != nil {
				err = ad.damaged(err)
			}
			if !yield(e, cmp.Or(err, ctx.Err())) {
				return
			}
		}
	}
}

var searchedFile = regexp.MustCompile(`(?i)\.(pem|crt|cer|der|p7b|crl)$`)

// usualFolder returns where the owner of an index keeps the certificates, if
// that is beside it. A record never gets its certificate later, and without
// that a key revoked as compromised could be certified again.
func usualFolder(index string) string {
	if index == "" {
		return ""
	}
	dir := filepath.Dir(index)
	for _, layout := range []struct{ sign, search string }{
		{"newcerts", "newcerts"},
		{"issued", "."}, // easy-rsa moves what it revokes or renews to other folders
	} {
		if info, err := os.Stat(filepath.Join(dir, layout.sign)); err == nil && info.IsDir() {
			return filepath.Join(dir, layout.search)
		}
	}
	return ""
}

func (ad *stock) searchFolder(ctx context.Context) error {
	if ad.Folder = cmp.Or(ad.Folder, usualFolder(ad.Index)); ad.Folder == "" {
		return nil
	}
	if info, err := os.Stat(ad.Folder); err != nil || !info.IsDir() {
		return input.FileError(ad.Folder, cmp.Or(err, errors.New("this is not a folder")))
	}
	ad.Key.Precompute()
	return fs.WalkDir(os.DirFS(ad.Folder), ".", func(name string, entry fs.DirEntry, err error) error {
		path := filepath.Join(ad.Folder, name)
		if err != nil || entry.IsDir() || !searchedFile.MatchString(name) {
			return cmp.Or(input.FileError(path, err), ctx.Err())
		}
		found := ad.readFile(path)
		for _, c := range found {
			if _, seen := ad.files[c.Serial()]; seen || !ad.issued(c) {
				continue
			}
			ad.files[c.Serial()] = source{path: path}
			if len(found) > 1 {
				ad.files[c.Serial()] = source{der: c.Raw()}
			}
		}
		return ctx.Err()
	})
}

// readFile returns the certificates in a file, and hands its CRLs to addCRL.
// A key or a CSR is no error. A file that cannot be read is noted for a warning.
func (ad *stock) readFile(path string) []*cert.Certificate {
	certificates, lists, err := readCertificatesAndCRLs(path)
	if err != nil {
		ad.unreadable[path] = true
	}
	for _, list := range lists {
		ad.addCRL(path, list)
	}
	return certificates
}

func readCertificatesAndCRLs(path string) (certificates []*cert.Certificate, lists []*crl.List, err error) {
	info, err := os.Stat(path)
	if err != nil || !osfile.IsFile(info) {
		return nil, nil, err
	}
	data, err := input.ReadFile(path, nil, input.BundleLimit)
	if err != nil {
		return nil, nil, err
	}
	objects, err := input.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	for _, object := range objects {
		switch object.Kind {
		case input.Certificate:
			c, err := cert.Parse(object.DER)
			if err != nil {
				return nil, nil, err
			}
			certificates = append(certificates, c)
		case input.CRL:
			list, err := crl.Parse(object.DER)
			if err != nil {
				return nil, nil, err
			}
			lists = append(lists, list)
		default:
		}
	}
	return certificates, lists, nil
}

// issued reports whether the CA issued c to another. A signature of a kind that
// is not verified here, such as one over SHA-1, is taken on trust.
func (ad *stock) issued(c *cert.Certificate) bool {
	return chain.SameName(c.Issuer(), ad.Cert.Subject()) && !sameKey(c, ad.Cert) && !errors.Is(c.CheckSignature(ad.Key), keys.ErrSignature)
}

// An adoptedRecord is a record on its way into the store.
type adoptedRecord struct {
	*store.Certificate
	stateFromCRL bool // its state comes from a CRL and not from the index
	serialOnly   bool // it has neither an index line nor a file
}

func (ad *stock) recordOf(e index.Entry) (*adoptedRecord, error) {
	e, stateFromCRL := ad.crls.apply(e)
	r := &store.Certificate{CA: ad.Name, Serial: e.Serial, Subject: e.Subject, NotAfter: e.NotAfter, State: store.Valid}
	if title, err := systitle.Parse(e.CommonName); err == nil {
		r.HasTitle, r.Title = true, title
	}
	if from, ok := ad.files[e.Serial]; ok {
		var err error
		if from.der == nil {
			if from.der, err = input.ReadFile(from.path, nil, input.BundleLimit); err != nil {
				return nil, err
			}
		}
		found, err := cert.Decode(from.der)
		if err != nil || found[0].Serial() != e.Serial {
			return nil, fmt.Errorf("%s has changed during the adoption", from.path)
		}
		r = recordOf(ad.Name, found[0])
		if _, named := issuerSerialOf(found[0]); named && e.RevokedAt.IsZero() && r.NotAfter.After(ad.Now) {
			ad.namingSerial++
		}
	}
	serialOnly := r.DER == nil && e.Line == 0
	if serialOnly {
		r.Subject = "(known only from a CRL)"
		r.NotAfter = cert.Indefinite()
	}
	r.Adopted = true
	if !e.RevokedAt.IsZero() {
		r.State, r.Revocation = store.Revoked, store.Revocation{Time: e.RevokedAt, Reason: e.Reason, InvalidSince: e.InvalidSince}
		if e.Reason == cert.CertificateHold {
			r.State = store.OnHold
		}
	}
	return &adoptedRecord{r, stateFromCRL, serialOnly}, nil
}

// each reads the files again and visits a row for each certificate. The index
// comes last, in its own order, because a key is judged by its newest record.
func (ad *stock) each(ctx context.Context, visit func(*adoptedRecord) error) error {
	count := 0
	visitEntry := func(e index.Entry) error {
		r, err := ad.recordOf(e)
		if err != nil {
			return err
		}
		count++
		return visit(r)
	}
	for _, serial := range ad.loose {
		if err := visitEntry(index.Entry{Serial: serial}); err != nil {
			return err
		}
	}
	for e, err := range ad.entries(ctx) {
		if err != nil {
			return err
		}
		if err := visitEntry(e); err != nil {
			return err
		}
	}
	if count != ad.total {
		return fmt.Errorf("%s has changed during the adoption: stop the software that uses it", ad.Index)
	}
	return nil
}

// bringIn commits the CA's certificates, a page at a time.
func (ad *adoption) bringIn(ctx context.Context) error {
	const pageSize = 4 * store.MaxPage
	var page []*adoptedRecord
	done := 0
	flush := func() error {
		err := ad.p.store.Update(ctx, func(tx *store.Tx) error { return ad.write(tx, actorOf(ctx), page) })
		if err != nil {
			return err
		}
		done += len(page)
		page = nil
		if ad.Progress != nil {
			ad.Progress(done, ad.found.total)
		}
		return nil
	}
	err := ad.found.each(ctx, func(r *adoptedRecord) error {
		page = append(page, r)
		if len(page) < pageSize {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// scan reads the files of the other software.
func (ad *adoption) scan(ctx context.Context) (err error) {
	from := opensslSource{Name: ad.Name, Index: ad.Index, Folder: ad.Folder, Cert: ad.cert, Key: ad.key.Public(), Now: ad.p.now()}
	ad.found, err = scanSource(ctx, from)
	return err
}

// write adds what is new, and takes in the revocation of what is not.
func (ad *adoption) write(tx *store.Tx, actor string, page []*adoptedRecord) error {
	known, err := tx.BySerials(project(page, func(r *adoptedRecord) cert.Serial { return r.Serial })...)
	if err != nil {
		return err
	}
	var additions []store.Addition
	var changes []store.Change
	for _, r := range page {
		old := issuedBy(known[r.Serial], ad.Name)
		if old != nil && old.DER == nil && r.DER != nil {
			ad.late++
		}
		switch {
		case old == nil:
			additions = append(additions, store.Addition{Actor: actor, Certificate: r.Certificate})
			if r.State.Listed() {
				ad.listed++
			}
		case old.DER != nil && !r.serialOnly && !old.NotAfter.Equal(r.NotAfter):
			return refuse(BadChain, "CA %q has another certificate with the serial %v on record", ad.Name, r.Serial)
		case r.stateFromCRL && r.State == store.OnHold: // the hold may have been released here since
		case r.State.Listed() && old.State != r.State && old.State != store.Revoked:
			changes = append(changes, store.Change{Actor: actor, ID: old.ID, State: r.State, Revocation: r.Revocation})
		}
	}
	ad.added, ad.changed = ad.added+len(additions), ad.changed+len(changes)
	return cmp.Or(tx.AddCertificates(additions...), tx.ChangeStates(changes...))
}
