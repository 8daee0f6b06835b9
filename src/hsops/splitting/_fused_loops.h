/* The fused step of the splitting methods. _fused.py derives it, and defines Z, x and d. A+ is the
 * pseudoinverse. _fused_loops.pyi describes the two ways to run the step, `sweep` and the Queue.
 * All arithmetic is in float64. */
#include "hsops/_native/matrix.h"
#include "hsops/margins/_pinv.h"

typedef struct {
    bool dykstra, douglas_rachford; /* With neither, it is alternating projections. */
    bool integer;                   /* Whether the box holds only whole numbers. */
} Variant;

INLINE double into_box(double z, double lower, double upper, bool integer)
{
    z = z > lower ? z : lower;
    z = z < upper ? z : upper;
    return integer ? rint(z) : z;
}

INLINE Lanes lanes_into_box(Lanes z, Lanes lower, Lanes upper, bool integer)
{
    z = lanes_min(lanes_max(z, lower), upper);
    if (integer)
        z = lanes_rint(z);
    return z;
}

/* ---- One large matrix, row by row ---- */

typedef struct {
    Matrix Z, lower, upper; /* The bounds are both float64, or both of the type of Z. */
    const double *v, *e, *f, *u;
    double *row_sums, *column_sums;
    bool clip_first, integer;
    bool unit_weights; /* Whether e and f are all ones. `sweep` sets it. */
} Sweep;

INLINE bool all_ones(const double *weights, ptrdiff_t length)
{
    bool ones = true;
    for (ptrdiff_t k = 0; k < length; k++)
        ones &= weights[k] == 1;
    return ones;
}

INLINE Lanes e_from(Sweep s, ptrdiff_t j)
{
    return s.unit_weights ? broadcast(1) : load(s.e, j, false);
}

/* Add WIDTH entries of the point, from column j on, to the sums of their row and their columns. */
INLINE void add_to_sums(Sweep s, Lanes point, ptrdiff_t j, double f_i, Lanes *sums, Lanes *squares)
{
    *sums += point * e_from(s, j);
    *squares += point * point;
    store(s.column_sums, j, load(s.column_sums, j, false) + point * f_i, false);
}

INLINE double sweep_typed(Sweep s, bool single, bool single_bounds)
{
    ptrdiff_t n = s.Z.columns, whole = n - n % WIDTH;
    double squared_norm = 0;
    for (ptrdiff_t i = 0; i < s.Z.rows; i++) {
        void *cells = row_address(s.Z, i);
        const void *lowers = row_address(s.lower, i), *uppers = row_address(s.upper, i);
        double v_i = s.v[i], f_i = s.unit_weights ? 1 : s.f[i];
        Lanes sums = broadcast(0), squares = broadcast(0);
        for (ptrdiff_t j = 0; j < whole; j += WIDTH) {
            read_ahead(cells, j, single);
            Lanes lower = load(lowers, j, single_bounds), upper = load(uppers, j, single_bounds);
            Lanes z = load(cells, j, single);
            if (s.clip_first)
                z = lanes_into_box(z, lower, upper, s.integer);
            z -= v_i * e_from(s, j) + f_i * load(s.u, j, false);
            store(cells, j, z, single);
            if (!single)
                add_to_sums(s, lanes_into_box(z, lower, upper, s.integer), j, f_i, &sums, &squares);
        }
        /* Storing a float32 rounds it. To read the row again is quicker than to round it above. */
        for (ptrdiff_t j = 0; single && j < whole; j += WIDTH) {
            Lanes lower = load(lowers, j, single_bounds), upper = load(uppers, j, single_bounds);
            Lanes z = load(cells, j, single);
            add_to_sums(s, lanes_into_box(z, lower, upper, s.integer), j, f_i, &sums, &squares);
        }
        s.row_sums[i] = sum_of_lanes(sums);
        squared_norm += sum_of_lanes(squares);
        for (ptrdiff_t j = whole; j < n; j++) { /* The same for the last few columns. */
            double lower = get(lowers, j, single_bounds), upper = get(uppers, j, single_bounds);
            double z = get(cells, j, single);
            if (s.clip_first)
                z = into_box(z, lower, upper, s.integer);
            set(cells, j, z - (v_i * s.e[j] + f_i * s.u[j]), single);
            double point = into_box(get(cells, j, single), lower, upper, s.integer);
            s.row_sums[i] += point * s.e[j];
            squared_norm += point * point;
            s.column_sums[j] += point * f_i;
        }
    }
    return squared_norm;
}

