/* Times OpenSSL's GOST engine on paramSetB. Usage: rates SECONDS
 * Prints signatures per second, then verifications per second. */
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/engine.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { SAMPLES = 256 };

static void need(int ok, const char *what) {
	if (ok)
		return;
	fprintf(stderr, "cannot %s\n", what);
	ERR_print_errors_fp(stderr);
	exit(1);
}

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
	need(argc == 2, "run without a number of seconds");
	double seconds = atof(argv[1]), start, elapsed;
	long n;

	ENGINE *engine = ENGINE_by_id("gost");
	need(engine && ENGINE_init(engine) && ENGINE_set_default(engine, ENGINE_METHOD_ALL), "load the GOST engine");
	EVP_PKEY *key = NULL;
	EVP_PKEY_CTX *ctx = EVP_PKEY_CTX_new_id(NID_id_GostR3410_2012_256, engine);
	need(ctx && EVP_PKEY_keygen_init(ctx) > 0 && EVP_PKEY_CTX_ctrl_str(ctx, "paramset", "TCB") > 0 &&
	         EVP_PKEY_keygen(ctx, &key) > 0,
	     "make a key");

	static unsigned char sigs[SAMPLES][64];
	const unsigned char digest[] = "thirty-two bytes to stand in for";
	size_t size = sizeof sigs[0];
	ctx = EVP_PKEY_CTX_new(key, engine);
	need(ctx && EVP_PKEY_sign_init(ctx) > 0, "start signing");
	for (start = now(), n = 0; (elapsed = now() - start) < seconds || n < SAMPLES; n++)
		need(EVP_PKEY_sign(ctx, sigs[n % SAMPLES], &size, digest, 32) > 0, "sign");
	printf("%f\n", n / elapsed);

	need(EVP_PKEY_verify_init(ctx) > 0, "start verifying");
	for (start = now(), n = 0; (elapsed = now() - start) < seconds || n < SAMPLES; n++)
		need(EVP_PKEY_verify(ctx, sigs[n % SAMPLES], size, digest, 32) == 1, "verify");
	printf("%f\n", n / elapsed);
	return 0;
}
