//go:build !purego

#include "textflag.h"

// Arithmetic modulo p = 2²⁵⁶ - 617. The macros work on an accumulator, R8 (low)
// to R11, and overwrite R12 to R15, AX, BX, CX and DX. An operand is the name
// of a macro that turns an offset into an address. Nothing branches on data.

#define WRAP $617

#define LOAD(a) \
	MOVQ a(0), R8   \
	MOVQ a(8), R9   \
	MOVQ a(16), R10 \
	MOVQ a(24), R11

#define STORE(a) \
	MOVQ R8, a(0)   \
	MOVQ R9, a(8)   \
	MOVQ R10, a(16) \
	MOVQ R11, a(24)

// CARRIED sets AX to what the carry flag is worth.
#define CARRIED \
	SBBQ AX, AX \
	ANDQ WRAP, AX

// FOLD adds AX. After a carry the number is tiny, so there is no other.
#define FOLD \
	ADDQ AX, R8  \
	ADCQ $0, R9  \
	ADCQ $0, R10 \
	ADCQ $0, R11 \
	CARRIED      \
	ADDQ AX, R8

#define ADD(a) \
	ADDQ a(0), R8   \
	ADCQ a(8), R9   \
	ADCQ a(16), R10 \
	ADCQ a(24), R11 \
	CARRIED         \
	FOLD

#define SUB(a) \
	SUBQ a(0), R8   \
	SBBQ a(8), R9   \
	SBBQ a(16), R10 \
	SBBQ a(24), R11 \
	CARRIED         \
	SUBQ AX, R8     \
	SBBQ $0, R9     \
	SBBQ $0, R10    \
	SBBQ $0, R11    \
	CARRIED         \
	SUBQ AX, R8

// HALF adds p to an odd number, and shifts.
#define HALF \
	MOVL R8, BX       \
	ANDL $1, BX       \
	NEGQ BX           \
	MOVQ $-617, AX    \
	ANDQ BX, AX       \
	XORL CX, CX       \
	ADDQ AX, R8       \
	ADCQ BX, R9       \
	ADCQ BX, R10      \
	ADCQ BX, R11      \
	ADCQ $0, CX       \
	SHRQ $1, R9, R8   \
	SHRQ $1, R10, R9  \
	SHRQ $1, R11, R10 \
	SHRQ $1, CX, R11

// ROW adds DX·(b0..b3) to t0..t3, and puts the fifth word in t4, which may
// be one of b0..b3. The low and the high halves each have a carry chain.
#define ROW(b0, b1, b2, b3, t0, t1, t2, t3, t4) \
	XORL  CX, CX     \
	MULXQ b0, AX, BX \
	ADCXQ AX, t0     \
	ADOXQ BX, t1     \
	MULXQ b1, AX, BX \
	ADCXQ AX, t1     \
	ADOXQ BX, t2     \
	MULXQ b2, AX, BX \
	ADCXQ AX, t2     \
	ADOXQ BX, t3     \
	MULXQ b3, AX, t4 \
	ADCXQ AX, t3     \
	ADOXQ CX, t4     \
	ADCXQ CX, t4

// REDUCE takes the 512 bits of R8 to R15 into the accumulator.
#define REDUCE \
	MOVL   WRAP, DX                                \
	ROW(R12, R13, R14, R15, R8, R9, R10, R11, R12) \
	IMUL3Q WRAP, R12, AX                           \
	FOLD

#define MUL(a, b) \
	MOVQ  a(0), DX                                         \
	MULXQ b(0), R8, R9                                     \
	MULXQ b(8), AX, R10                                    \
	ADDQ  AX, R9                                           \
	MULXQ b(16), AX, R11                                   \
	ADCQ  AX, R10                                          \
	MULXQ b(24), AX, R12                                   \
	ADCQ  AX, R11                                          \
	ADCQ  $0, R12                                          \
	MOVQ  a(8), DX                                         \
	ROW(b(0), b(8), b(16), b(24), R9, R10, R11, R12, R13)  \
	MOVQ  a(16), DX                                        \
	ROW(b(0), b(8), b(16), b(24), R10, R11, R12, R13, R14) \
	MOVQ  a(24), DX                                        \
	ROW(b(0), b(8), b(16), b(24), R11, R12, R13, R14, R15) \
	REDUCE