INLINE double sweep_body(Sweep s)
{
    s.unit_weights = false;
    if (s.lower.single)
        return sweep_typed(s, true, true);
    if (!s.Z.single)
        return sweep_typed(s, false, false);
    /* Arithmetic, and not memory, limits the speed in float32. A constant saves the products. */
    if (all_ones(s.e, s.Z.columns) && all_ones(s.f, s.Z.rows)) {
        s.unit_weights = true;
        return sweep_typed(s, true, false);
    }
    return sweep_typed(s, true, false);
}
DISPATCH(double, sweep, (Sweep s), (s))

/* ---- A stack of small matrices, with one in each lane ---- */

/* One entry of WIDTH matrices. */
typedef struct {
    Lanes z, x; /* The iterate, and its projection onto the box. */
    Lanes lower, upper;
} Cell;

/* One row or column of WIDTH matrices. */
typedef struct {
    Lanes target;
    Lanes error;      /* Its entry of d(x). */
    Lanes correction; /* Its entry of the factor, v or u, of the next correction. */
    Lanes Z_factor;   /* For Douglas-Rachford, its entry of the factor of A+ d(Z). */
} Line;

/* The state of WIDTH problems. */
typedef struct {
    Cell *cells;
    Line *rows, *columns;
    Lanes squared_gap, squared_norm; /* Of the point x. The norm is taken only if rtol needs it. */
    Lanes min_scale, steps_left;
    ptrdiff_t problem[WIDTH]; /* The number of the problem in each lane, or IDLE. */
    int busy_lanes;
} Group;

#define IDLE (-1)
/* Each step of a problem waits for the one before. Several groups take turns, so that the
 * processor has other work in the meantime. */
#define GROUPS 2

/* The problems that wait for a lane, those that have one, and the results. Each Matrix here has a
 * row for each problem. A stride of 0 means that all problems share the same row. */
typedef struct {
    Pinv A;
    Variant variant;
    Matrix starts, lower, upper, s, r;
    double max_iter, atol, rtol, min_scale_fraction;
    Matrix points, history;
    double *iterations, *residuals, *scales;

    ptrdiff_t admitted, finished;
    bool unit_weights;
    Group groups[GROUPS];
} Queue;

/* Return the number of doubles that the groups need, with some to spare for alignment. */
static ptrdiff_t workspace_size(ptrdiff_t m, ptrdiff_t n)
{
    return (GROUPS * (m * n * sizeof(Cell) + (m + n) * sizeof(Line)) + sizeof(Lanes)) / 8;
}

/* The scalar functions below are inlined so that they use the same instruction set as the step.
 * As separate functions they would double the time of a problem that takes few steps. */

/* Return the least scale that the stopping rule uses, for a problem that has just been admitted. */
INLINE double min_scale(const Queue *q, const Group *g, int lane)
{
    bool contains_zero = true;
    double squares = 0;
    for (ptrdiff_t i = 0; i < q->s.columns; i++)
        contains_zero &= LANE(g->rows[i].target, lane) == 0;
    for (ptrdiff_t j = 0; j < q->r.columns; j++)
        contains_zero &= LANE(g->columns[j].target, lane) == 0;
    for (ptrdiff_t c = 0; contains_zero && c < q->starts.columns; c++) {
        double lower = LANE(g->cells[c].lower, lane), upper = LANE(g->cells[c].upper, lane);
        double point = into_box(LANE(g->cells[c].z, lane), lower, upper, q->variant.integer);
        squares += point * point;
        contains_zero &= lower <= 0 && 0 <= upper;
    }
    return contains_zero ? q->min_scale_fraction * sqrt(squares) : 0;
}

