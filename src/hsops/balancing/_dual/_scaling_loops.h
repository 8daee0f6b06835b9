/* Passes over a C-contiguous m x n matrix W. _scaling_loops.py says what each computes. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "hsops/_native/lanes.h"

/* How the weight of a row follows from its coefficient c and its product with v. */
enum row_weight { GIVEN, TIMES_PRODUCT, OVER_PRODUCT };

INLINE double weight_of_row(enum row_weight rule, double c, double product)
{
    if (rule == OVER_PRODUCT)
        return product > 0 ? c / product : 0.0;
    return rule == TIMES_PRODUCT ? c * product : c;
}

/* Set y = W v and add t W to x, where the weight t[i] may depend on y[i].
 *
 * Rows go in groups of four, so that v and x are read a quarter as often. A group has one row from
 * each quarter of W, which gives the prefetcher four long streams. One loop takes the products of a
 * group a, from memory, and adds the group b before it to x, from the cache. A group that is short
 * repeats the last row, with a weight of zero.
 */
INLINE int products_body(const double *W, ptrdiff_t m, ptrdiff_t n, const double *restrict v,
                         enum row_weight rule, const double *c, double *y, double *restrict x)
{
    const double *a[4] = {W, W, W, W}, *b[4] = {W, W, W, W};
    double t[4] = {0, 0, 0, 0};
    const ptrdiff_t quarter = (m + 3) / 4;
    for (ptrdiff_t i = 0; i < quarter; i++) {
        double y0 = 0, y1 = 0, y2 = 0, y3 = 0;
        for (int k = 0; k < 4; k++)
            a[k] = W + (i + k * quarter < m ? i + k * quarter : m - 1) * n;
#pragma omp simd reduction(+ : y0, y1, y2, y3)
        for (ptrdiff_t j = 0; j < n; j++) {
            y0 += a[0][j] * v[j];
            y1 += a[1][j] * v[j];
            y2 += a[2][j] * v[j];
            y3 += a[3][j] * v[j];
            x[j] += (t[0] * b[0][j] + t[1] * b[1][j]) + (t[2] * b[2][j] + t[3] * b[3][j]);
        }
        const double products[4] = {y0, y1, y2, y3};
        for (int k = 0; k < 4; k++) {
            const ptrdiff_t row = i + k * quarter;
            b[k] = a[k];
            t[k] = 0;
            if (row < m) {
                y[row] = products[k];
                t[k] = weight_of_row(rule, c[row], products[k]);
            }
        }
    }
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        x[j] += (t[0] * b[0][j] + t[1] * b[1][j]) + (t[2] * b[2][j] + t[3] * b[3][j]);
    return 0;
}
DISPATCH(int, products,
         (const double *W, ptrdiff_t m, ptrdiff_t n, const double *v, enum row_weight rule,
          const double *c, double *y, double *x),
         (W, m, n, v, rule, c, y, x))

/* Write diag(u) W diag(v) to out, set y to its row sums, and add its column sums to x. */
INLINE int scale_body(const double *W, ptrdiff_t m, ptrdiff_t n, const double *u,
                      const double *restrict v, double *out, double *y, double *restrict x)
{
    for (ptrdiff_t i = 0; i < m; i++, W += n, out += n) {
        const double row_factor = u[i];
        double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(8)
        for (ptrdiff_t j = 0; j < n; j++) {
            const double cell = W[j] * (row_factor * v[j]);
            out[j] = cell;
            sum += cell;
            x[j] += cell;
        }
        y[i] = sum;
    }
    return 0;
}
DISPATCH(int, scale,
         (const double *W, ptrdiff_t m, ptrdiff_t n, const double *u, const double *v, double *out,
          double *y, double *x),
         (W, m, n, u, v, out, y, x))

INLINE double larger(double a, double b) { return a > b ? a : b; }

/* Set y to the largest entry of each row, and raise x to that of each column. */
INLINE int maxima_body(const double *W, ptrdiff_t m, ptrdiff_t n, double *y, double *restrict x)
{
    for (ptrdiff_t i = 0; i < m; i++, W += n) {
        Lanes in_lanes = broadcast(-INFINITY);
        ptrdiff_t j = 0;
        for (; j + WIDTH <= n; j += WIDTH) {
            Lanes cells = load(W, j, false);
            in_lanes = lanes_max(cells, in_lanes);
            store(x, j, lanes_max(cells, load(x, j, false)), false);
        }
        double most = -INFINITY;
        for (int k = 0; k < WIDTH; k++)
            most = larger(LANE(in_lanes, k), most);
        for (; j < n; j++) {
            most = larger(W[j], most);
            x[j] = larger(W[j], x[j]);
        }
        y[i] = most;
    }
    return 0;
}
DISPATCH(int, maxima, (const double *W, ptrdiff_t m, ptrdiff_t n, double *y, double *x),
         (W, m, n, y, x))

