//go:build !purego

package bulkverify

import "golang.org/x/sys/cpu"

// supported lists what this processor can run, fastest first.
var supported = detect()

func detect() (sets []instructionSet) {
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512IFMA {
		sets = append(sets, instructionSet{"ifma", map[string]*routines{
			"P256": &ifmaP256Routines, "P384": &ifmaP384Routines, "GOST": &ifmaGOSTRoutines,
		}})
	}
	if cpu.X86.HasAVX2 {
		sets = append(sets, instructionSet{"avx2", map[string]*routines{
			"P256": &avx2P256Routines, "P384": &avx2P384Routines, "GOST": &avx2GOSTRoutines,
		}})
	}
	return sets
}
