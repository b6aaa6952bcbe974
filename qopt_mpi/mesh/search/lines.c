/* _claim and _settle of lines.py with the tight tolerance, for segments that these cells cover. */
#include <stdlib.h>

#define UNROLL UP_TO(4)

typedef double point[DIM];
typedef double ends[2][SIDES];
/* End 2 k + e is the start (e = 0) or the stop of claim k. */
typedef struct {
    double t, end;
} mark;

/* λ at both ends of the segment; and whether, and from when to when, it is in the cell. */
INLINE int claim(const point *segment, const point origin, const double *gradients, int64_t stride,
                 ends values, double *start, double *stop) {
    double slack[SIDES], largest = 1;
    EACH(f, SIDES) {
        values[0][f] = values[1][f] = slack[f] = 0;
        EACH(a, DIM) {
            const double slope = gradients[(f * DIM + a) * stride];
            EACH(e, 2) values[e][f] += slope * (segment[e][a] - origin[a]);
            slack[f] += fabs(slope) * MOST(fabs(origin[a]), MOST(fabs(segment[0][a]), fabs(segment[1][a])));
        }
        EACH(e, 2) values[e][f] += f == 0;
        slack[f] = TIGHT + ROUNDING * slack[f];
        largest = MOST(largest, fabs(values[1][f] - values[0][f]));
    }
    *start = 0, *stop = 1;
    EACH(f, SIDES) {
        const double shift = fabs(values[1][f] - values[0][f]) <= 2 * slack[f] * largest ? slack[f] : 0;
        const double first = values[0][f] + shift, last = values[1][f] + shift;
        if (first < 0 && last < 0) return 0;
        if (first < 0) *start = MOST(*start, first / (first - last));
        if (last < 0) *stop = LEAST(*stop, first / (first - last));
    }
    return *start < *stop;
}

static int by_time(const void *a, const void *b) {
    return (((const mark *)a)->t > ((const mark *)b)->t) - (((const mark *)a)->t < ((const mark *)b)->t);
}

INLINE void sort(mark *marks, int64_t count) {
    if (count > 48) qsort(marks, count, sizeof(mark), by_time);
    else
        for (int64_t i = 1, j; i < count; i++) {
            const mark moved = marks[i];
            for (j = i; j > 0 && marks[j - 1].t > moved.t; j--) marks[j] = marks[j - 1];
            marks[j] = moved;
        }
}

/* Cuts each run of pairs with one source, and returns the number of pieces. It adds 1 to the status
 * of a source that it has cut whole, and 2 if a part is left. `values` has a row for each pair, and
 * `marks` and `numbers` (claim, first stretch, last stretch, and two counts) likewise. */
int64_t cut(int64_t pairs, const int64_t *sources, const int64_t *cells, const point *segments,
            const point *corners, int64_t stride, const double *gradients, ends *values, mark *marks,
            int64_t *numbers, int32_t *status, int64_t room, int64_t *pair, ends *inside, double *share) {
    int64_t pieces = 0, *claims = numbers, *stretch = numbers + pairs, *counts = numbers + 3 * pairs;
    for (int64_t next = 0; next < pairs;) {
        const int64_t source = sources[next];
        int64_t n = 0, last = 0, covering = 0, needed = 0;
        for (; next < pairs && sources[next] == source; next++)
            if (claim(segments + 2 * source, corners[cells[next] * SIDES], gradients + cells[next], stride,
                      values[n], &marks[2 * n].t, &marks[2 * n + 1].t)) {
                EACH(e, 2) marks[2 * n + e].end = 2 * n + e;
                claims[n++] = next;
            }
        if (!n) continue;
        sort(marks, 2 * n);
        int is_whole = marks[0].t <= RESOLUTION && 1 - marks[2 * n - 1].t <= RESOLUTION;
        /* Marks that are one are merged in place, so stretch k runs from mark k to the next. */
        double before = marks[0].t;
        for (int64_t i = 0; i < 2 * n; i++) {
            const mark here = marks[i];
            if (here.t - before > RESOLUTION) {
                is_whole &= covering > 0;
                needed += counts[last] = covering;
                marks[++last].t = here.t;
            }
            before = here.t;
            stretch[(int64_t)here.end] = last;
            covering += (int64_t)here.end & 1 ? -1 : 1;
        }
        is_whole &= pieces + needed <= room;
        status[source] += 2 - is_whole;
        if (!is_whole) continue;
        marks[0].t = 0, marks[last].t = 1;
        for (int64_t c = 0; c < n; c++)
            for (int64_t k = stretch[2 * c]; k < stretch[2 * c + 1]; k++, pieces++) {
                pair[pieces] = claims[c];
                share[pieces] = (marks[k + 1].t - marks[k].t) / counts[k];
                EACH(e, 2) {
                    const double t = marks[k + e].t;
                    double sum = 0, *weights = inside[pieces][e];
                    EACH(f, SIDES) sum += weights[f] = MOST((1 - t) * values[c][0][f] + t * values[c][1][f], 0);
                    EACH(f, SIDES) weights[f] /= sum;
                }
            }
    }
    return pieces;
}