/* Set the factors of A+ d(Z), for a problem that has just been admitted. */
INLINE void start_douglas_rachford(const Queue *q, Group *g, int lane)
{
    ptrdiff_t m = q->A.f.length, n = q->A.e.length;
    for (ptrdiff_t i = 0; i < m; i++) {
        double error = -LANE(g->rows[i].target, lane);
        for (ptrdiff_t j = 0; j < n; j++)
            error += LANE(g->cells[i * n + j].z, lane) * q->A.e.vector[j];
        LANE(g->rows[i].Z_factor, lane) = error;
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        double error = -LANE(g->columns[j].target, lane);
        for (ptrdiff_t i = 0; i < m; i++)
            error += LANE(g->cells[i * n + j].z, lane) * q->A.f.vector[i];
        LANE(g->columns[j].Z_factor, lane) = error;
    }
    pinv_factor(q->A.f, (double *)&g->rows->Z_factor + lane, sizeof(Line) / 8);
    pinv_factor(q->A.e, (double *)&g->columns->Z_factor + lane, sizeof(Line) / 8);
}

/* Give an idle lane the next problem, if there is one. Its first correction is zero. */
INLINE void admit(Queue *q, Group *g, int lane)
{
    if (q->admitted == q->starts.rows) {
        /* An idle lane is still stepped. Fix its point, so that it never reaches the subnormal
         * numbers, which are slow. */
        for (ptrdiff_t c = 0; c < q->starts.columns; c++)
            LANE(g->cells[c].lower, lane) = LANE(g->cells[c].upper, lane) = 0;
        return;
    }
    ptrdiff_t k = q->admitted++;
    g->problem[lane] = k;
    g->busy_lanes++;
    LANE(g->steps_left, lane) = q->max_iter + 1; /* The first step only measures the start. */
    const void *start = row_address(q->starts, k);
    for (ptrdiff_t c = 0; c < q->starts.columns; c++)
        LANE(g->cells[c].z, lane) = LANE(g->cells[c].x, lane) = get(start, c, q->starts.single);
    bool lane_is_new = k < GROUPS * WIDTH;
    if (lane_is_new || q->lower.stride || q->upper.stride) {
        for (ptrdiff_t c = 0; c < q->starts.columns; c++) {
            LANE(g->cells[c].lower, lane) = row(q->lower, k)[c];
            LANE(g->cells[c].upper, lane) = row(q->upper, k)[c];
        }
    }
    for (ptrdiff_t i = 0; i < q->s.columns; i++) {
        LANE(g->rows[i].target, lane) = row(q->s, k)[i];
        LANE(g->rows[i].correction, lane) = 0;
    }
    for (ptrdiff_t j = 0; j < q->r.columns; j++) {
        LANE(g->columns[j].target, lane) = row(q->r, k)[j];
        LANE(g->columns[j].correction, lane) = 0;
    }
    if (q->variant.douglas_rachford)
        start_douglas_rachford(q, g, lane);
    if (q->rtol)
        LANE(g->min_scale, lane) = min_scale(q, g, lane);
}

/* Lay the groups out in a workspace of zeros, and fill their lanes. */
static void start_queue(Queue *q, double *workspace)
{
    ptrdiff_t m = q->A.f.length, n = q->A.e.length;
    q->admitted = q->finished = 0;
    q->unit_weights = all_ones(q->A.e.vector, n) && all_ones(q->A.f.vector, m);

    void *unused = aligned_lanes(workspace);
    for (Group *g = q->groups; g < q->groups + GROUPS; g++) {
        *g = (Group){.cells = unused};
        g->rows = (Line *)(g->cells + m * n);
        g->columns = g->rows + m;
        unused = g->columns + n;
        for (int lane = 0; lane < WIDTH; lane++) {
            g->problem[lane] = IDLE;
            admit(q, g, lane);
        }
    }
}

