package curve

import "math/big"

// A Curve is a parameter set: y² = x³ + ax + b mod p, with a base point of
// prime order q. There is one value for each, so pointers can be compared.
type Curve struct {
	name             string
	size             int
	cofactor         int
	p, a, b, q, x, y *big.Int
}

// Size returns the length in bytes of a coordinate, a digest and each half
// of a signature: 32 or 64.
func (c *Curve) Size() int { return c.size }

// String returns the name of the parameter set.
func (c *Curve) String() string { return c.name }

// Parameters returns p, b, q and the base point. The caller must not change them.
func (c *Curve) Parameters() (p, b, q, x, y *big.Int) { return c.p, c.b, c.q, c.x, c.y }

// Test256 returns id-GostR3410-2001-TestParamSet, the curve of RFC 7091 section 7.
func Test256() *Curve { return test256 }

// ParamSetB returns the curve of DLMS, also named CryptoPro-A and XchA.
func ParamSetB() *Curve { return paramSetB }

// ParamSetC returns the 256-bit curve also named CryptoPro-B.
func ParamSetC() *Curve { return paramSetC }

// ParamSetD returns the 256-bit curve also named CryptoPro-C and XchB.
func ParamSetD() *Curve { return paramSetD }

// ParamSetA returns the 256-bit twisted Edwards curve, in Weierstrass form.
func ParamSetA() *Curve { return paramSetA }

// Test512 returns id-tc26-gost-3410-2012-512-paramSetTest.
func Test512() *Curve { return test512 }

// ParamSetA512 returns id-tc26-gost-3410-12-512-paramSetA.
func ParamSetA512() *Curve { return paramSetA512 }

// ParamSetB512 returns id-tc26-gost-3410-12-512-paramSetB.
func ParamSetB512() *Curve { return paramSetB512 }

// ParamSetC512 returns the 512-bit twisted Edwards curve, in Weierstrass form.
func ParamSetC512() *Curve { return paramSetC512 }

