package main

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// A target is an instruction set.
type target struct {
	name      string
	limbBits  int
	lanes     int    // in one register
	registers int    // how many there are
	prefix    string // of a register's name
	move, and string // the mnemonics that differ
}

var (
	avx2 = target{name: "avx2", limbBits: 29, lanes: 4, registers: 16, prefix: "Y", move: "VMOVDQU", and: "VPAND"}
	ifma = target{name: "ifma", limbBits: 52, lanes: 8, registers: 32, prefix: "Z", move: "VMOVDQU64", and: "VPANDQ"}
)

// limbBytes is the size of one limb of all eight lanes.
const limbBytes = 64

func (t target) limbs(p prime) int { return (p.bits + t.limbBits - 1) / t.limbBits }

// symbol returns a routine's name, such as avx2P256Mul.
func symbol(t target, p prime, name string) string {
	return t.name + strings.ToUpper(p.name) + strings.ToUpper(name[:1]) + name[1:]
}

// An assembly is one file in Go's assembly language, where the destination is the last
// operand, and only the first operand may be in memory.
type assembly struct {
	target
	text      bytes.Buffer
	constants []int64
}

// An operand is a register, a place in memory or an immediate number.
type operand string

func immediate(n int) operand { return operand(fmt.Sprintf("$%d", n)) }

func (o operand) isConstant() bool { return strings.HasSuffix(string(o), "(SB)") }
func (o operand) inMemory() bool   { return strings.HasSuffix(string(o), ")") }

func (a *assembly) emit(mnemonic string, operands ...operand) {
	// AVX-512 copies a constant to all lanes as it reads it.
	if a.target == ifma && len(operands) > 0 && operands[0].isConstant() {
		if mnemonic == a.move {
			mnemonic = "VPBROADCASTQ"
		} else {
			mnemonic += ".BCST"
		}
	}
	a.text.WriteString("\t" + mnemonic)
	separator := " "
	for _, o := range operands {
		a.text.WriteString(separator + string(o))
		separator = ", "
	}
	a.text.WriteString("\n")
}

func (a *assembly) comment(format string, args ...any) {
	fmt.Fprintf(&a.text, "\n\t// "+format+"\n", args...)
}

// constant returns a place in memory that gives the value in every lane.
func (a *assembly) constant(value int64) operand {
	if !slices.Contains(a.constants, value) {
		a.constants = append(a.constants, value)
	}
	return operand(constantName(value) + "(SB)")
}

func constantName(value int64) string { return fmt.Sprintf("const%x<>", uint64(value)) }

func (a *assembly) bytes() []byte {
	file := bytes.NewBufferString(header + "#include \"textflag.h\"\n")
	copies := a.lanes
	if a.target == ifma {
		copies = 1
	}
	for _, value := range a.constants {
		file.WriteString("\n")
		for i := range copies {
			fmt.Fprintf(file, "DATA %s+%d(SB)/8, $%#x\n", constantName(value), 8*i, uint64(value))
		}
		fmt.Fprintf(file, "GLOBL %s(SB), RODATA|NOPTR, $%d\n", constantName(value), 8*copies)
	}
	file.Write(a.text.Bytes())
	return file.Bytes()
}

// pointers names the register that holds each parameter.
var pointers = map[string]operand{"z": "DI", "x": "SI", "y": "DX"}

// A routine is one function while it is being written.
type routine struct {
	*assembly
	prime      prime
	n          int // the number of limbs
	parameters []string

	free    []operand           // unused registers
	scratch operand             // a register for one step's intermediate value
	cached  map[operand]operand // the registers that hold a copy of a place in memory
	columns map[int]operand     // see column.go
	halved  bool                // new columns get half their bias, because they will be doubled
}

func (a *assembly) newRoutine(p prime, name string, parameters ...string) *routine {
	r := &routine{assembly: a, prime: p, n: a.limbs(p), parameters: parameters}
	r.cached = map[operand]operand{}
	r.columns = map[int]operand{}
	for i := range a.registers {
		r.free = append(r.free, operand(fmt.Sprint(a.prefix, i)))
	}
	r.scratch = r.allocate()

	name = symbol(a.target, p, name)
	fmt.Fprintf(&a.text, "\n// func %s(%s *vector)\n", name, strings.Join(parameters, ", "))
	fmt.Fprintf(&a.text, "TEXT ·%s(SB), NOSPLIT, $0-%d\n", name, 8*len(parameters))
	for i, parameter := range parameters {
		r.emit("MOVQ", operand(fmt.Sprintf("%s+%d(FP)", parameter, 8*i)), pointers[parameter])
	}
	if r.target == avx2 { // A register has four lanes, so the body runs twice.
		r.emit("MOVQ", immediate(2), "CX")
		a.text.WriteString("\nhalf:\n")
	}
	return r
}

// end writes the end of the routine.
func (r *routine) end() {
	r.text.WriteString("\n")
	if r.target == avx2 {
		for _, parameter := range r.parameters {
			r.emit("ADDQ", immediate(8*r.lanes), pointers[parameter])
		}
		r.emit("DECQ", "CX")
		r.emit("JNZ", "half")
	}
	r.emit("VZEROUPPER")
	r.emit("RET")
}

// allocate takes an unused register. It panics if there is none.
func (r *routine) allocate() operand {
	register := r.free[0]
	r.free = r.free[1:]
	return register
}

func (r *routine) release(register operand) { r.free = append(r.free, register) }

// limb returns the place of a parameter's limb i.
func limb(parameter string, i int) operand {
	return operand(fmt.Sprintf("%d(%s)", limbBytes*i, pointers[parameter]))
}

// cache copies places in memory into registers, as long as that leaves reserve registers unused.
func (r *routine) cache(reserve int, places ...operand) {
	for _, place := range places {
		if len(r.free) > reserve {
			r.cached[place] = r.allocate()
			r.emit(r.move, place, r.cached[place])
		}
	}
}

// read returns the cheapest operand with the value of o.
func (r *routine) read(o operand) operand {
	if register, ok := r.cached[o]; ok {
		return register
	}
	return o
}

// inRegister returns a register with the value of o. It loads spare if there is none.
func (r *routine) inRegister(o, spare operand) operand {
	o = r.read(o)
	if !o.inMemory() {
		return o
	}
	r.emit(r.move, o, spare)
	return spare
}