// SQUARE sums the six mixed products in R9 to R14, then doubles them on one
// carry chain while the other adds the four squares.
#define SQUARE(a) \
	MOVQ  a(0), DX        \
	MULXQ a(8), R9, R10   \
	MULXQ a(16), AX, R11  \
	ADDQ  AX, R10         \
	MULXQ a(24), AX, R12  \
	ADCQ  AX, R11         \
	MOVQ  a(24), DX       \
	MULXQ a(8), AX, R13   \
	ADCQ  AX, R12         \
	MULXQ a(16), AX, R14  \
	ADCQ  AX, R13         \
	ADCQ  $0, R14         \
	MOVQ  a(8), DX        \
	MULXQ a(16), AX, BX   \
	ADDQ  AX, R11         \
	ADCQ  BX, R12         \
	ADCQ  $0, R13         \
	ADCQ  $0, R14         \
	XORL  CX, CX          \
	MOVQ  a(0), DX        \
	MULXQ DX, R8, BX      \
	ADCXQ R9, R9          \
	ADOXQ BX, R9          \
	MOVQ  a(8), DX        \
	MULXQ DX, AX, BX      \
	ADCXQ R10, R10        \
	ADOXQ AX, R10         \
	ADCXQ R11, R11        \
	ADOXQ BX, R11         \
	MOVQ  a(16), DX       \
	MULXQ DX, AX, BX      \
	ADCXQ R12, R12        \
	ADOXQ AX, R12         \
	ADCXQ R13, R13        \
	ADOXQ BX, R13         \
	MOVQ  a(24), DX       \
	MULXQ DX, AX, R15     \
	ADCXQ R14, R14        \
	ADOXQ AX, R14         \
	ADCXQ CX, R15         \
	ADOXQ CX, R15         \
	REDUCE

// The coordinates of the point at DI, and of the point at SI.
#define px(i) (0+i)(DI)
#define py(i) (32+i)(DI)
#define pz(i) (64+i)(DI)
#define ax(i) (0+i)(SI)
#define ay(i) (32+i)(SI)

// func mulAsm(z, x, y *element)
TEXT ·mulAsm(SB), NOSPLIT, $0-24
	MOVQ x+8(FP), DI
	MOVQ y+16(FP), SI
	MUL(px, ax)
	MOVQ z+0(FP), DI
	STORE(px)
	RET

// func squareAsm(z, x *element)
TEXT ·squareAsm(SB), NOSPLIT, $0-16
	MOVQ z+0(FP), DI
	MOVQ x+8(FP), SI
	SQUARE(ax)
	STORE(px)
	RET

// The two formulas follow doubleGo and addDistinctGo, reordered so that
// neighbouring products are independent and overlap in the processor.

#define t(i) (0+i)(SP)
#define u(i) (32+i)(SP)
#define slope(i) (64+i)(SP)
#define yy(i) (96+i)(SP)
#define xyy(i) (128+i)(SP)

// func doubleAsm(p *point)
TEXT ·doubleAsm(SB), NOSPLIT, $160-8
	MOVQ p+0(FP), DI
	SQUARE(pz); STORE(t)
	ADD(px); STORE(slope)
	LOAD(px); SUB(t); STORE(t)
	SQUARE(py); STORE(yy)
	MUL(slope, t); STORE(slope)
	HALF; ADD(slope); STORE(slope)
	MUL(px, yy); STORE(xyy)
	SQUARE(yy); STORE(yy)
	SQUARE(slope); SUB(xyy); SUB(xyy); STORE(px)
	LOAD(xyy); SUB(px); STORE(t)
	MUL(py, pz); STORE(pz)
	MUL(t, slope); SUB(yy); STORE(py)
	RET

#define h(i) (64+i)(SP)
#define r(i) (96+i)(SP)
#define hhh(i) (128+i)(SP)
#define v(i) (160+i)(SP)

// func addDistinctAsm(p *point, a *affine)
TEXT ·addDistinctAsm(SB), NOSPLIT, $192-16
	MOVQ p+0(FP), DI
	MOVQ a+8(FP), SI
	SQUARE(pz); STORE(t)
	MUL(t, ax); SUB(px); STORE(h)
	MUL(t, pz); STORE(u)
	SQUARE(h); STORE(t)
	MUL(u, ay); SUB(py); STORE(r)
	MUL(t, h); STORE(hhh)
	MUL(t, px); STORE(v)
	SQUARE(r); SUB(hhh); SUB(v); SUB(v); STORE(px)
	MUL(pz, h); STORE(pz)
	LOAD(v); SUB(px); STORE(t)
	MUL(hhh, py); STORE(u)
	MUL(t, r); SUB(u); STORE(py)
	RET

// func lookupAsm(a *affine, entries []affine, n uint64)
TEXT ·lookupAsm(SB), NOSPLIT, $0-40
	MOVQ         a+0(FP), DI
	MOVQ         entries_base+8(FP), SI
	MOVQ         entries_len+16(FP), CX
	VPBROADCASTQ n+32(FP), Y2           // counts down to the entry wanted
	VPXOR        Y0, Y0, Y0
	VPXOR        Y1, Y1, Y1
	VPXOR        Y3, Y3, Y3
	VPCMPEQQ     Y4, Y4, Y4             // -1

next:
	VPADDQ   Y4, Y2, Y2
	VPCMPEQQ Y2, Y3, Y5
	VPAND    (SI), Y5, Y6
	VPAND    32(SI), Y5, Y7
	VPOR     Y6, Y0, Y0
	VPOR     Y7, Y1, Y1
	ADDQ     $64, SI
	DECQ     CX
	JNZ      next

	VMOVDQU Y0, (DI)
	VMOVDQU Y1, 32(DI)
	VZEROUPPER
	RET