// The parameter sets that RFC 9215 section 4.2 names.
var (
	test256 = &Curve{
		name: "256-bit test curve", size: 32, cofactor: 1,
		p: number("8000000000000000000000000000000000000000000000000000000000000431"),
		a: number("7"),
		b: number("5fbff498aa938ce739b8e022fbafef40563f6e6a3472fc2a514c0ce9dae23b7e"),
		q: number("8000000000000000000000000000000150fe8a1892976154c59cfc193accf5b3"),
		x: number("2"),
		y: number("8e2a8a0e65147d4bd6316030e16d19c85c97f0a9ca267122b96abbcea7e8fc8"),
	}
	paramSetB = &Curve{
		name: "paramSetB", size: 32, cofactor: 1,
		p: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffd97"),
		a: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffd94"),
		b: number("a6"),
		q: number("ffffffffffffffffffffffffffffffff6c611070995ad10045841b09b761b893"),
		x: number("1"),
		y: number("8d91e471e0989cda27df505a453f2b7635294f2ddf23e3b122acc99c9e9f1e14"),
	}
	paramSetC = &Curve{
		name: "paramSetC", size: 32, cofactor: 1,
		p: number("8000000000000000000000000000000000000000000000000000000000000c99"),
		a: number("8000000000000000000000000000000000000000000000000000000000000c96"),
		b: number("3e1af419a269a5f866a7d3c25c3df80ae979259373ff2b182f49d4ce7e1bbc8b"),
		q: number("800000000000000000000000000000015f700cfff1a624e5e497161bcc8a198f"),
		x: number("1"),
		y: number("3fa8124359f96680b83d1c3eb2c070e5c545c9858d03ecfb744bf8d717717efc"),
	}
	paramSetD = &Curve{
		name: "paramSetD", size: 32, cofactor: 1,
		p: number("9b9f605f5a858107ab1ec85e6b41c8aacf846e86789051d37998f7b9022d759b"),
		a: number("9b9f605f5a858107ab1ec85e6b41c8aacf846e86789051d37998f7b9022d7598"),
		b: number("805a"),
		q: number("9b9f605f5a858107ab1ec85e6b41c8aa582ca3511eddfb74f02f3a6598980bb9"),
		x: number("0"),
		y: number("41ece55743711a8c3cbf3783cd08c0ee4d4dc440d4641a8f366e550dfdb3bb67"),
	}
	paramSetA = &Curve{
		name: "paramSetA", size: 32, cofactor: 4,
		p: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffd97"),
		a: number("c2173f1513981673af4892c23035a27ce25e2013bf95aa33b22c656f277e7335"),
		b: number("295f9bae7428ed9ccc20e7c359a9d41a22fccd9108e17bf7ba9337a6f8ae9513"),
		q: number("400000000000000000000000000000000fd8cddfc87b6635c115af556c360c67"),
		x: number("91e38443a5e82c0d880923425712b2bb658b9196932e02c78b2582fe742daa28"),
		y: number("32879423ab1a0375895786c4bb46e9565fde0b5344766740af268adb32322e5c"),
	}
	test512 = &Curve{
		name: "512-bit test curve", size: 64, cofactor: 1,
		p: number("4531acd1fe0023c7550d267b6b2fee80922b14b2ffb90f04d4eb7c09b5d2d15df1d852741af4704a0458047e80e4546d35b8336fac224dd81664bbf528be6373"),
		a: number("7"),
		b: number("1cff0806a31116da29d8cfa54e57eb748bc5f377e49400fdd788b649eca1ac4361834013b2ad7322480a89ca58e0cf74bc9e540c2add6897fad0a3084f302adc"),
		q: number("4531acd1fe0023c7550d267b6b2fee80922b14b2ffb90f04d4eb7c09b5d2d15da82f2d7ecb1dbac719905c5eecc423f1d86e25edbe23c595d644aaf187e6e6df"),
		x: number("24d19cc64572ee30f396bf6ebbfd7a6c5213b3b3d7057cc825f91093a68cd762fd60611262cd838dc6b60aa7eee804e28bc849977fac33b4b530f1b120248a9a"),
		y: number("2bb312a43bd2ce6e0d020613c857acddcfbf061e91e5f2c3f32447c259f39b2c83ab156d77f1496bf7eb3351e1ee4e43dc1a18b91b24640b6dbb92cb1add371e"),
	}
	paramSetA512 = &Curve{
		name: "512-bit paramSetA", size: 64, cofactor: 1,
		p: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffdc7"),
		a: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffdc4"),
		b: number("e8c2505dedfc86ddc1bd0b2b6667f1da34b82574761cb0e879bd081cfd0b6265ee3cb090f30d27614cb4574010da90dd862ef9d4ebee4761503190785a71c760"),
		q: number("ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff27e69532f48d89116ff22b8d4e0560609b4b38abfad2b85dcacdb1411f10b275"),
		x: number("3"),
		y: number("7503cfe87a836ae3a61b8816e25450e6ce5e1c93acf1abc1778064fdcbefa921df1626be4fd036e93d75e6a50e3a41e98028fe5fc235f5b889a589cb5215f2a4"),
	}
	paramSetB512 = &Curve{
		name: "512-bit paramSetB", size: 64, cofactor: 1,
		p: number("8000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000006f"),
		a: number("8000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000006c"),
		b: number("687d1b459dc841457e3e06cf6f5e2517b97c7d614af138bcbf85dc806c4b289f3e965d2db1416d217f8b276fad1ab69c50f78bee1fa3106efb8ccbc7c5140116"),
		q: number("800000000000000000000000000000000000000000000000000000000000000149a1ec142565a545acfdb77bd9d40cfa8b996712101bea0ec6346c54374f25bd"),
		x: number("2"),
		y: number("1a8f7eda389b094c2c071e3647a8940f3c123b697578c213be6dd9e6c8ec7335dcb228fd1edf4a39152cbcaaf8c0398828041055f94ceeec7e21340780fe41bd"),
	}
	paramSetC512 = &Curve{
		name: "512-bit paramSetC", size: 64, cofactor: 4,
		p: number("fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffdc7"),
		a: number("dc9203e514a721875485a529d2c722fb187bc8980eb866644de41c68e143064546e861c0e2c9edd92ade71f46fcf50ff2ad97f951fda9f2a2eb6546f39689bd3"),
		b: number("b4c4ee28cebc6c2c8ac12952cf37f16ac7efb6a9f69f4b57ffda2e4f0de5ade038cbc2fff719d2c18de0284b8bfef3b52b8cc7a5f5bf0a3c8d2319a5312557e1"),
		q: number("3fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffc98cdba46506ab004c33a9ff5147502cc8eda9e7a769a12694623cef47f023ed"),
		x: number("e2e31edfc23de7bdebe241ce593ef5de2295b7a9cbaef021d385f7074cea043aa27272a7ae602bf2a7b9033db9ed3610c6fb85487eae97aac5bc7928c1950148"),
		y: number("f5ce40d95b5eb899abbccff5911cb8577939804d6527378b8c108c3d2090ff9be18e2d33e3021ed2ef32d85822423b6304f726aa854bae07d0396e9a9addc40f"),
	}
)

func number(hex string) *big.Int {
	n, ok := new(big.Int).SetString(hex, 16)
	if !ok {
		panic("curve: bad constant " + hex)
	}
	return n
}
