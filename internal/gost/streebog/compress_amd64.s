//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// A whole block fits one register, and Pi four, so no address depends on data.
//
//	Z0        the key
//	Z1        the state
//	Z2-Z9     scratch
//	Z11       vectors.transpose
//	Z12-Z15   vectors.pi
//	Z16-Z23   vectors.matrices
//	Z24-Z31   vectors.spread

#define XOR3 $0x96

// TERM sets t to what word j of x contributes to the result. After P, byte i of
// that word is byte j of word i.
#define TERM(x, spread, matrices, t) \
	VPERMQ         x, spread, t \
	VGF2P8AFFINEQB $0, matrices, t, t

// LPS substitutes from each half of Pi and picks by the top bit. The terms sum
// to the result with its bytes transposed.
#define LPS(x) \
	VPMOVB2M   x, K1            \
	VMOVDQA64  x, Z2            \
	VPERMI2B   Z13, Z12, x      \
	VPERMI2B   Z15, Z14, Z2     \
	VMOVDQU8   Z2, K1, x        \
	TERM(x, Z24, Z16, Z2)       \
	TERM(x, Z25, Z17, Z3)       \
	TERM(x, Z26, Z18, Z4)       \
	TERM(x, Z27, Z19, Z5)       \
	TERM(x, Z28, Z20, Z6)       \
	TERM(x, Z29, Z21, Z7)       \
	TERM(x, Z30, Z22, Z8)       \
	TERM(x, Z31, Z23, Z9)       \
	VPTERNLOGQ XOR3, Z4, Z3, Z2 \
	VPTERNLOGQ XOR3, Z7, Z6, Z5 \
	VPXORQ     Z9, Z8, Z8       \
	VPTERNLOGQ XOR3, Z8, Z5, Z2 \
	VPERMB     Z2, Z11, x

#define LOAD4(offset, a, b, c, d) \
	VMOVDQU64 (offset+0)(AX), a   \
	VMOVDQU64 (offset+64)(AX), b  \
	VMOVDQU64 (offset+128)(AX), c \
	VMOVDQU64 (offset+192)(AX), d

// func compressAsm(h, n, m *block, v *vectors, constants *[12]block)
TEXT ·compressAsm(SB), NOSPLIT, $0-40
	MOVQ h+0(FP), DI
	MOVQ n+8(FP), BX
	MOVQ m+16(FP), SI
	MOVQ v+24(FP), AX
	MOVQ constants+32(FP), DX

	VMOVDQU64 vectors_transpose(AX), Z11
	LOAD4(vectors_pi, Z12, Z13, Z14, Z15)
	LOAD4(vectors_matrices, Z16, Z17, Z18, Z19)
	LOAD4(vectors_matrices+256, Z20, Z21, Z22, Z23)
	LOAD4(vectors_spread, Z24, Z25, Z26, Z27)
	LOAD4(vectors_spread+256, Z28, Z29, Z30, Z31)

	VMOVDQU64 (DI), Z0
	VMOVDQU64 (SI), Z1
	VPXORQ    (BX), Z0, Z0
	LPS(Z0)
	MOVL      $12, CX

round:
	VPXORQ Z0, Z1, Z1
	VPXORQ (DX), Z0, Z0
	LPS(Z0)
	LPS(Z1)
	ADDQ   $64, DX
	DECL   CX
	JNZ    round

	VPTERNLOGQ XOR3, (SI), Z1, Z0
	VPXORQ     (DI), Z0, Z0
	VMOVDQU64  Z0, (DI)
	VZEROUPPER
	RET
