package hint

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// A Step is a next step that a program can word in its own terms, such as flags
// or JSON fields. Its value is the library's wording, as a format for package
// fmt, and names no command or flag. The files steps_*.go list them all.
type Step string

type suggested struct {
	error
	step    Step
	args    []any
	follows bool // it comes after the hint of the wrapped error
}

func (s *suggested) Unwrap() error { return s.error }
func (s *suggested) Hint() string  { return s.text(nil) }

// text returns the hint in the words of w.
func (s *suggested) text(w Wording) string {
	args := slices.Clone(s.args)
	for i, arg := range args {
		if step, ok := arg.(Step); ok {
			args[i] = w.format(step)
		}
	}
	text := fmt.Sprintf(w.format(s.step), args...)
	if s.follows && Of(s.error) != "" {
		return w.Of(s.error) + "; " + text
	}
	return text
}

// Suggest returns err with step as its hint. It returns nil if err is nil. An argument
// may be a Step that has no arguments of its own, and is then worded too.
func Suggest(err error, step Step, args ...any) error {
	if err == nil {
		return nil
	}
	return &suggested{error: err, step: step, args: args}
}

// Append is like [Suggest], but puts step after the hint that err already has.
func Append(err error, step Step, args ...any) error {
	if err == nil {
		return nil
	}
	return &suggested{error: err, step: step, args: args, follows: true}
}

// A Wording holds a program's own formats for steps. Each takes the step's arguments.
type Wording map[Step]string

func (w Wording) format(step Step) string { return cmp.Or(w[step], string(step)) }

// Of is like the function [Of], but words a step as w does, if w has it.
func (w Wording) Of(err error) string {
	text := Of(err)
	for ; err != nil; err = errors.Unwrap(err) {
		// An error further out may repeat the step's hint, as a refusal does.
		if s, ok := err.(*suggested); ok && s.Hint() == text && s.text(w) != text { //nolint:errorlint // the loop unwraps
			return s.text(w)
		}
	}
	// An error type's own Hint method may return a step that has no arguments.
	return w.format(Step(text))
}
