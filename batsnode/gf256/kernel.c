#include "kernel.h"

#include <string.h>

#define POLYNOMIAL 0x11D
/* Sources summed in one sweep along the rows. Their strips must fit the first-level cache. */
#define CHUNK 16
/* Strips between the one being summed and the one being fetched. */
#define AHEAD 3
#define UNROLLED _Pragma("GCC unroll 4")

static uint8_t products[256][256];
static uint8_t inverses[256];
/* For each factor: its products with the 16 low nibbles, then with the 16 high ones. */
static _Alignas(64) uint8_t nibble_products[256][32];

#define TABLE_BYTES sizeof nibble_products[0]

struct gf_chunk {
    const uint8_t *const *sources;
    size_t height, width;
    /* Each factor times TABLE_BYTES, so that the inner loop finds its tables with no shift. */
    uint16_t factors[GF_BAND][CHUNK];
};

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static inline void portable_add_scaled(uint8_t *target, const uint8_t *source, uint8_t factor,
                                       size_t length)
{
    const uint8_t *times = products[factor];
    for (size_t at = 0; at < length; at++)
        target[at] ^= times[source[at]];
}

static void portable_sum_strip(uint8_t *sums, const gf_chunk *chunk, size_t offset, int fresh)
{
    if (fresh)
        memset(sums, 0, chunk->height * GF_STRIP);
    for (size_t i = 0; i < chunk->height; i++)
        for (size_t j = 0; j < chunk->width; j++)
            portable_add_scaled(sums + i * GF_STRIP, chunk->sources[j] + offset,
                                (uint8_t)(chunk->factors[i][j] / TABLE_BYTES), GF_STRIP);
}

static const gf_kernel portable = {"portable", portable_sum_strip, portable_add_scaled};

#if defined(__x86_64__) || defined(__i386__)
#define HAVE_X86
#include <immintrin.h>

/* Stops the compiler from regrouping the sums, which would spill registers. */
#define KEEP(v) __asm__("" : "+x"(v))

#define NAME(name) avx2_##name
#define TARGET __attribute__((target("avx2")))
#define VECTOR __m256i
#define LANES 2
#define ZERO _mm256_setzero_si256()
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)
#define TABLE(p) _mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)(p)))
#define XOR _mm256_xor_si256
#define LOW(v) _mm256_and_si256(v, _mm256_set1_epi8(15))
#define HIGH(v) LOW(_mm256_srli_epi64(v, 4))
#define LOOK_UP _mm256_shuffle_epi8
#include "simd.h"
static const gf_kernel avx2 = {"avx2", avx2_sum_strip, avx2_add_scaled};

#define NAME(name) ssse3_##name
#define TARGET __attribute__((target("ssse3")))
#define VECTOR __m128i
#define LANES 2
#define ZERO _mm_setzero_si128()
#define LOAD(p) _mm_loadu_si128((const __m128i *)(p))
#define STORE(p, v) _mm_storeu_si128((__m128i *)(p), v)
#define TABLE(p) _mm_load_si128((const __m128i *)(p))
#define XOR _mm_xor_si128
#define LOW(v) _mm_and_si128(v, _mm_set1_epi8(15))
#define HIGH(v) LOW(_mm_srli_epi64(v, 4))
#define LOOK_UP _mm_shuffle_epi8
#include "simd.h"
static const gf_kernel ssse3 = {"ssse3", ssse3_sum_strip, ssse3_add_scaled};

#include "gfni.h"
static const gf_kernel gfni = {"gfni", gfni_sum_strip, avx2_add_scaled};

#elif defined(__ARM_NEON) || (defined(__ARM_PCS_VFP) && defined(__linux__) && !defined(__clang__))
#include <arm_neon.h>

#ifdef __ARM_NEON
#define TARGET
#define HAVE_NEON 1
#else /* 32-bit distributions do not assume it, though most boards have it. */
#include <sys/auxv.h>
#define TARGET __attribute__((target("fpu=neon")))
#define HAVE_NEON (getauxval(AT_HWCAP) & HWCAP_ARM_NEON)
#endif