/* Write the least and the largest entry to out. Both are NaN if any entry is. */
INLINE int extremes_body(const double *values, ptrdiff_t size, double *out)
{
    double least = INFINITY, most = -INFINITY;
    int64_t any_nan = 0;
#pragma omp simd reduction(min : least) reduction(max : most) reduction(| : any_nan)
    for (ptrdiff_t c = 0; c < size; c++) {
        least = values[c] < least ? values[c] : least;
        most = larger(values[c], most);
        any_nan |= values[c] != values[c] ? -1 : 0;
    }
    out[0] = any_nan ? NAN : least;
    out[1] = any_nan ? NAN : most;
    return 0;
}
DISPATCH(int, extremes, (const double *values, ptrdiff_t size, double *out), (values, size, out))

/* List the entries that exceed the threshold of their row or of their column, row by row. */
static void sparsify(const double *W, ptrdiff_t m, ptrdiff_t n, const double *row_threshold,
                     const double *col_threshold, ptrdiff_t *starts, uint32_t *restrict cols,
                     double *restrict values)
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < m; i++, W += n) {
        const double of_row = row_threshold[i];
        starts[i] = count;
        /* Every entry is written and few are counted, since a branch would be mispredicted. */
        for (ptrdiff_t j = 0; j < n; j++) {
            cols[count] = (uint32_t)j;
            values[count] = W[j];
            count += W[j] > (col_threshold[j] < of_row ? col_threshold[j] : of_row);
        }
    }
    starts[m] = count;
}

/* Set y = W v and add (c * y) W to x, for a sparsified W. Return -1 if an index is out of range. */
static int sparse_gram_product(const ptrdiff_t *starts, const uint32_t *cols, const double *values,
                               ptrdiff_t count, ptrdiff_t m, ptrdiff_t n, const double *v,
                               const double *c, double *y, double *restrict x)
{
    for (ptrdiff_t i = 0; i < m; i++) {
        const ptrdiff_t start = starts[i], stop = starts[i + 1];
        double product = 0;
        if (start < 0 || stop > count)
            return -1;
        ptrdiff_t k = start;
        for (; k + 1 < stop; k += 2) { /* Pairs halve the chain of dependent additions. */
            if (cols[k] >= (size_t)n || cols[k + 1] >= (size_t)n)
                return -1;
            product += values[k] * v[cols[k]] + values[k + 1] * v[cols[k + 1]];
        }
        if (k < stop) {
            if (cols[k] >= (size_t)n)
                return -1;
            product += values[k] * v[cols[k]];
        }
        y[i] = product;
        const double weight = c[i] * product;
        for (k = start; k < stop; k++)
            x[cols[k]] += weight * values[k];
    }
    return 0;
}

/* Adding this rounds a number below 2^51 to an integer, which then lies in the last bits. */
#define ROUNDER 0x1.8p52

/* Return 2^k for an integer from -1022 to 1023, and zero for -1023. */
INLINE double power_of_two(double k)
{
    double result = k + (ROUNDER + 1023);
    uint64_t bits;
    memcpy(&bits, &result, sizeof bits);
    bits <<= 52;
    memcpy(&result, &bits, sizeof bits);
    return result;
}

/* Return the Taylor series of exp(r) up to r^13, by Estrin's scheme. */
INLINE double taylor_exp(double r)
{
    const double r2 = r * r, r4 = r2 * r2;
    const double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const double high = (1. / 3628800 + r * (1. / 39916800))
        + r2 * (1. / 479001600 + r * (1. / 6227020800));
    return 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
}

#define BATCH 256

/* Set out = exp(Z), as 2^k exp(r) with |r| <= log(2) / 2, and to zero where Z < cutoff.
 *
 * A batch goes through one short loop after another, since the processor cannot overlap the
 * iterations of a single long one. The error is less than one unit in the last place.
 */
INLINE void exponentials_of_batch(const double *Z, int size, double cutoff, double *out)
{
    double k[BATCH], r[BATCH];
#pragma omp simd
    for (int c = 0; c < size; c++)
        r[c] = Z[c] < cutoff ? -746 : Z[c] > 710 ? 710 : Z[c];
    /* log(2) is split in two, so that k times the first part is exact. */
#pragma omp simd
    for (int c = 0; c < size; c++) {
        k[c] = (r[c] * 0x1.71547652b82fep0 + ROUNDER) - ROUNDER;
        r[c] = (r[c] - k[c] * 0x1.62e42feep-1) - k[c] * 0x1.a39ef35793c76p-33;
    }
#pragma omp simd
    for (int c = 0; c < size; c++)
        r[c] = taylor_exp(r[c]);
    /* 2^k comes in two factors, since it may be subnormal or overflow. Underflow is slow, so a
     * result that is sure to be zero gets a factor of zero. */
#pragma omp simd
    for (int c = 0; c < size; c++) {
        const double half = (k[c] / 2 + ROUNDER) - ROUNDER;
        const double other_half = k[c] < -1075 ? -1023 : k[c] - half;
        out[c] = r[c] * power_of_two(half) * power_of_two(other_half);
    }
}

INLINE int exponentials_body(const double *Z, ptrdiff_t size, double cutoff, double *out)
{
    cutoff = larger(cutoff, -746);
    for (ptrdiff_t c = 0; c < size; c += BATCH)
        exponentials_of_batch(Z + c, size - c < BATCH ? (int)(size - c) : BATCH, cutoff, out + c);
    return 0;
}
DISPATCH(int, exponentials, (const double *Z, ptrdiff_t size, double cutoff, double *out),
         (Z, size, cutoff, out))
