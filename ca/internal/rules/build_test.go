package rules

import (
	"testing"
	"time"
)

func TestSerialsAscendWithTimeAndDifferWithin(t *testing.T) {
	now := time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	first, twin, next := newSerial(now), newSerial(now), newSerial(now.Add(time.Millisecond))
	if first == twin || first.String()[:12] != "43BB2CC3D800" || next.String() <= first.String() {
		t.Errorf("%v, %v, %v", first, twin, next)
	}
}
