package hint

import (
	"errors"
	"fmt"
)

// A Step is a next step that a program can word in its own terms, such as flags
// or JSON fields. Its value is the library's wording, as a format for package
// fmt, and names no command or flag. The files steps_*.go list them all.
type Step string

type suggested struct {
	error
	step Step
	args []any
}

func (s *suggested) Unwrap() error { return s.error }
func (s *suggested) Hint() string  { return fmt.Sprintf(string(s.step), s.args...) }

// Suggest returns err with step as its hint. It returns nil if err is nil.
func Suggest(err error, step Step, args ...any) error {
	if err == nil {
		return nil
	}
	return &suggested{err, step, args}
}

// A Wording holds a program's own formats for steps. Each takes the step's arguments.
type Wording map[Step]string

// Of is like the function [Of], but words a step as w does, if w has it.
func (w Wording) Of(err error) string {
	text := Of(err)
	for ; err != nil; err = errors.Unwrap(err) {
		// An error further out may repeat the step's hint, as a refusal does.
		if s, ok := err.(*suggested); ok && s.Hint() == text && w[s.step] != "" {
			return fmt.Sprintf(w[s.step], s.args...)
		}
	}
	return text
}