/* Record the step just taken in a lane. If its problem is done, pass the lane on to the next. */
INLINE void record(Queue *q, Group *g, int lane, bool done, double scale)
{
    ptrdiff_t k = g->problem[lane];
    double iteration = q->max_iter - LANE(g->steps_left, lane);
    double gap = LANE(g->squared_gap, lane) < 0 ? 0 : sqrt(LANE(g->squared_gap, lane));
    if (iteration < q->history.columns) { /* A problem that is done keeps its last value. */
        ptrdiff_t first = (ptrdiff_t)iteration, stop = done ? q->history.columns : first + 1;
        for (ptrdiff_t step = first; step < stop; step++)
            row(q->history, k)[step] = gap;
    }
    if (!done)
        return;
    q->iterations[k] = iteration;
    q->residuals[k] = gap;
    q->scales[k] = scale;
    void *result = row_address(q->points, k);
    for (ptrdiff_t c = 0; c < q->points.columns; c++) /* Adding zero turns -0.0 into 0.0. */
        set(result, c, LANE(g->cells[c].x, lane) + 0.0, q->points.single);
    q->finished++;
    g->problem[lane] = IDLE;
    g->busy_lanes--;
    admit(q, g, lane);
}

/* For the rows or the columns, turn their part of d(x) into their factor of the next correction.
 * Return their share of the squared gap: |A+ d|^2 is the inner product of d with its factors. */
INLINE Lanes next_correction(Side side, Line *lines, bool douglas_rachford, bool unit_weights)
{
    Lanes inner = lines[0].error * weight(side, 0, unit_weights), squared_gap = broadcast(0);
    for (ptrdiff_t k = 1; k < side.length; k++)
        inner += lines[k].error * weight(side, k, unit_weights);
    for (ptrdiff_t k = 0; k < side.length; k++) {
        Lanes factor = PINV_FACTOR(side, lines[k].error, inner, weight(side, k, unit_weights));
        squared_gap += lines[k].error * factor;
        if (douglas_rachford) {
            lines[k].Z_factor -= factor;
            factor -= lines[k].Z_factor;
        }
        lines[k].correction = factor;
    }
    return squared_gap;
}

/* The most columns that are stepped together. */
#define STRIP 4

/* Step a strip of `count` columns, from column `first` on. For a constant count, the loop along
 * the strip is unrolled, and its column sums stay in registers. */
INLINE void step_strip(const Queue *q, Group *g, ptrdiff_t first, int count, bool dykstra,
                       bool integer, bool unit_weights)
{
    const Pinv A = q->A;
    bool single = q->starts.single, needs_norm = q->rtol != 0;
    Line *rows = g->rows, *columns = g->columns + first;
    Cell *cells = g->cells + first;
    Lanes column_errors[STRIP], squared_norm = g->squared_norm;
    for (int j = 0; j < count; j++)
        column_errors[j] = -columns[j].target;
    for (ptrdiff_t i = 0; i < A.f.length; i++, cells += A.e.length) {
        Lanes v_i = rows[i].correction, row_error = first ? rows[i].error : -rows[i].target;
        double f_i = weight(A.f, i, unit_weights);
        for (int j = 0; j < count; j++) {
            double e_j = weight(A.e, first + j, unit_weights);
            Lanes z = dykstra ? cells[j].z : cells[j].x;
            z -= v_i * e_j + f_i * columns[j].correction;
            if (dykstra)
                cells[j].z = z;
            Lanes point = lanes_into_box(z, cells[j].lower, cells[j].upper, integer);
            if (single)
                point = lanes_to_float32(point);
            cells[j].x = point;
            row_error += point * e_j;
            column_errors[j] += point * f_i;
        }
        rows[i].error = row_error;
        if (needs_norm) {
            Lanes squares = cells[0].x * cells[0].x;
            for (int j = 1; j < count; j++)
                squares += cells[j].x * cells[j].x;
            squared_norm += squares;
        }
    }
    g->squared_norm = squared_norm;
    for (int j = 0; j < count; j++)
        columns[j].error = column_errors[j];
}

