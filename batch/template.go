package batch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/templates"
)

// maxTemplates limits the cache, in case the column holds something other than
// template names.
const maxTemplates = 1000

type loadedTemplate struct {
	template *templates.Template
	err      error
}

var errNoTemplate = hint.Suggest(errors.New("the row names no template"), hint.BatchNameRowTemplate)

// template returns the template that a row names, or the default if name is empty.
// It caches the result.
func (r *run) template(ctx context.Context, name string) (*templates.Template, error) {
	loaded, ok := r.templates[name]
	if ok {
		return loaded.template, loaded.err
	}
	if len(r.templates) == maxTemplates {
		return nil, fmt.Errorf("the manifest names more than %d templates", maxTemplates)
	}
	t, err := r.loadTemplate(ctx, name)
	// A manifest often comes from another company, which must not get a CA by
	// changing one cell of thousands.
	if err == nil && t.Profile().IsCA() {
		err = hint.Suggest(fmt.Errorf("template %q is for a CA, and a batch does not issue CA certificates", t.Name()), hint.BatchIssueCAAlone)
		t = nil
	}
	r.templates[name] = loadedTemplate{t, err}
	return t, err
}

func (r *run) loadTemplate(ctx context.Context, name string) (*templates.Template, error) {
	if lower := strings.ToLower(name); slices.Contains(templates.Names(), lower) { // spreadsheets add capitals
		name = lower
	} else if info, err := os.Stat(name); err == nil && !osfile.IsFile(info) && !info.IsDir() { // a pipe would hang the batch
		return nil, fmt.Errorf("%s: %w", name, errNotRegular)
	}
	switch {
	case name == "" && r.opts.Template == nil:
		return nil, errNoTemplate
	case name == "":
		return r.opts.Template, nil
	case r.opts.LoadTemplate != nil:
		return r.opts.LoadTemplate(ctx, name)
	}
	return templates.Load(name)
}
