package report

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/input"
)

// An Item is a result on its way to a report, with what is not printed.
type Item struct {
	Result
	Skipped     bool              // it is only a file that holds nothing to check
	Err         error             // why it is unreadable, with any hint
	Certificate *cert.Certificate // or nil, for the rules of a set
	NoPolicy    bool              // its path is valid, but for none of the policies that were asked for
}

// ItemsOf returns the items for a file's read errors, and for a skipped file.
func ItemsOf(file walk.File) []Item {
	items := make([]Item, 0, len(file.Errors)+len(file.Objects))
	if file.Skipped {
		items = append(items, Item{Result: Result{File: file.Path}, Skipped: true})
	}
	for _, err := range file.Errors {
		items = append(items, Item{Result: Result{File: file.Path, Error: err.Error()}, Err: err})
	}
	return items
}

var kinds = map[input.Kind]Kind{input.Certificate: Certificate, input.Request: CSR, input.CRL: CRL}

// NewItem returns an item without findings for the i-th object of a file.
func NewItem(file walk.File, i int) Item {
	object := file.Objects[i]
	return Item{Result: Result{File: file.Path, Line: object.Line, Index: file.Index(i), Kind: kinds[object.Kind]}}
}

// SetError marks the object as unreadable, unless err is nil.
func (item *Item) SetError(err error) {
	if err != nil {
		item.Err = fmt.Errorf("%s: %w", item.Location(), err)
		item.Error = item.Err.Error()
		item.Profile = ""
	}
}

// SetCertificate fills in what identifies a certificate. Set Profile first.
func (item *Item) SetCertificate(c *cert.Certificate) {
	item.Certificate = c
	item.Issuer = c.Issuer().String()
	item.Serial = c.Serial().String()
	item.SetHolder(c)
}