#define KEEP(v) __asm__("" : "+w"(v))

#ifdef __aarch64__
#define LANES 4
#define LOOK_UP vqtbl1q_u8
#else
TARGET static inline uint8x16_t look_up_halves(uint8x16_t table, uint8x16_t nibbles)
{
    uint8x8x2_t halves = {{vget_low_u8(table), vget_high_u8(table)}};
    return vcombine_u8(vtbl2_u8(halves, vget_low_u8(nibbles)),
                       vtbl2_u8(halves, vget_high_u8(nibbles)));
}
#define LANES 2
#define LOOK_UP look_up_halves
#endif

#define NAME(name) neon_##name
#define VECTOR uint8x16_t
#define ZERO vdupq_n_u8(0)
#define LOAD vld1q_u8
#define STORE vst1q_u8
#define TABLE vld1q_u8
#define XOR veorq_u8
#define LOW(v) vandq_u8(v, vdupq_n_u8(15))
#define HIGH(v) vshrq_n_u8(v, 4)
#include "simd.h"
static const gf_kernel neon = {"neon", neon_sum_strip, neon_add_scaled};
#endif

static void fill_tables(void)
{
    uint8_t powers[2 * 255], logarithms[256] = {0};
    unsigned power = 1;
    for (unsigned exponent = 0; exponent < 255; exponent++) {
        powers[exponent] = powers[exponent + 255] = (uint8_t)power;
        logarithms[power] = (uint8_t)exponent;
        power = (power << 1) ^ (power & 0x80 ? POLYNOMIAL : 0);
    }
    for (unsigned a = 1; a < 256; a++) {
        inverses[a] = powers[255 - logarithms[a]];
        for (unsigned b = 1; b < 256; b++)
            products[a][b] = powers[logarithms[a] + logarithms[b]];
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            nibble_products[a][nibble] = products[a][nibble];
            nibble_products[a][16 + nibble] = products[a][nibble << 4];
        }
    }
}

const gf_kernel *const *gf_start(void)
{
    static const gf_kernel *usable[5];
    size_t count = 0;
    fill_tables();
#ifdef HAVE_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni")) {
        fill_bit_matrices();
        usable[count++] = &gfni;
    }
    if (__builtin_cpu_supports("avx2"))
        usable[count++] = &avx2;
    if (__builtin_cpu_supports("ssse3"))
        usable[count++] = &ssse3;
#endif
#ifdef HAVE_NEON
    if (HAVE_NEON)
        usable[count++] = &neon;
#endif
    usable[count] = &portable;
    return usable;
}

/* Rows shorter than a strip are summed from copies that are padded in front. */
static void sum_short_rows(const gf_kernel *kernel, uint8_t *sums, gf_chunk *chunk, size_t length,
                           int fresh)
{
    uint8_t padded[CHUNK][GF_STRIP];
    const uint8_t *sources[CHUNK];
    for (size_t j = 0; j < chunk->width; j++) {
        memset(padded[j], 0, GF_STRIP);
        memcpy(padded[j] + GF_STRIP - length, chunk->sources[j], length);
        sources[j] = padded[j];
    }
    chunk->sources = sources;
    kernel->sum_strip(sums, chunk, 0, fresh);
}

static inline void prefetch(const uint8_t *const *rows, size_t count, size_t offset)
{
    for (size_t j = 0; j < count; j++)
        __builtin_prefetch(rows[j] + offset);
}

/* Sums bytes [start, end) of at most GF_BAND rows into `sums`, strip after strip. A last strip
   that would pass the rows' end is moved back, so that nothing beyond them is read. */