/* The first half of a step: correct the cells of a group, and sum the new point. */
INLINE void step_cells(const Queue *q, Group *g, bool dykstra, bool integer, bool unit_weights)
{
    ptrdiff_t n = q->A.e.length, j = 0;
    g->squared_norm = broadcast(0);
    for (; j + STRIP <= n; j += STRIP)
        step_strip(q, g, j, STRIP, dykstra, integer, unit_weights);
    if (n - j == 3)
        step_strip(q, g, j, 3, dykstra, integer, unit_weights);
    else if (n - j == 2)
        step_strip(q, g, j, 2, dykstra, integer, unit_weights);
    else if (n - j == 1)
        step_strip(q, g, j, 1, dykstra, integer, unit_weights);
}

/* Choose among the copies of `step_cells` that the compiler makes for constant flags. */
INLINE void step_cells_variant(const Queue *q, Group *g, bool unit_weights)
{
    if (q->variant.dykstra && q->variant.integer)
        step_cells(q, g, true, true, unit_weights);
    else if (q->variant.dykstra)
        step_cells(q, g, true, false, unit_weights);
    else if (q->variant.integer)
        step_cells(q, g, false, true, unit_weights);
    else
        step_cells(q, g, false, false, unit_weights);
}

/* The second half of a step: find the next correction and the gap. */
INLINE void step_lines(const Queue *q, Group *g, bool unit_weights)
{
    const Pinv A = q->A;
    bool reflect = q->variant.douglas_rachford;
    g->squared_gap = next_correction(A.f, g->rows, reflect, unit_weights)
                   + next_correction(A.e, g->columns, reflect, unit_weights);
}

/* Apply the stopping rule of _driver.py to each lane of a group. */
INLINE void check_lanes(Queue *q, Group *g)
{
    g->steps_left -= 1;
    Lanes scale = broadcast(0);
    if (q->rtol)
        scale = lanes_max(lanes_sqrt(g->squared_norm), g->min_scale);
    Lanes tolerance = q->atol + q->rtol * scale;
    /* This is at most 0 in a lane that has converged or has run out of steps. */
    Lanes remaining = lanes_min(g->squared_gap - tolerance * tolerance, g->steps_left);
    if (!any_at_most_zero(remaining) && !q->history.columns)
        return;
    for (int lane = 0; lane < WIDTH; lane++) {
        bool done = LANE(remaining, lane) <= 0;
        if ((done || q->history.columns) && g->problem[lane] != IDLE)
            record(q, g, lane, done, LANE(scale, lane));
    }
}

/* Take up to `steps` steps in every lane. A lane whose problem is done takes the next at once, so
 * that none waits for a slow neighbour. */
INLINE void advance_body(Queue *q, ptrdiff_t steps)
{
    for (; steps > 0 && q->finished < q->starts.rows; steps--) {
        for (Group *g = q->groups; g < q->groups + GROUPS; g++) {
            if (g->busy_lanes && q->unit_weights)
                step_cells_variant(q, g, true);
            else if (g->busy_lanes)
                step_cells_variant(q, g, false);
        }
        for (Group *g = q->groups; g < q->groups + GROUPS; g++) {
            if (!g->busy_lanes)
                continue;
            if (q->unit_weights)
                step_lines(q, g, true);
            else
                step_lines(q, g, false);
            check_lanes(q, g);
        }
    }
}
DISPATCH(void, advance, (Queue *q, ptrdiff_t steps), (q, steps))
