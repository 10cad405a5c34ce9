/* The kernel for x86 processors with GFNI.

   Multiplying by a factor is linear in a byte's bits, and one instruction applies such an 8 x 8
   matrix to a whole vector. Vectors of 512 bits were no faster on an AMD Zen 4. */

#define GFNI __attribute__((target("avx2,gfni")))
#define GFNI_LANES (GF_STRIP / sizeof(__m256i))

/* For each factor: its matrix, repeated to fill a vector. */
static _Alignas(64) uint8_t bit_matrices[256][TABLE_BYTES];

/* Byte 7 - i of a matrix marks the bits of the operand that add up to bit i of the product. */
static void fill_bit_matrices(void)
{
    for (unsigned factor = 0; factor < 256; factor++)
        for (unsigned at = 0; at < TABLE_BYTES; at++)
            for (unsigned bit = 0; bit < 8; bit++)
                bit_matrices[factor][at] |= (products[factor][1 << bit] >> (7 - at % 8) & 1) << bit;
}

/* `height` is a constant in each caller, so the sums stay in registers. */
GFNI static inline __attribute__((always_inline)) void
gfni_sum_rows(const size_t height, uint8_t *sums, const gf_chunk *chunk, size_t top, size_t offset,
              int fresh)
{
    __m256i (*stored)[GFNI_LANES] = (void *)(sums + top * GF_STRIP);
    __m256i sum[4][GFNI_LANES];
    UNROLLED for (size_t i = 0; i < height; i++)
        UNROLLED for (size_t lane = 0; lane < GFNI_LANES; lane++)
            sum[i][lane] = fresh ? _mm256_setzero_si256() : stored[i][lane];
    for (size_t j = 0; j < chunk->width; j++) {
        const __m256i_u *source = (const void *)(chunk->sources[j] + offset);
        UNROLLED for (size_t i = 0; i < height; i++) {
            const __m256i *matrix =
                (const void *)((const uint8_t *)bit_matrices + chunk->factors[top + i][j]);
            UNROLLED for (size_t lane = 0; lane < GFNI_LANES; lane++)
                sum[i][lane] ^= _mm256_gf2p8affine_epi64_epi8(source[lane], *matrix, 0);
        }
    }
    UNROLLED for (size_t i = 0; i < height; i++)
        UNROLLED for (size_t lane = 0; lane < GFNI_LANES; lane++)
            stored[i][lane] = sum[i][lane];
}

GFNI static void gfni_sum_strip(uint8_t *sums, const gf_chunk *chunk, size_t offset, int fresh)
{
    for (size_t top = 0; top < chunk->height; top += 4)
        switch (chunk->height - top) {
        case 1: gfni_sum_rows(1, sums, chunk, top, offset, fresh); break;
        case 2: gfni_sum_rows(2, sums, chunk, top, offset, fresh); break;
        case 3: gfni_sum_rows(3, sums, chunk, top, offset, fresh); break;
        default: gfni_sum_rows(4, sums, chunk, top, offset, fresh);
        }
}
