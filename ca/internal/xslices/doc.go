// Package xslices holds the few slice functions that package slices lacks.
package xslices
