package xslices

import (
	"fmt"
	"slices"
	"strings"
)

// Map returns the result of a function for each item of a list.
func Map[T, U any](list []T, of func(T) U) []U {
	out := make([]U, len(list))
	for i, item := range list {
		out[i] = of(item)
	}
	return out
}

// JoinFew joins the first few of a list that may be long.
func JoinFew(list []string) string {
	const few = 10
	if len(list) > few {
		list = append(slices.Clip(list[:few]), fmt.Sprintf("and %d more", len(list)-few))
	}
	return strings.Join(list, ", ")
}
