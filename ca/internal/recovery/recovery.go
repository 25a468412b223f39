package recovery

import (
	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/store"
)

// PKI is what backup, check and recovery need of an open PKI.
type PKI struct {
	Folder layout.Folder
	// Store is not checked for a rollback, so that nothing is recovered unasked.
	Store        *store.Store
	StoreOptions store.Options
	Reader       *hierarchy.Reader
}
