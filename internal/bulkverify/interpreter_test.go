package bulkverify

import (
	"math/bits"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// This file interprets the generated assembly. So every machine tests the IFMA routines,
// even one that cannot run them, and a test can plant a fault in any instruction.

type word = [lanes]uint64

// A place is an operand: a constant or immediate value, a register, or a parameter's limb.
type place struct {
	kind  placeKind
	index int // of the register or the parameter
	limb  int
	value word
}

type placeKind int

const (
	inConstant placeKind = iota
	inRegister
	inParameter
)

type instruction struct {
	line string
	run  operation
	// The operands are in Go's order. A move has its source in both a and b.
	a, b, destination place
}

// An operation sets d. The descriptions are those of Intel's manual, volume 2.
type operation func(d, a, b *word)

const low52 = 1<<52 - 1

var operations = map[string]operation{
	"VMOVDQU": func(d, a, _ *word) { *d = *a },
	"VPADDQ": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] + a[i]
		}
	},
	"VPSUBQ": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] - a[i]
		}
	},
	"VPAND": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] & a[i]
		}
	},
	"VPXORQ": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] ^ a[i]
		}
	},
	"VPSLLQ": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] << a[i]
		}
	},
	"VPSRLQ": func(d, a, b *word) {
		for i := range d {
			d[i] = b[i] >> a[i]
		}
	},
	"VPMULUDQ": func(d, a, b *word) {
		for i := range d {
			d[i] = uint64(uint32(b[i])) * uint64(uint32(a[i]))
		}
	},
	"VPMULDQ": func(d, a, b *word) {
		for i := range d {
			d[i] = uint64(int64(int32(b[i])) * int64(int32(a[i])))
		}
	},
	"VPMADD52LUQ": func(d, a, b *word) {
		for i := range d {
			d[i] += (b[i] * a[i]) & low52
		}
	},
	"VPMADD52HUQ": func(d, a, b *word) {
		for i := range d {
			high, low := bits.Mul64(b[i]&low52, a[i]&low52)
			d[i] += high<<12 | low>>52
		}
	},
}

// synonyms gives the AVX2 instructions that do the same to each lane.
var synonyms = strings.NewReplacer("VMOVDQU64", "VMOVDQU", "VPBROADCASTQ", "VMOVDQU", "VPANDQ", "VPAND", ".BCST", "")

// A program is the vector instructions of one routine. It runs on all eight lanes at once,
// so the loop over AVX2's two halves is tested only by running the real routines.
type program []instruction

var registerFiles = sync.Pool{New: func() any { return new([32]word) }}

// leftovers is what a routine finds in the registers. It must not rely on them.
var leftovers = [32]word(slices.Repeat([]word{broadcast(0xDEADBEEFCAFEF00D)}, 32))

func (p program) run(z, x, y *vector) {
	registers := registerFiles.Get().(*[32]word)
	defer registerFiles.Put(registers)
	*registers = leftovers
	parameters := [...]*vector{z, x, y}
	find := func(at *place) *word {
		switch at.kind {
		case inRegister:
			return &registers[at.index]
		case inParameter:
			return &parameters[at.index][at.limb]
		}
		return &at.value
	}
	for i := range p {
		in := &p[i]
		in.run(find(&in.destination), find(&in.a), find(&in.b))
	}
}

func broadcast(value uint64) (w word) {
	for i := range w {
		w[i] = value
	}
	return w
}

// programs returns all routines by their names in lower case, such as "ifmap256mul".
var programs = sync.OnceValue(func() map[string]program {
	all := map[string]program{}
	for set := range limbBits {
		constants := map[string]uint64{}
		var name string
		for line := range strings.Lines(string(must(os.ReadFile("field_" + set + "_amd64.s")))) {
			words := strings.Fields(strings.ReplaceAll(line, ",", ""))
			if len(words) < 3 || words[0] == "//" {
				continue
			}
			switch words[0] {
			case "DATA":
				constants[strings.Split(words[1], "+")[0]] = must(strconv.ParseUint(words[2][1:], 0, 64))
			case "TEXT":
				name = strings.ToLower(strings.TrimSuffix(strings.TrimPrefix(words[1], "·"), "(SB)"))
			case "GLOBL", "MOVQ", "ADDQ":
			default:
				all[name] = append(all[name], parseInstruction(words, constants))
			}
		}
	}
	return all
})

func parseInstruction(words []string, constants map[string]uint64) instruction {
	in := instruction{line: strings.Join(words, " "), run: operations[synonyms.Replace(words[0])]}
	if in.run == nil {
		panic("unknown instruction: " + in.line)
	}
	in.a = parsePlace(words[1], constants)
	in.b = parsePlace(words[len(words)-2], constants)
	in.destination = parsePlace(words[len(words)-1], constants)
	return in
}

func parsePlace(text string, constants map[string]uint64) place {
	offset, base, inMemory := strings.Cut(strings.TrimSuffix(text, ")"), "(")
	switch {
	case text[0] == '$':
		return place{value: broadcast(must(strconv.ParseUint(text[1:], 10, 64)))}
	case !inMemory:
		return place{kind: inRegister, index: must(strconv.Atoi(text[1:]))}
	case base == "SB":
		return place{value: broadcast(constants[offset])}
	}
	parameter := map[string]int{"DI": 0, "SI": 1, "DX": 2}[base]
	return place{kind: inParameter, index: parameter, limb: must(strconv.Atoi(offset)) / 64}
}

var limbBits = map[string]int{"ifma": 52, "avx2": 29}

// interpreted returns a curve's routines of one instruction set.
func interpreted(set string, c *Curve) *routines {
	find := func(name string) func(z, x, y *vector) { return programs()[strings.ToLower(set+c.name+name)].run }
	square := find("square")
	return &routines{
		limbBits: limbBits[set],
		limbs:    (8*c.size + limbBits[set] - 1) / limbBits[set],
		mul:      find("mul"),
		square:   func(z, x *vector) { square(z, x, nil) },
		add:      find("add"),
		sub:      find("sub"),
		twiceAdd: find("twiceAdd"),
		subTwice: find("subTwice"),
		fourSub:  find("fourSub"),
		subEight: find("subEight"),
	}
}
