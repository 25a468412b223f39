/* Prints how many GOST R 34.10-2012 signatures a second OpenSSL's engine makes
 * and verifies on paramSetB. "openssl speed" cannot measure them.
 * The first argument is how many to make. OPENSSL_CONF must load the engine. */
#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static void check(int ok) {
	if (ok <= 0) {
		ERR_print_errors_fp(stderr);
		exit(1);
	}
}

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
	check(argc == 2);
	int n = atoi(argv[1]);
	unsigned char digest[32] = "any thirty-two bytes will do...";
	unsigned char(*signatures)[64] = calloc(n, 64);
	EVP_PKEY *key = NULL;

	check(signatures && OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CONFIG, NULL));
	EVP_PKEY_CTX *ctx = EVP_PKEY_CTX_new_id(NID_id_GostR3410_2012_256, NULL);
	check(ctx && EVP_PKEY_keygen_init(ctx) > 0);
	check(EVP_PKEY_CTX_ctrl_str(ctx, "paramset", "TCB"));
	check(EVP_PKEY_keygen(ctx, &key));
	ctx = EVP_PKEY_CTX_new(key, NULL);

	check(ctx && EVP_PKEY_sign_init(ctx) > 0);
	double start = now();
	for (int i = 0; i < n; i++) {
		size_t size = 64;
		check(EVP_PKEY_sign(ctx, signatures[i], &size, digest, sizeof digest));
	}
	double signing = now() - start;

	check(EVP_PKEY_verify_init(ctx));
	start = now();
	for (int i = 0; i < n; i++)
		check(EVP_PKEY_verify(ctx, signatures[i], 64, digest, sizeof digest));
	printf("%f %f\n", n / signing, n / (now() - start));
	return 0;
}