static void sum_tile(const gf_kernel *kernel, uint8_t *sums, const gf_matrix *band,
                     const uint8_t *const *sources, size_t start, size_t end)
{
    gf_chunk chunk;
    chunk.height = band->height;
    size_t first = 0;
    do {
        chunk.sources = sources + first;
        chunk.width = smaller(CHUNK, band->width - first);
        for (size_t i = 0; i < chunk.height; i++) {
            const uint8_t *factors = band->coefficients + i * band->stride + first;
            for (size_t j = 0; j < chunk.width; j++)
                chunk.factors[i][j] = (uint16_t)(factors[j] * TABLE_BYTES);
        }
        if (end < GF_STRIP) {
            sum_short_rows(kernel, sums, &chunk, end, first == 0);
            continue;
        }
        size_t next = first + chunk.width, next_width = smaller(CHUNK, band->width - next);
        uint8_t *strip = sums;
        for (size_t at = start; at < end; at += GF_STRIP, strip += chunk.height * GF_STRIP) {
            /* The rows lie anywhere in memory, too many for the processor to foresee. */
            size_t ahead = at + AHEAD * GF_STRIP;
            if (ahead < end + GF_STRIP)
                prefetch(chunk.sources, chunk.width, smaller(ahead, end - 1));
            if (ahead >= end)
                prefetch(sources + next, next_width, smaller(start + ahead - end, end - 1));
            kernel->sum_strip(strip, &chunk, smaller(at, end - GF_STRIP), first == 0);
        }
    } while ((first += CHUNK) < band->width);
}

static inline void put(uint8_t *restrict target, const uint8_t *restrict sum, size_t length,
                       int add)
{
    if (add)
        for (size_t at = 0; at < length; at++)
            target[at] ^= sum[at];
    else
        memcpy(target, sum, length);
}

void gf_product(const gf_kernel *kernel, uint8_t *const *targets, const gf_matrix *matrix,
                const uint8_t *const *sources, size_t length, int add, uint8_t *scratch)
{
    uint8_t *sums = scratch + (-(uintptr_t)scratch & (GF_STRIP - 1));
    for (size_t start = 0; start < length; start += GF_TILE) {
        size_t end = smaller(start + GF_TILE, length);
        for (size_t top = 0; top < matrix->height; top += GF_BAND) {
            gf_matrix band = {matrix->coefficients + top * matrix->stride, matrix->stride,
                              smaller(GF_BAND, matrix->height - top), matrix->width};
            sum_tile(kernel, sums, &band, sources, start, end);
            for (size_t i = 0; i < band.height; i++) {
                const uint8_t *sum = sums + i * GF_STRIP;
                size_t at = start;
                for (; at + GF_STRIP <= end; at += GF_STRIP, sum += band.height * GF_STRIP)
                    put(targets[top + i] + at, sum, GF_STRIP, add);
                if (at < end)
                    put(targets[top + i] + at, sum + GF_STRIP - (end - at), end - at, add);
            }
        }
    }
}

/* row + (1/lead + 1) * row = row / lead */
static void divide(const gf_kernel *kernel, uint8_t *row, uint8_t lead, size_t length)
{
    kernel->add_scaled(row, row, inverses[lead] ^ 1, length);
}

void gf_reduce(const gf_kernel *kernel, uint8_t *rows, size_t stride, size_t height,
               size_t length, size_t width, int32_t *pivots)
{
    for (size_t i = 0; i < height; i++) {
        uint8_t *row = rows + i * stride;
        size_t pivot = 0;
        while (pivot < width && !row[pivot])
            pivot++;
        pivots[i] = pivot < width ? (int32_t)pivot : -1;
        if (pivot == width)
            continue;
        size_t skip = pivot - pivot % GF_STRIP;
        divide(kernel, row + skip, row[pivot], length - skip);
        for (size_t k = 0; k < height; k++) {
            uint8_t *other = rows + k * stride;
            if (k != i && other[pivot])
                kernel->add_scaled(other + skip, row + skip, other[pivot], length - skip);
        }
    }
}

int gf_extend(const gf_kernel *kernel, uint8_t *basis, uint8_t *vector, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        uint8_t *row = basis + i * length;
        if (!vector[i])
            continue;
        if (!row[i]) {
            kernel->add_scaled(row, vector, inverses[vector[i]], length);
            return 1;
        }
        kernel->add_scaled(vector, row, vector[i], length);
    }
    return 0;
}
